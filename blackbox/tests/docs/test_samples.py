"""Every configuration that the project shows is one that mcpq and the schema take."""

import json
import re

import pytest
import yaml

from harness import REPOSITORY

CHART = REPOSITORY / "deploy/helm/mcpq"
CHART_VALUES = yaml.safe_load((CHART / "values.yaml").read_text())
FILES = sorted(
    {
        REPOSITORY / "cli/templates/mcpq.yaml",
        *REPOSITORY.glob("deploy/compose/config/*.yaml"),
        *REPOSITORY.glob("examples/**/mcpq*.yaml"),
        *REPOSITORY.glob("examples/*.yaml"),
    }
)
ABSENT_FILE = re.compile(r"there is no such (file|folder)$|cannot be read: No such file")


class Loader(yaml.SafeLoader):
    """Leaves dates as text, as mcpq does."""


Loader.add_constructor("tag:yaml.org,2002:timestamp", Loader.construct_scalar)


def variables(text):
    """A value of the right shape for each variable that has no default."""

    def value(name):
        shapes = {"REDIS_URL": "redis://example.com", "DATABASE|POSTGRES": "postgres://example.com/db"}
        shapes = {"PASSWORD": "password", **shapes, "URL": "https://example.com"}
        digits = name.encode().hex().ljust(64, "0")[-64:]
        return next((shape for pattern, shape in shapes.items() if re.search(pattern, name)), digits)

    return {name: value(name) for name in re.findall(r"\$\{(?:env:)?(\w+)\}", text)}


def schema_faults(validator, text):
    errors = validator.iter_errors(yaml.load(text, Loader))
    return [f"{error.json_path}: {error.message}" for error in errors]


def configurations(page, schema):
    """The page's YAML blocks, and of a block of Helm values its `config`."""
    for text in page.blocks("yaml"):
        document = yaml.load(text, Loader)
        if set(document) & (set(CHART_VALUES) - set(schema["properties"])):
            yield json.dumps(document.get("config", {}))
        else:
            yield text


def test_the_samples_of_a_page_are_valid_but_for_the_files_that_they_name(page, schema, validator, check):
    faults = []
    for text in configurations(page, schema):
        result = check(text, env=variables(text))
        lines = result.stderr.splitlines() if result.returncode else []
        faults += [line for line in lines if not ABSENT_FILE.search(line)] + schema_faults(validator, text)
        assert result.returncode in (0, 2)
    assert faults == []


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(REPOSITORY)))
def test_a_sample_file_is_valid_where_it_lies(mcpq, validator, path):
    result = mcpq("check", "--config", path, env=variables(path.read_text()))
    assert result.returncode == 0, result.stderr
    assert schema_faults(validator, path.read_text()) == []


@pytest.mark.parametrize("path", sorted(CHART.glob("examples/*.yaml")), ids=lambda path: path.name)
def test_the_configuration_in_sample_chart_values_is_valid(check, validator, path):
    text = json.dumps(yaml.safe_load(path.read_text())["config"])
    result = check(text, env=variables(text))
    assert result.returncode == 0, result.stderr
    assert schema_faults(validator, text) == []


def test_the_sample_desktop_file_is_valid(read_page, check, validator):
    [text] = read_page("docs/configuration.md").blocks("json")
    result = check(text, "mcp.json", variables(text))
    assert (result.returncode, result.stderr) == (0, "")
    assert schema_faults(validator, text) == []
