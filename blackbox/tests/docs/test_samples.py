"""Every configuration that the project shows is one that mcpq and the schema take."""

import json

import pytest
import yaml

from harness import REPOSITORY
from harness.manual import ABSENT_FILE, CHART, Loader, configurations, sample_files, variables

FILES = sample_files(REPOSITORY)


def schema_faults(validator, text):
    errors = validator.iter_errors(yaml.load(text, Loader))
    return [f"{error.json_path}: {error.message}" for error in errors]


def test_the_samples_of_a_page_are_valid_but_for_the_files_that_they_name(page, schema, validator, check):
    faults = []
    for text in configurations(page, schema, REPOSITORY):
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


@pytest.mark.parametrize(
    "path", sorted(REPOSITORY.glob(f"{CHART}/examples/*.yaml")), ids=lambda path: path.name
)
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
