"""API keys, bearer tokens, Basic authentication and OAuth client credentials."""

import base64
import json

import pytest

from tests.openapi.support import Response, describe, operation, parameter, serve


def keyed(place):
    own = [parameter("key", place), parameter("extra", place)]
    paths = {
        "/it": {"get": operation("get", *own)},
        "/by": {"get": operation("by", parameter("key", "query"))},
    }
    schemes = {"securitySchemes": {"key": {"type": "apiKey", "in": place, "name": "key"}}}
    return {"openapi": describe(paths, components=schemes), "api_key": "s3cret"}


def basic(pair):
    return f"Basic {base64.b64encode(pair).decode()}"


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, api):
    source = {"openapi": describe({"/it": {"get": operation("get", parameter("X-Key", "header"))}})}
    oauth = {
        "token_url": f"{api.url}/token",
        "client_id": "id",
        "client_secret": "s3cret",
        "scope": ["a", "b"],
    }
    servers = {
        **{place: keyed(place) for place in ["header", "query", "cookie"]},
        "bearer": {**source, "bearer": "s3cret"},
        "basic": {**source, "basic": {"username": "user", "password": "s3cret"}},
        "static": {**source, "headers": {"X-Key": "s3cret"}},
        "forwarded": {**source, "forward_headers": ["X-Key"]},
        "oauth": {**source, "oauth": oauth},
    }
    with serve(tmp_path_factory.mktemp("credentials"), api, servers) as gateway:
        yield gateway
        assert "s3cret" not in gateway.node.process.output()


@pytest.mark.parametrize(
    ("server", "header", "value"),
    [
        ("header", "key", "s3cret"),
        ("cookie", "Cookie", "key=s3cret"),
        ("bearer", "Authorization", "Bearer s3cret"),
        ("basic", "Authorization", basic(b"user:s3cret")),
        ("static", "X-Key", "s3cret"),
    ],
)
def test_a_credential_is_sent_and_no_caller_replaces_it(gateway, server, header, value):
    request = gateway.sent(server, "get", {"key": "mine", "X-Key": "mine"}, Authorization="Bearer mine")
    assert request.headers.get_all(header) == [value]
    assert "s3cret" not in json.dumps(gateway.tools(server))


def test_a_key_in_the_query_is_not_repeated_by_an_exploded_object(gateway):
    assert list(gateway.tools("query")["get"]["inputSchema"]["properties"]) == ["extra"]
    request = gateway.sent("query", "get", {"key": "mine", "extra": {"key": "mine", "a": 1}})
    assert request.target == "/it?key=s3cret&a=1"


def test_a_parameter_elsewhere_may_share_the_name_of_the_key(gateway):
    request = gateway.sent("header", "by", {"key": "colour"})
    assert (request.target, request.headers["key"]) == ("/by?key=colour", "s3cret")


def test_only_the_named_headers_are_forwarded(gateway):
    headers = gateway.sent("forwarded", "get", **{"X-Key": "mine", "X-Other": "no"}).headers
    assert (headers["X-Key"], headers["X-Other"]) == ("mine", None)


def test_an_oauth_token_is_fetched_kept_and_replaced_when_refused(gateway):
    def seen():
        return [(it.target, it.headers["Authorization"]) for it in gateway.api.requests]

    tokens = [Response(body=json.dumps({"access_token": it, "expires_in": 3600}).encode()) for it in "12"]
    gateway.api.reply("/token", *tokens)
    asking = ("/token", basic(b"id:s3cret"))

    gateway.call("oauth", "get")
    assert seen() == [asking, ("/it", "Bearer 1")]
    assert gateway.api.requests[0].body == b"grant_type=client_credentials&scope=a+b"
    gateway.call("oauth", "get")
    assert seen() == [("/it", "Bearer 1")]

    gateway.api.reply("/it", Response(401), Response())
    assert "isError" not in gateway.call("oauth", "get")["result"]
    assert seen() == [("/it", "Bearer 1"), asking, ("/it", "Bearer 2")]
