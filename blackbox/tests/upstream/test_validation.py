"""Arguments for an MCP server are refused only where they are surely wrong."""

import json
import sys
from pathlib import Path

import anyio
import pytest
from mcp import Client, StdioServerParameters

from clients import PythonClient
from harness import Cluster, rpc
from harness.command_line import run_mcpq
from tests.access.mocks import Mock
from tests.access.support import result_of, run
from tests.openapi.support import describe, fields, operation, parameter
from tests.upstream.listing_mock import TOOLS, Lister, item

INTEGER, STRING = {"type": "integer"}, {"type": "string"}
DRAFT_07 = {"$schema": "http://json-schema.org/draft-07/schema#"}
BOOLEAN = {"type": "boolean"}
FORMAT = {"type": "string", "enum": ["png", "jpeg"], "default": "png"}
OPTIONS = fields(format=FORMAT) | {"required": ["format"]}
LIST = {"type": "array", "items": INTEGER}


def one(schema, value):
    """A schema whose one property is `it`, and arguments that give it that value."""
    return fields(it=schema), {"it": value}


def in_draft_07(schema, value):
    """As `one`, under the `$schema` that the TypeScript SDK writes."""
    return fields(it=schema) | DRAFT_07, {"it": value}


def matching(pattern):
    return STRING | {"pattern": pattern}


TOLERATED = {
    "missing_with_default": (OPTIONS, {}),
    "missing_with_null_default": (fields(it=STRING | {"default": None}) | {"required": ["it"]}, {}),
    "missing_nested": one(OPTIONS, {}),
    "missing_in_a_list": one({"type": "array", "items": OPTIONS}, [{}]),
    "missing_in_a_referred_object": (
        fields(it={"$ref": "#/$defs/options"}) | {"$defs": {"options": OPTIONS}},
        {"it": {}},
    ),
    "missing_with_referred_default": (
        fields(it={"$ref": "#/definitions/format"}) | {"required": ["it"], "definitions": {"format": FORMAT}},
        {},
    ),
    "integer_as_text": one(INTEGER, "12"),
    "negative_integer_as_text": one(INTEGER, "-12"),
    "optional_integer_as_text": one({"anyOf": [INTEGER, {"type": "null"}]}, "12"),
    "integer_as_text_in_a_list": one(LIST, [1, "12"]),
    "number_as_text": one({"type": "number"}, "1.5"),
    "boolean_as_text": one({"type": "boolean"}, "true"),
    "enum_member_as_text": one({"enum": [1, 2]}, "1"),
    "typed_enum_member_as_text": one(INTEGER | {"enum": [1, 2]}, "1"),
    "list_as_text": one(LIST, "[1, 2]"),
    "object_as_text": one(fields(a=INTEGER), '{"a": 1}'),
    "nullable": one(STRING | {"nullable": True}, None),
    "nullable_enum": one(STRING | {"enum": ["a", "b"], "nullable": True}, None),
    "null_as_the_default": one(STRING | {"default": None}, None),
    "pattern_in_another_case": one(matching("^[a-f]+$"), "CAFE"),
    "pattern_and_non_ascii": one(matching(r"^\d+$"), "caf\u00e9"),
    "pattern_and_lines": one(matching(r"^\d+$"), "abc\ndef"),
    "extra_property": (fields(it=STRING) | {"additionalProperties": False}, {"other": 1}),
    "nested_extra_property": one(fields(a=STRING) | {"additionalProperties": False}, {"other": 1}),
    "two_arms_of_one_of": one({"oneOf": [INTEGER, {"type": "number"}]}, 1),
    "draft_07_boolean_as_text": in_draft_07(BOOLEAN, "true"),
    "draft_07_boolean_as_number": in_draft_07(BOOLEAN, 1),
    "draft_07_integer_as_text": in_draft_07(INTEGER, "12"),
    "draft_07_pattern_in_another_case": in_draft_07(matching("^[a-f]+$"), "CAFE"),
    "draft_07_pattern_and_non_ascii": in_draft_07(matching(r"^\d+$"), "caf\u00e9"),
}
# No mode runs these, since they cannot be matched in linear time.
LOOKAROUND = {
    "lookahead": one(matching(r"^(?!\.)[a-z.]+$"), "a.b"),
    "lookbehind": one(matching(r"^[a-z.]+(?<!\.)$"), "a.b"),
}
PASSED = TOLERATED | LOOKAROUND

MISTAKES = {
    "missing": (fields(it=STRING) | {"required": ["it"]}, {}, "/it"),
    "missing_beside_a_default": (
        fields(it=STRING, format=FORMAT) | {"required": ["format", "it"]},
        {},
        "/it",
    ),
    "missing_within": (*one(fields(a=STRING) | {"required": ["a"]}, {}), "/it/a"),
    "word_for_integer": (*one(INTEGER, "abc"), "/it"),
    "fraction_for_integer": (*one(INTEGER, "1.5"), "/it"),
    "word_in_a_list": (*one(LIST, ["12", "abc"]), "/it/1"),
    "word_for_boolean": (*one({"type": "boolean"}, "abc"), "/it"),
    "word_for_list": (*one(LIST, "abc"), "/it"),
    "number_for_string": (*one(STRING, 12), "/it"),
    "outside_enum": (*one(FORMAT, "gif"), "/it"),
    "text_outside_enum": (*one({"enum": [1, 2]}, "3"), "/it"),
    "outside_nullable_enum": (*one({"enum": ["a", "b"], "nullable": True}, "c"), "/it"),
    "below_range": (*one(INTEGER | {"minimum": 1}, 0), "/it"),
    "above_range": (*one(INTEGER | {"maximum": 10}, 11), "/it"),
    "outside_pattern": (*one(matching(r"^\d+$"), "abc"), "/it"),
    "null": (*one(STRING, None), "/it"),
    "null_with_another_default": (*one(STRING | {"default": "a"}, None), "/it"),
    "null_and_not_nullable": (*one(STRING | {"nullable": False}, None), "/it"),
    "no_arm_of_one_of": (*one({"oneOf": [INTEGER, {"type": "boolean"}]}, "abc"), "/it"),
    "draft_07_word_for_boolean": (*in_draft_07(BOOLEAN, "abc"), "/it"),
    "draft_07_other_number_for_boolean": (*in_draft_07(BOOLEAN, 2), "/it"),
    "draft_07_outside_pattern": (*in_draft_07(matching(r"^\d+$"), "abc"), "/it"),
    "draft_07_number_for_pattern": (*in_draft_07(matching(r"^\d+$"), 12), "/it"),
    "draft_07_missing_boolean": (fields(it=BOOLEAN) | DRAFT_07 | {"required": ["it"]}, {}, "/it"),
}

COLOURS = ["red", "orange", "yellow", "green", "blue", "indigo", "violet"]
BY_ID, BY_NAME = (fields(**{name: STRING}) | {"required": [name]} for name in ("ident", "title"))
# The words that the refusal must have.
EXPLAINED = {
    "long_enum": (*one(STRING | {"enum": COLOURS}, "mauve"), COLOURS),
    "long_enum_in_draft_07": (*in_draft_07({"enum": COLOURS}, "mauve"), COLOURS),
    "enum_of_numbers": (*one({"enum": [10, 20, 30, 40, 50]}, 7), ["10", "20", "30", "40", "50"]),
    "optional_enum": (*one({"anyOf": [{"enum": COLOURS}, {"type": "null"}]}, "mauve"), [*COLOURS, "null"]),
    "any_of_types": (*one({"anyOf": [INTEGER, BOOLEAN, LIST]}, "mauve"), ["integer", "boolean", "array"]),
    "any_of_constants": (*one({"anyOf": [{"const": it} for it in COLOURS]}, "mauve"), COLOURS),
    "any_of_objects": (*one({"anyOf": [BY_ID, BY_NAME]}, {}), ["ident", "title"]),
    "one_of_objects": (*one({"oneOf": [BY_ID, BY_NAME]}, {}), ["ident", "title"]),
}
CASES = PASSED | MISTAKES | EXPLAINED


def send(url, tool, arguments):
    """In the last revision that reports bad arguments as an error."""
    params = {"name": tool, "arguments": arguments}
    return rpc(url, "tools/call", params, {"MCP-Protocol-Version": "2025-06-18"})


def assert_passed(url, server, tool, arguments):
    server.requests.clear()
    result_of(send(url, tool, arguments))
    [request] = server.asked("tools/call")
    assert json.dumps(arguments).encode() in request.body


def refused(url, server, tool, arguments):
    """The paths of the violations."""
    server.requests.clear()
    reply = send(url, tool, arguments).json()
    assert reply.get("error", {}).get("code") == -32602, reply
    assert server.asked("tools/call") == []
    return {it["path"] for it in reply["error"]["data"]["validation_errors"]}


@pytest.fixture(scope="module")
def server():
    """Has a tool for each case. Each also takes `count`, for a mistake to stand beside the case."""
    tools = [
        item(TOOLS, name, inputSchema=schema | {"properties": schema["properties"] | {"count": INTEGER}})
        for name, (schema, *_) in CASES.items()
    ]
    with Lister({TOOLS: tools}) as server:
        yield server


@pytest.fixture(scope="module")
def default(shared, server):
    return f"{run(shared, {'servers': {'own': server.config | {'prefix': ''}}}).url}/mcp"


@pytest.fixture(scope="module")
def modes(tmp_path_factory, server):
    servers = {mode: server.config | {"validate": mode} for mode in ("strict", "lenient", "off")}
    with Cluster(tmp_path_factory.mktemp("modes")) as cluster:
        node = run(cluster, {"servers": servers})
        yield {mode: f"{node.url}/servers/{mode}/mcp" for mode in servers}


@pytest.mark.parametrize("case", PASSED)
def test_what_servers_accept_is_passed_on_as_it_came(default, server, case):
    assert_passed(default, server, case, PASSED[case][1])


@pytest.mark.parametrize("case", MISTAKES)
def test_a_plain_mistake_is_refused_at_its_path(default, server, case):
    _, arguments, path = MISTAKES[case]
    assert refused(default, server, case, arguments) == {path}


@pytest.mark.parametrize("case", PASSED)
def test_only_the_mistake_is_reported_beside_what_is_tolerated(default, server, case):
    assert refused(default, server, case, PASSED[case][1] | {"count": "abc"}) == {"/count"}


@pytest.mark.parametrize("case", TOLERATED)
def test_strict_refuses_what_is_otherwise_tolerated(modes, server, case):
    assert refused(modes["strict"], server, case, TOLERATED[case][1])


@pytest.mark.parametrize("mode", ["lenient", "strict"])
@pytest.mark.parametrize("case", EXPLAINED)
def test_a_refusal_names_all_that_would_be_right_and_not_the_value(modes, mode, case):
    _, arguments, words = EXPLAINED[case]
    said = json.dumps(send(modes[mode], case, arguments).json()["error"]["data"]["validation_errors"])
    assert [word for word in words if word not in said] == [], said
    assert "mauve" not in said


def test_strict_passes_on_what_fits(modes, server):
    assert_passed(modes["strict"], server, "integer_as_text", {"it": 12})


def test_lenient_can_be_named(modes, server):
    assert_passed(modes["lenient"], server, "integer_as_text", {"it": "12"})
    assert refused(modes["lenient"], server, "integer_as_text", {"it": "abc"}) == {"/it"}


def test_off_passes_on_any_object(modes, server):
    for case, (_, arguments, *_) in CASES.items():
        assert_passed(modes["off"], server, case, arguments | {"count": "abc"})


@pytest.mark.parametrize("arguments", [[1], "abc", 12])
def test_off_still_refuses_what_is_no_object(modes, server, arguments):
    server.requests.clear()
    assert send(modes["off"], "missing", arguments).json()["error"]["code"] == -32602
    assert server.asked("tools/call") == []


def own_tools(folder, url):
    """A declared and an OpenAPI server, each with a tool `count` that takes an integer."""
    count = operation("count", parameter("it", "query", schema=INTEGER))
    (folder / "api.json").write_text(json.dumps(describe({"/count": {"get": count}})))
    declared = {"description": "Counts.", "arguments": {"it": INTEGER}, "http": {"url": f"{url}/{{it}}"}}
    return {
        "declared": {"tools": {"count": declared}},
        "openapi": {"openapi": "api.json", "base_url": url},
    }


def test_declared_and_openapi_tools_stay_strict(cluster):
    with Mock() as api:
        servers = own_tools(cluster.folder, api.url)
        url = f"{run(cluster, {'servers': servers}).url}/mcp"
        for name in servers:
            api.requests.clear()
            error = send(url, f"{name}_count", {"it": "12"}).json()["error"]
            assert [it["path"] for it in error["data"]["validation_errors"]] == ["/it"]
            assert api.requests == []
            result_of(send(url, f"{name}_count", {"it": 12}))
            assert len(api.requests) == 1


@pytest.mark.parametrize("kind", ["declared", "openapi"])
def test_only_strict_may_be_set_on_declared_and_openapi_tools(cluster, kind):
    def check(mode):
        cluster.configure({"servers": {"own": server | {"validate": mode}}})
        return run_mcpq("check", "--config", cluster.config)

    with Mock() as api:
        server = own_tools(cluster.folder, api.url)[kind]
        assert (outcome := check("strict")).returncode == 0, outcome.stderr
        for mode in ("lenient", "off"):
            outcome = check(mode)
            assert outcome.returncode != 0 and "validate" in outcome.stderr, outcome


@pytest.mark.parametrize(
    ("mode", "valid"), [("strict", True), ("lenient", True), ("off", True), ("lax", False)]
)
def test_an_mcp_server_takes_each_mode_unquoted_in_yaml(tmp_path, server, mode, valid):
    config = tmp_path / "mcpq.yaml"
    config.write_text(f"servers:\n  own:\n    url: {server.config['url']}\n    validate: {mode}\n")
    outcome = run_mcpq("check", "--config", config)
    assert (outcome.returncode == 0) == valid, outcome.stderr


def test_a_server_on_the_python_sdk_converts_arguments_as_it_does_directly(cluster):
    program = {"command": sys.executable, "args": [str(Path(__file__).with_name("listing_sdk_server.py"))]}
    arguments = {"factor": "12", "values": "[1, 2]"}

    async def directly():
        async with Client(StdioServerParameters(**program)) as client:
            return (await client.call_tool("scale", arguments)).content[0].text

    assert anyio.run(directly) == "[12, 24]"
    node = run(cluster, {"servers": {"sdk": program}})
    for mode in ("auto", "legacy"):
        with PythonClient(f"{node.url}/mcp", mode) as client:
            assert client.call("sdk_scale", arguments)["content"][0]["text"] == "[12, 24]"
