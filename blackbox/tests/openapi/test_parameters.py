"""The exact request for each parameter style, and arguments that stay data."""

import pytest

from harness import http
from tests.openapi.support import describe, operation, parameter, serve

TEXT, LIST, OBJECT = "a b", ["a", "b,c"], {"x": 1, "y": "z"}

# Place, style, explode, and what is sent for a string, a list and an object.
STYLES = [
    ("path", None, None, "/a%20b", "/a,b%2Cc", "/x,1,y,z"),
    ("path", "simple", True, "/a%20b", "/a,b%2Cc", "/x=1,y=z"),
    ("path", "label", False, "/.a%20b", "/.a,b%2Cc", "/.x,1,y,z"),
    ("path", "label", True, "/.a%20b", "/.a.b%2Cc", "/.x=1.y=z"),
    ("path", "matrix", False, "/;v=a%20b", "/;v=a,b%2Cc", "/;v=x,1,y,z"),
    ("path", "matrix", True, "/;v=a%20b", "/;v=a;v=b%2Cc", "/;x=1;y=z"),
    ("query", None, None, "?v=a%20b", "?v=a&v=b%2Cc", "?x=1&y=z"),
    ("query", "form", False, "?v=a%20b", "?v=a,b%2Cc", "?v=x,1,y,z"),
    ("query", "spaceDelimited", None, "?v=a%20b", "?v=a%20b%2Cc", "?v=x%201%20y%20z"),
    ("query", "pipeDelimited", None, "?v=a%20b", "?v=a%7Cb%2Cc", "?v=x%7C1%7Cy%7Cz"),
    ("query", "deepObject", True, "?v=a%20b", "?v%5B0%5D=a&v%5B1%5D=b%2Cc", "?v%5Bx%5D=1&v%5By%5D=z"),
    ("header", None, None, "a b", "a,b,c", "x,1,y,z"),
    ("header", "simple", True, "a b", "a,b,c", "x=1,y=z"),
    ("cookie", None, None, "v=a%20b", "v=a; v=b%2Cc", "x=1; y=z"),
    ("cookie", "form", False, "v=a%20b", "v=a,b%2Cc", "v=x,1,y,z"),
]
COLLECTIONS = {None: "v=a,b", "csv": "v=a,b", "ssv": "v=a%20b", "tsv": "v=a%09b", "pipes": "v=a%7Cb"}
COLLECTIONS["multi"] = "v=a&v=b"


def given(**keys):
    return {key: value for key, value in keys.items() if value is not None}


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, api):
    paths = {
        f"/s{n}" + "/{v}" * (place == "path"): {
            "get": operation(f"s{n}", parameter("v", place, **given(style=style, explode=explode)))
        }
        for n, (place, style, explode, *_) in enumerate(STYLES)
    }
    query = [
        parameter("q", "query"),
        parameter("raw", "query", allowReserved=True),
        parameter("filter[name]", "query"),
        parameter("deep", "query", style="deepObject"),
        {"name": "json", "in": "query", "content": {"application/json": {"schema": {"type": "object"}}}},
    ]
    paths["/find"] = {
        "get": operation("find", *query, parameter("X-Note", "header"), parameter("c", "cookie"))
    }
    paths["/items/{id}/{undeclared}"] = {
        "parameters": [parameter("id", "path"), parameter("n", "query", schema={"type": "string"})],
        "get": operation(
            "item", parameter("id", "query"), parameter("n", "query", schema={"type": "integer"})
        ),
    }
    paths["/own"] = {"get": operation("own", *(parameter(it, "header") for it in ["Host", "Authorization"]))}
    array = {"name": "v", "in": "query", "type": "array", "items": {"type": "string"}}
    old = {f"/{it}": {"get": operation(str(it), array | given(collectionFormat=it))} for it in COLLECTIONS}
    servers = {
        "api": {"openapi": describe(paths)},
        "based": {"openapi": describe(paths), "base_url": f"{api.url}/v1/?tenant=7"},
        "old": {"openapi": describe(old, swagger="2.0")},
    }
    with serve(tmp_path_factory.mktemp("parameters"), api, servers) as gateway:
        yield gateway


@pytest.mark.parametrize("n", range(len(STYLES)), ids=lambda n: "-".join(map(str, STYLES[n][:3])))
def test_a_style(gateway, n):
    place, _, _, *expected = STYLES[n]
    requests = [gateway.sent("api", f"s{n}", {"v": value}) for value in [TEXT, LIST, OBJECT]]
    if place in {"path", "query"}:
        assert [it.target for it in requests] == [f"/s{n}{it}" for it in expected]
    else:
        assert [it.headers.get_all("v" if place == "header" else "Cookie") for it in requests] == [
            [it] for it in expected
        ]


@pytest.mark.parametrize("name", COLLECTIONS)
def test_a_collection_format(gateway, name):
    assert gateway.sent("old", str(name), {"v": ["a", "b"]}).target == f"/{name}?{COLLECTIONS[name]}"


@pytest.mark.parametrize(
    ("arguments", "query"),
    [
        ({}, ""),
        ({"q": None}, ""),
        ({"q": ""}, "?q="),
        ({"q": False}, "?q=false"),
        ({"q": "é&admin=1#+"}, "?q=%C3%A9%26admin%3D1%23%2B"),
        ({"raw": "a/b:c&d#e"}, "?raw=a/b:c%26d%23e"),
        ({"filter_name": "x"}, "?filter%5Bname%5D=x"),
        ({"deep": {"a": {"b": [1]}}}, "?deep%5Ba%5D%5Bb%5D%5B0%5D=1"),
        ({"json": {"a": 1}}, "?json=%7B%22a%22%3A%201%7D"),
        ({"q": "x", "added_by_the_client": "y"}, "?q=x"),
    ],
)
def test_a_query(gateway, arguments, query):
    request = gateway.sent("api", "find", arguments)
    assert (request.method, request.target, request.body) == ("GET", f"/find{query}", b"")


def test_numbers_keep_their_spelling(gateway):
    gateway.api.requests.clear()
    params = '{"name":"find","arguments":{"q":[18446744073709551617,0.60]}}'
    call = f'{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{params}}}'
    http(f"{gateway.node.url}/servers/api/mcp", call)
    assert [it.target for it in gateway.api.requests] == ["/find?q=18446744073709551617&q=0.60"]


def test_the_base_url_keeps_its_path_and_query(gateway):
    assert gateway.sent("based", "find", {"q": "x"}).target == "/v1/find?tenant=7&q=x"


def test_parameters_are_inherited_overridden_and_told_apart(gateway):
    arguments = {"id": "1", "query_id": "2", "n": 3, "undeclared": "4"}
    assert gateway.sent("api", "item", arguments).target == "/items/1/4?id=2&n=3"
    assert gateway.tools("api")["item"]["inputSchema"]["required"] == ["id", "undeclared"]


@pytest.mark.parametrize("arguments", [{"id": "1"}, {"id": "1", "undeclared": "2", "n": "three"}])
def test_arguments_that_fail_the_schema_are_not_sent(gateway, arguments):
    assert gateway.call("api", "item", arguments)["error"]["code"] == -32602
    assert gateway.api.requests == []


@pytest.mark.parametrize(
    ("value", "segment"),
    [("a/b?c#d", "a%2Fb%3Fc%23d"), ("%2e%2e", "%252e%252e"), ("{undeclared}", "%7Bundeclared%7D")],
)
def test_a_path_argument_stays_one_segment(gateway, value, segment):
    assert gateway.sent("api", "item", {"id": value, "undeclared": "x"}).target == f"/items/{segment}/x"


@pytest.mark.parametrize("value", ["", ".", "..", "../other", "a\\..\\b", [".."]])
def test_a_path_argument_cannot_climb(gateway, value):
    assert gateway.call("api", "item", {"id": value, "undeclared": "x"})["result"]["isError"]
    assert gateway.api.requests == []


def test_an_argument_cannot_add_a_header_or_a_cookie(gateway):
    assert gateway.call("api", "find", {"X-Note": "a\r\nX-Other: b"})["result"]["isError"]
    assert gateway.api.requests == []
    assert gateway.sent("api", "find", {"c": "a; d=b"}).headers["Cookie"] == "c=a%3B%20d%3Db"


def test_headers_of_the_connection_are_no_arguments(gateway):
    assert gateway.tools("api")["own"]["inputSchema"]["properties"] == {}
    headers = gateway.sent("api", "own", {"Host": "other", "Authorization": "x"}).headers
    assert (f"http://{headers['Host']}", headers["Authorization"]) == (gateway.api.url, None)
