import json

import pytest
from jsonschema import Draft7Validator

from harness import REPOSITORY
from harness.command_line import run_mcpq
from harness.manual import Page, pages


@pytest.fixture(params=pages(REPOSITORY), ids=lambda path: str(path.relative_to(REPOSITORY)))
def page(request):
    return Page(request.param)


@pytest.fixture(scope="session")
def read_page():
    return lambda path: Page(REPOSITORY / path)


@pytest.fixture(scope="session")
def schema():
    return json.loads((REPOSITORY / "cli/templates/mcpq.schema.json").read_text())


@pytest.fixture(scope="session")
def validator(schema):
    return Draft7Validator(schema)


@pytest.fixture(scope="session")
def mcpq():
    return run_mcpq


@pytest.fixture
def check(mcpq, tmp_path):
    """Passes a text to `mcpq check`."""

    def run(text, name="mcpq.yaml", env=None):
        (tmp_path / name).write_text(text)
        return mcpq("check", "--config", tmp_path / name, env=env)

    return run
