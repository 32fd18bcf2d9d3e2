"""Checking arguments costs a small multiple of their size, whatever the schema."""

import json

import pytest

from harness import http
from tests.access.support import call, run, text_of
from tests.bounds.support import MIB, Peak

SIZE = 2 * MIB
FILTER = {"$ref": "#/$defs/filter"}
CHILD = {"type": "object", "properties": {"of": FILTER}, "required": ["of"]}
SCHEMA = {
    "type": "object",
    "properties": {
        "filter": FILTER,
        "names": {"type": "array", "items": {"type": "string"}},
        "rows": {"type": "array", "items": {"type": "object", "required": ["a"]}},
        "set": {"type": "array", "uniqueItems": True},
        "lists": {"additionalProperties": {"items": {"type": "string"}}},
    },
    "$defs": {
        "filter": {
            "anyOf": [CHILD | {"minProperties": n} for n in range(2)] + [{"type": "string"}],
        }
    },
}
SERVER = """
import json, sys
RESULTS = {
    "initialize": {"protocolVersion": "2025-11-25", "capabilities": {"tools": {}}},
    "tools/list": {"tools": TOOLS},
    "tools/call": {"content": [{"type": "text", "text": "taken"}]},
    "ping": {},
}
for request in map(json.loads, sys.stdin):
    if "id" in request:
        result = RESULTS.get(request["method"])
        answer = {"error": {"code": -32601, "message": "no"}} if result is None else {"result": result}
        print(json.dumps({"jsonrpc": "2.0", "id": request["id"], **answer}), flush=True)
"""


def nested(depth, leaf):
    return {"of": nested(depth - 1, leaf)} if depth else leaf


@pytest.fixture(params=["strict", "lenient"])
def node(cluster, request):
    tools = [{"name": "take", "inputSchema": SCHEMA}]
    program = cluster.folder / "server.py"
    program.write_text(SERVER.replace("TOOLS", repr(tools)))
    server = {"command": "python3", "args": [str(program)], "validate": request.param}
    node = run(cluster, {"servers": {"s": server}})
    assert text_of(call(f"{node.url}/mcp", "s_take", filter="warm")) == "taken"
    return node


def send(node, arguments):
    body = json.dumps({"arguments": arguments}, separators=(",", ":"))
    return http(f"{node.url}/tools/s_take/call", body)


def violations(reply):
    return reply.json()["error"]["data"]["validation_errors"]


def test_a_wrong_leaf_deep_in_a_recursive_schema_is_refused_in_little_memory(node):
    peak = Peak(node)

    reply = send(node, {"filter": nested(40, 7)})

    assert "/filter" in str(violations(reply))
    assert peak.growth() < 24 * MIB
    assert "taken" in send(node, {"filter": nested(40, "right")}).text


@pytest.mark.parametrize(
    ("arguments", "place"),
    [
        ({"names": [0] * (SIZE // 2)}, "/names/0"),
        ({"rows": [{"b": 0}] * (SIZE // 8)}, "/rows/0/a"),
        ({"set": [[[0]] * (SIZE // 8)] * 2}, "/set"),
        ({"lists": {"k" * SIZE: [0] * 2000}}, "does not fit"),
    ],
    ids=["items", "objects", "twins", "long key"],
)
def test_megabytes_of_wrong_values_are_refused_in_little_memory(node, arguments, place):
    peak = Peak(node)

    reply = send(node, arguments)

    assert place in str(violations(reply))
    assert peak.growth() < 24 * SIZE


def test_a_mebibyte_of_right_values_is_passed_on(node):
    assert "taken" in send(node, {"rows": [{"a": 0}] * (MIB // 16), "set": list(range(MIB // 16))}).text


def test_a_few_wrong_values_are_each_named(node):
    assert len(violations(send(node, {"names": [0] * 15}))) == 15
