"""Published descriptions load. They name real hosts, so their tools are listed and never called."""

import json
import re

import pytest
import yaml
from jsonschema import Draft202012Validator

from harness import BLACKBOX
from tests.openapi.support import serve

EXAMPLES = BLACKBOX / "node_modules/@readme/oas-examples"
GITHUB = BLACKBOX / "node_modules/@octokit/openapi/generated/api.github.com.json"
FILES = sorted(
    str(file.relative_to(EXAMPLES))
    for kind in ["json", "yaml"]
    for file in EXAMPLES.glob(f"*/{kind}/**/*.{kind}")
)
METHODS = {"get", "put", "post", "delete", "options", "head", "patch", "trace"}


def count_operations(file):
    text = file.read_text()
    description = json.loads(text) if file.suffix == ".json" else yaml.load(text, yaml.CBaseLoader)

    def resolve(item):
        if "$ref" not in item:
            return item
        target = description
        for step in item["$ref"].split("/")[1:]:
            target = target[step.replace("~1", "/").replace("~0", "~")]
        return {**resolve(target), **item}

    paths = description.get("paths", {})
    return sum(len(METHODS & set(resolve(item))) for path, item in paths.items() if path.startswith("/"))


def references(value):
    if isinstance(value, dict):
        yield from [value["$ref"]] if isinstance(value.get("$ref"), str) else []
        value = [member for key, member in value.items() if key not in {"default", "const", "enum"}]
    for member in value if isinstance(value, list) else []:
        yield from references(member)


checked = set()


def check(tools, operations):
    assert 0.99 * operations <= len(tools) <= operations
    for name, tool in tools.items():
        schema = tool["inputSchema"]
        assert re.fullmatch(r"[A-Za-z0-9_-]+", name)
        assert tool["description"]
        assert schema["type"] == "object"
        assert set(schema.get("required", [])) <= set(schema["properties"])
        assert not list(references(schema))
        # Checking is slow, and most arguments occur many times.
        for argument in schema["properties"].values():
            if (text := json.dumps(argument)) not in checked:
                Draft202012Validator.check_schema(argument)
                checked.add(text)


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, api):
    assert len(FILES) > 100
    servers = {f"s{n}": {"openapi": EXAMPLES / file} for n, file in enumerate(FILES)}
    with serve(tmp_path_factory.mktemp("examples"), api, servers) as gateway:
        yield gateway


@pytest.mark.parametrize("file", FILES)
def test_an_example_is_served(gateway, file):
    check(gateway.tools(f"s{FILES.index(file)}"), count_operations(EXAMPLES / file))
    assert gateway.api.requests == []


def test_github_is_served(tmp_path, api):
    with serve(tmp_path, api, {"github": {"openapi": GITHUB}}) as gateway:
        tools = gateway.tools("github")
    check(tools, count_operations(GITHUB))
    assert tools["issues_create"]["inputSchema"]["required"] == ["owner", "repo", "title"]
