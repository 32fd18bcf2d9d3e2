"""A value of very many small parts is refused before it is taken apart."""

import json

import pytest

from harness import free_port, http
from tests.access.support import message, run
from tests.bounds.support import MIB, Peak

SIZE = 2 * MIB
ZEROS = {"arguments": {"values": [0] * (SIZE // 2)}}
MEMBERS = {f"{number:x}": 0 for number in range(SIZE // 10)}
LIST = {"values": {"type": "array"}}


def operation(name, media_type):
    content = {media_type: {"schema": {"type": "object", "properties": LIST}}}
    return {"post": {"operationId": name, "requestBody": {"content": content}, "responses": {}}}


@pytest.fixture
def node(cluster):
    paths = {
        "/form": operation("form", "application/x-www-form-urlencoded"),
        "/parts": operation("parts", "multipart/form-data"),
    }
    document = cluster.folder / "api.json"
    document.write_text(
        json.dumps({"openapi": "3.0.0", "info": {"title": "t", "version": "1"}, "paths": paths})
    )
    api = {"openapi": str(document), "base_url": f"http://127.0.0.1:{free_port()}"}
    say = {"description": "Says words.", "arguments": LIST, "command": ["echo", "{values}"]}
    return run(cluster, {"servers": {"api": api, "s": {"tools": {"say": say}}}})


@pytest.mark.parametrize(
    ("path", "body", "cause"),
    [
        ("/tools/api_form/call", ZEROS, "too many values"),
        ("/tools/api_parts/call", ZEROS, "too many values"),
        ("/tools/s_say/call", ZEROS, "too many values"),
        ("/openai/tool_calls", [{"a": 0}] * (SIZE // 8), "among 10000 items"),
        ("/mcp", [0] * (SIZE // 2), "a batch may hold"),
        ("/mcp", message("tools/call", {"name": "s_say", "_meta": MEMBERS}), "100000"),
    ],
    ids=["form", "multipart", "command", "function calls", "batch", "members"],
)
def test_it_is_refused_in_little_memory(node, path, body, cause):
    peak = Peak(node)

    reply = http(node.url + path, json.dumps(body, separators=(",", ":")))

    assert cause in reply.text
    assert peak.growth() < 24 * SIZE
