import json
import os
import re
import subprocess
from pathlib import Path

import pytest
from jsonschema import Draft7Validator

from harness import REPOSITORY
from harness.cluster import MCPQ

PAGES = [
    REPOSITORY / "README.md",
    *sorted(REPOSITORY.glob("docs/*.md")),
    *sorted(REPOSITORY.glob("examples/**/README.md")),
]


class Page:
    FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```$", re.M | re.S)

    def __init__(self, path: Path):
        self.path = path
        self.text = path.read_text()
        self.prose = self.FENCE.sub("", self.text)

    def blocks(self, *languages):
        return [code for language, code in self.FENCE.findall(self.text) if language in languages]


@pytest.fixture(params=PAGES, ids=lambda path: str(path.relative_to(REPOSITORY)))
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
    """Runs a command that ends by itself, with no variables but those given."""

    def run(*words, env=None):
        env = {"PATH": os.environ["PATH"], **(env or {})}
        return subprocess.run(
            [MCPQ, *words], env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60
        )

    return run


@pytest.fixture
def check(mcpq, tmp_path):
    """Passes a text to `mcpq check`."""

    def run(text, name="mcpq.yaml", env=None):
        (tmp_path / name).write_text(text)
        return mcpq("check", "--config", tmp_path / name, env=env)

    return run
