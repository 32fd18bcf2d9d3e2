"""What an API's answer becomes, and when a request is sent again."""

import base64

import pytest

from tests.openapi.support import Response, describe, operation, parameter, recording, serve

METHODS = ["get", "put", "delete", "post", "patch"]
BYTES = b"\x89\x00\xff"
ENCODED = base64.b64encode(BYTES).decode()


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, api):
    offer = {"200": {"description": "", "content": {"application/xml": {}, "application/json": {}}}}
    paths = {
        "/it": {method: operation(method, responses=offer) for method in METHODS},
        "/pets/{id}": {"get": operation("pet", parameter("id", "path"))},
        "/find": {"get": operation("find", parameter("q", "query", required=True))},
        "/guarded": {"get": operation("guarded")},
    }
    source = {"openapi": describe(paths)}
    servers = {
        "api": {**source, "resources": True, "approval": ["guarded"], "bearer": "secret"},
        "flaky": source,
        "declared": {**source, "retry_safe": ["post"]},
    }
    with serve(tmp_path_factory.mktemp("responses"), api, servers) as gateway:
        yield gateway


def text(content):
    return {"type": "text", "text": content}


@pytest.mark.parametrize(
    ("response", "block"),
    [
        (Response(body=b"[1, 2]"), text("[1, 2]")),
        (Response(body=b"{broken"), text("{broken")),
        (Response(body=b"a,b", media_type="text/csv"), text("a,b")),
        (Response(body=b"caf\xe9", media_type="text/plain; charset=ISO-8859-1"), text("café")),
        (Response(204, b""), text("HTTP 204 No Content")),
        (Response(200, BYTES, "image/png"), {"type": "image", "mimeType": "image/png", "data": ENCODED}),
        (Response(200, BYTES, "audio/wav"), {"type": "audio", "mimeType": "audio/wav", "data": ENCODED}),
        (
            Response(200, BYTES, "application/pdf"),
            {
                "type": "resource",
                "resource": {"uri": "result:binary", "mimeType": "application/pdf", "blob": ENCODED},
            },
        ),
    ],
)
def test_content_has_the_type_of_the_response(gateway, response, block):
    gateway.api.reply("/it", response)
    assert gateway.call("api", "get")["result"] == {"content": [block]}


def test_a_json_object_is_structured_and_unchanged(gateway):
    raw = '{"n":18446744073709551617,"price":0.60}'
    gateway.api.reply("/it", Response(body=raw.encode()))
    result = gateway.call("api", "get")["result"]
    assert result == {"content": [text(raw)], "structuredContent": {"n": 2**64 + 1, "price": 0.6}}
    assert gateway.api.requests[0].headers["Accept"] == "application/json"


@pytest.mark.parametrize("status", [400, 401, 404, 429, 500, 503])
def test_an_error_is_a_result_with_its_status_and_body(gateway, status):
    gateway.api.reply("/it", Response(status, b'{"why":"no"}'))
    result = gateway.call("api", "post")["result"]
    head, rest = result["content"][0]["text"].split("\n")
    assert (result["isError"], head.split()[:2], rest) == (True, ["HTTP", str(status)], '{"why":"no"}')
    assert len(gateway.api.requests) == 1


@pytest.mark.parametrize(
    ("server", "method"), [("flaky", "get"), ("flaky", "put"), ("flaky", "delete"), ("declared", "post")]
)
def test_a_safe_request_is_sent_again_after_a_hang_up(gateway, server, method):
    gateway.api.reply("/it", None, Response(body=b"done"))
    assert gateway.call(server, method)["result"] == {"content": [text("done")]}
    assert [it.method for it in gateway.api.requests] == [method.upper()] * 2


@pytest.mark.parametrize("method", ["post", "patch"])
def test_an_unsafe_request_is_not(gateway, method):
    gateway.api.reply("/it", None, Response())
    data = gateway.call("flaky", method)["error"]["data"]
    assert (data["reason"], data["may_have_run"], len(gateway.api.requests)) == ("outcome_unknown", True, 1)


def test_a_redirect_to_another_origin_takes_no_credential_and_no_body(gateway):
    with recording() as other:
        gateway.api.reply("/it", Response(307, headers={"Location": f"{other.url}/moved"}))
        assert gateway.sent("api", "get").headers["Authorization"] == "Bearer secret"
        assert gateway.call("api", "post")["result"]["isError"]
        assert [(it.method, it.headers["Authorization"]) for it in other.requests] == [("GET", None)]


def test_a_loop_of_redirects_ends(gateway):
    gateway.api.reply("/it", Response(302, headers={"Location": "/it"}))
    assert gateway.call("api", "get")["result"]["isError"]
    assert len(gateway.api.requests) == 6


def test_gets_that_need_only_a_path_and_no_approval_are_resources(gateway):
    resources = gateway.ask("api", "resources/list")["result"]["resources"]
    templates = gateway.ask("api", "resources/templates/list")["result"]["resourceTemplates"]
    assert [it["uri"] for it in resources] == ["api://api/it"]
    assert [it["uriTemplate"] for it in templates] == ["api://api/pets/{id}"]
    assert gateway.ask("flaky", "resources/list")["result"]["resources"] == []


def test_a_resource_is_read(gateway):
    uri = "api://api/pets/a%20b"
    gateway.api.reply("/pets/a%20b", Response(200, BYTES, "image/png"), Response(404))
    contents = gateway.ask("api", "resources/read", {"uri": uri})["result"]["contents"]
    assert contents == [{"uri": uri, "mimeType": "image/png", "blob": ENCODED}]
    assert gateway.ask("api", "resources/read", {"uri": uri})["error"]["code"] == -32002


@pytest.mark.parametrize("path", ["guarded", "pets/..", "pets/..%2Fguarded"])
def test_a_uri_reaches_nothing_that_is_not_listed(gateway, path):
    gateway.api.requests.clear()
    assert "error" in gateway.ask("api", "resources/read", {"uri": f"api://api/{path}"})
    assert gateway.api.requests == []
