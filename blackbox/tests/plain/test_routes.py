"""The plain HTTP routes, and the OpenAPI document that describes them."""

import json
from datetime import datetime

import jsonschema
import pytest
from openapi_spec_validator import validate

from harness import Cluster, http
from tests.plain.support import call, mcpq, result, serve, text

TEMPERATURE = {"value": 25, "unit": "C"}
CONVERTED = "25.0 °C = 77.00 °F"
TEXT = {"type": "text", "text": "a"}
ROUTES = ["/mcp/tools/call", "/api/tools/execute", "/tools/{name}/call", "/"]


def request(method, params, id=7):
    return {"jsonrpc": "2.0", "id": id, "method": method, "params": params}


def body_for(route, name, arguments):
    return {
        "/mcp/tools/call": request("tools/call", {"name": name, "arguments": arguments}),
        "/api/tools/execute": {"toolName": name, "parameters": arguments},
        "/": request(name, arguments),
    }.get(route, {"arguments": arguments})


def post(base, route, name, arguments, headers=None):
    return http(base + route.format(name=name), body_for(route, name, arguments), headers)


def refusal(reply):
    assert reply.headers["Content-Type"].startswith("application/json")
    return reply.status, reply.json()["error"]["code"]


@pytest.fixture(scope="module")
def url(shared):
    probe = {**Cluster.stdio_server("probe"), "approval": ["count"]}
    return serve(
        shared,
        {
            "servers": {"p": probe},
            "toolsets": {"few": {"tools": ["p_echo"]}},
            "rate_limits": [{"per": "global", "rate": "1/d", "tools": ["p_big"]}],
            "limits": {"max_body": "64KiB"},
        },
    )


def test_list(demo):
    tools = result(demo, "tools/list")["tools"]
    assert http(f"{demo}/mcp/tools/list").json() == {"jsonrpc": "2.0", "result": {"tools": tools}}


def test_discover(demo):
    found = http(f"{demo}/api/tools/discover").json()
    assert datetime.fromisoformat(found.pop("lastUpdated")).tzinfo
    tools = [
        {
            "name": it["name"],
            "description": it["description"],
            "type": "api_tool",
            "parameters": it["inputSchema"],
        }
        for it in result(demo, "tools/list")["tools"]
    ]
    assert found == {"tools": tools, "totalCount": 3}


def test_each_route_has_its_own_shape(demo):
    whole = {"content": [{"type": "text", "text": CONVERTED}]}
    assert [post(demo, route, "convert_temp", TEMPERATURE).json() for route in ROUTES] == [
        {"jsonrpc": "2.0", "id": 7, "result": whole},
        whole,
        {"result": CONVERTED},
        {"jsonrpc": "2.0", "id": 7, "result": CONVERTED},
    ]


def test_a_bare_curl_works(demo):
    form = {"Content-Type": "application/x-www-form-urlencoded", "Accept": "*/*"}
    assert post(demo, "/", "convert_temp", TEMPERATURE, form).json()["result"] == CONVERTED


@pytest.mark.parametrize("route", ROUTES[2:])
@pytest.mark.parametrize(
    ("given", "value"),
    [
        ({"content": [TEXT], "structuredContent": {"n": 10**30}}, {"n": 10**30}),
        ({"content": [TEXT]}, "a"),
        ({"content": [TEXT, TEXT]}, [TEXT, TEXT]),
        ({"content": []}, []),
    ],
)
def test_the_value_is_the_structure_else_the_lone_text_else_the_list(url, route, given, value):
    assert post(url, route, "p_raw", {"json": json.dumps(given)}).json()["result"] == value


def test_a_tools_error_never_looks_like_its_value(url):
    arguments = {"json": json.dumps({"content": [TEXT], "isError": True})}
    as_mcp, executed, *values = (post(url, route, "p_raw", arguments) for route in ROUTES)
    assert (as_mcp.status, as_mcp.json()["result"]["isError"]) == (200, True)
    assert (executed.status, executed.json()["isError"]) == (200, True)
    for reply in values:
        assert reply.status == 422
        assert reply.json()["error"] == {
            "code": -32603,
            "message": "a",
            "data": {"isError": True, "result": "a"},
        }


@pytest.mark.parametrize("route", ROUTES)
def test_statuses(demo, route):
    target = demo + route.format(name="echo")
    assert refusal(http(target, "{not json")) == (400, -32700)
    assert refusal(http(target, "7")) == (400, -32600)
    assert refusal(http(target, '{"a":1,"a":2}')) == (400, -32600)
    assert refusal(post(demo, route, "nothing", {})) == (404, -32601)
    assert refusal(post(demo, route, "echo", ["a"])) in [(400, -32602), (400, -32600)]
    invalid = post(demo, route, "convert_temp", {"value": "warm"})
    assert refusal(invalid) == (400, -32602)
    assert "value" in invalid.json()["error"]["message"]
    assert len(invalid.json()["error"]["data"]["validation_errors"]) == 1


def test_malformed_envelopes(demo):
    assert refusal(http(demo, [request("echo", {"text": "a"})])) == (400, -32600)
    assert refusal(http(demo, {"jsonrpc": "2.0", "method": "echo", "params": {"text": "a"}})) == (400, -32600)
    assert refusal(http(demo, {"jsonrpc": "2.0", "id": 1})) == (400, -32600)
    assert refusal(http(demo, {"jsonrpc": "1.0", "id": 1, "method": "echo"})) == (400, -32600)
    assert refusal(http(f"{demo}/mcp/tools/call", request("tools/call", {}))) == (400, -32602)
    assert refusal(http(f"{demo}/mcp/tools/call", request("echo", {}))) == (404, -32601)
    assert refusal(http(f"{demo}/api/tools/execute", {"parameters": {}})) == (400, -32602)


@pytest.mark.parametrize("id", ["a", 0, 2**70])
@pytest.mark.parametrize("method", ["echo", "nothing"])
def test_the_id_comes_back(demo, id, method):
    assert http(demo, request(method, {"text": "a"}, id)).json()["id"] == id


@pytest.mark.parametrize("route", ROUTES)
def test_numbers_reach_the_server_as_they_were_spelt(url, route):
    body = json.dumps(body_for(route, "p_request", {"n": "N"})).replace('"N"', "1.10e+2")
    assert "1.10e+2" in http(url + route.format(name="p_request"), body).text


def test_the_pipeline_applies(url):
    held = post(url, "/", "p_count", {})
    assert (held.status, held.json()["error"]["data"]["reason"]) == (403, "approval_required")
    assert post(url, "/", "p_echo", {"text": "x" * 70_000}).status == 413
    assert text(call(url, "p_big", bytes=1)) == "x"
    for route in ROUTES:
        limited = post(url, route, "p_big", {"bytes": 1})
        assert (limited.status, limited.json()["error"]["data"]["reason"]) == (429, "rate_limited")
        assert int(limited.headers["Retry-After"]) > 0


@pytest.mark.parametrize("route", ROUTES)
def test_routes_are_under_every_endpoint(url, route):
    assert post(f"{url}/servers/p", route, "echo", {"text": "a"}).status == 200
    assert post(f"{url}/toolsets/few", route, "p_echo", {"text": "a"}).status == 200
    assert post(f"{url}/toolsets/few", route, "p_whoami", {}).status == 404
    assert post(f"{url}/toolsets/none", route, "p_echo", {"text": "a"}).status == 404


def test_the_document_is_valid_and_every_operation_in_it_keeps_to_it(url):
    document = http(f"{url}/openapi.json").json()
    validate(document)

    def conforms(value, described):
        schema = described["content"]["application/json"]["schema"]
        jsonschema.validate(value, {**schema, "components": document["components"]})

    task = http(f"{url}/tools/p_sleep/tasks", {"arguments": {"ms": 0}}).json()["taskId"]
    use = {"type": "tool_use", "id": "1", "name": "p_echo", "input": {"text": "a"}}
    bodies = {"/openai/tool_calls": {"tool_calls": []}, "/anthropic/tool_calls": {"content": [use]}}
    assert {*ROUTES, *bodies, "/mcp/tools/list", "/api/tools/discover", "/openai/tools"} < set(
        document["paths"]
    )
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            body = None
            if "requestBody" in operation:
                body = bodies.get(path) or body_for(path, "p_echo", {"text": "a"})
                conforms(body, operation["requestBody"])
            reply = http(url + path.format(name="p_echo", id=task), body, method=method.upper())
            assert str(reply.status) in operation["responses"], (path, reply.text)
            described = operation["responses"][str(reply.status)]
            assert reply.headers.get_content_type() in described["content"]
            if "application/json" in described["content"]:
                conforms(reply.json(), described)
    conforms(http(url, "{").json(), document["components"]["responses"]["Problem"])


def test_the_document_is_enough_for_a_client(demo, tmp_path):
    arguments = json.dumps({"toolName": "convert_temp", "parameters": TEMPERATURE})
    tried = mcpq(tmp_path, "new", "openapi", f"{demo}/openapi.json", "--try", "executeTool", arguments)
    assert CONVERTED in tried.stdout, tried
