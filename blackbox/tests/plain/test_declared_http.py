"""HTTP tools: the request that each template makes, and what an argument cannot do to it."""

import json
from urllib.parse import parse_qsl, quote

import pytest

from harness import http, rpc
from tests.plain.support import Answer, call, mcpq, recording, result, serve, text

FORM = "application/x-www-form-urlencoded"
OPTIONAL = {"required": False}


@pytest.fixture(scope="module")
def api():
    answers = {
        "/show/json": Answer.json({"n": 1}),
        "/show/missing": Answer.json({"why": "no such thing"}, 404),
        "/show/empty": Answer(b"", 204),
        "/show/png": Answer(b"\x89PNG", headers={"Content-Type": "image/png"}),
        "/show/moved": Answer(b"", 302, {"Location": "/show/json"}),
    }
    with recording(lambda request: answers.get(request.target, Answer())) as recorder:
        yield recorder


@pytest.fixture(scope="module")
def url(shared, api):
    def tool(path, arguments=None, **request):
        return {"description": "A tool.", "arguments": arguments, "http": {"url": api.url + path, **request}}

    tools = {
        "show": tool("/show/{what}"),
        "inline": tool("/find?fixed=1&q={q}", query={"more": "yes"}),
        "find": tool(
            "/find",
            {
                "q": "What to find.",
                "tag": {"type": "array", **OPTIONAL},
                "n": {"type": "integer", "default": 5},
            },
            query={"q": "title:{q}", "tag": "{tag}", "n": "{n}"},
        ),
        "header": tool("/h", {"extra": OPTIONAL}, headers={"X-Note": "n={note}", "X-Extra": "{extra}"}),
        "create": tool(
            "/items",
            {"count": {"type": "number"}, "tags": {"type": "array", **OPTIONAL}},
            body={"title": "Re: {title}", "in": {"count": "{count}", "tags": "{tags}"}, "x": [1, "{{x}}"]},
        ),
        "form": tool("/form", body={"a": "{a}", "b": 2}, headers={"Content-Type": FORM}),
        "form_utf8": tool(
            "/form", body={"a": "{a}", "b": 2}, headers={"Content-Type": f"{FORM}; charset=utf-8"}
        ),
        "put": tool("/note", method="put", body="Dear {a}", headers={"Content-Type": "text/plain"}),
    }
    server = {"prefix": "", "tools": tools, "bearer": "${TOKEN}", "forward_headers": ["X-Own"]}
    return serve(shared, {"servers": {"api": server}}, {"TOKEN": "s3cret"})


@pytest.fixture
def sent(url, api):
    def sent(tool, **arguments):
        api.requests.clear()
        assert text(call(url, tool, **arguments)) == "ok"
        [request] = api.requests
        return request

    return sent


def test_schemas_come_from_placeholders_and_annotations_from_the_method(url):
    tools = {tool["name"]: tool for tool in result(url, "tools/list")["tools"]}
    assert tools["find"]["inputSchema"] == {
        "type": "object",
        "properties": {
            "q": {"type": "string", "description": "What to find."},
            "tag": {"type": "array"},
            "n": {"type": "integer", "default": 5},
        },
        "required": ["q"],
    }
    assert tools["show"]["inputSchema"]["required"] == ["what"]
    for name, read_only, idempotent in [("show", True, True), ("put", False, True), ("create", False, False)]:
        assert tools[name]["annotations"] == {"readOnlyHint": read_only, "idempotentHint": idempotent}


def test_a_query_repeats_lists_takes_defaults_and_drops_what_is_absent(sent):
    request = sent("find", q="a b&n=9#é", tag=["x", "y"])
    assert (request.method, request.target) == (
        "GET",
        "/find?q=title%3Aa%20b%26n%3D9%23%C3%A9&tag=x&tag=y&n=5",
    )
    assert sent("find", q="", n=7).target == "/find?q=title%3A&n=7"
    assert sent("inline", q="../&fixed=2").target == "/find?fixed=1&q=..%2F%26fixed%3D2&more=yes"


@pytest.mark.parametrize(
    "value", ["a/b", "//x", "@x", "a?b=c", "a#b", "%2e%2e", "a\\b", "a\r\nX: y", "{what}"]
)
def test_a_path_argument_stays_one_segment(sent, api, value):
    request = sent("show", what=value)
    assert request.target == "/show/" + quote(value, safe="")
    assert f"http://{request.headers['Host']}" == api.url


@pytest.mark.parametrize("value", ["", ".", "..", "../admin", "a/../..", "..\\admin"])
def test_a_path_argument_cannot_climb(url, api, value):
    api.requests.clear()
    assert "what goes in a path" in text(call(url, "show", what=value), failed=True)
    assert api.requests == []


@pytest.mark.parametrize("value", ["a\r\nX-Admin: 1", "a\nb", "a\0"])
def test_an_argument_cannot_add_a_header(url, api, value):
    api.requests.clear()
    assert "note goes in a header" in text(call(url, "header", note=value), failed=True)
    assert api.requests == []


def test_headers_are_the_templates_the_credential_and_those_forwarded(url, api):
    body = {"arguments": {"note": "hi", "X-Stray": "1"}}
    assert http(f"{url}/tools/header/call", body, {"X-Own": "mine", "X-Other": "no"}).status == 200
    headers = api.requests[-1].headers
    assert {name.lower(): value for name, value in headers.items() if name.lower().startswith("x-")} == {
        "x-note": "n=hi",
        "x-own": "mine",
    }
    assert headers["Authorization"] == "Bearer s3cret"


def test_a_json_body_keeps_types_and_cannot_be_broken_out_of(sent):
    request = sent("create", title='", "admin": "1', count=10**30)
    assert (request.method, request.headers["Content-Type"]) == ("POST", "application/json")
    assert json.loads(request.body) == {
        "title": 'Re: ", "admin": "1',
        "in": {"count": 10**30},
        "x": [1, "{x}"],
    }
    assert json.loads(sent("create", title="", count=1, tags=["a"]).body)["in"] == {"count": 1, "tags": ["a"]}


@pytest.mark.parametrize("tool", ["form", "form_utf8"])
def test_a_form_body(sent, tool):
    assert parse_qsl(sent(tool, a="1&b=3 +").body) == [("a", "1&b=3 +"), ("b", "2")]


def test_a_text_body(sent):
    request = sent("put", a='"you"')
    assert (request.method, request.body) == ("PUT", 'Dear "you"')


def test_responses_become_results(url):
    assert call(url, "show", what="json")["structuredContent"] == {"n": 1}
    assert call(url, "show", what="moved")["structuredContent"] == {"n": 1}
    assert text(call(url, "show", what="empty")) == "HTTP 204 No Content"
    assert call(url, "show", what="png")["content"] == [
        {"type": "image", "mimeType": "image/png", "data": "iVBORw=="}
    ]
    assert (
        text(call(url, "show", what="missing"), failed=True) == 'HTTP 404 Not Found\n{"why": "no such thing"}'
    )


def test_bad_arguments_reach_no_api(url, api):
    api.requests.clear()
    params = {"name": "find", "arguments": {"q": "x", "n": "many"}}
    assert rpc(f"{url}/mcp", "tools/call", params).json()["error"]["code"] == -32602
    assert api.requests == []


@pytest.mark.parametrize(
    "template",
    ["{url}", "http://{host}/a", "http://127.0.0.1{rest}", "http://127.0.0.1:{port}/", "file:///{a}"],
)
def test_a_placeholder_in_the_host_is_a_fault_of_the_file(tmp_path, template):
    tool = {"description": "A tool.", "http": {"url": template}}
    (tmp_path / "mcpq.yaml").write_text(json.dumps({"servers": {"a": {"tools": {"t": tool}}}}))
    checked = mcpq(tmp_path, "check")
    assert checked.returncode == 2
    assert "servers.a.tools.t.http.url" in checked.stderr
