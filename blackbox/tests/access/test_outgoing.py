"""The credentials that servers are sent, and those that they are not."""

import base64
import json
from collections import defaultdict
from types import SimpleNamespace

import pytest

from harness import http, wait_for
from tests.access.mocks import Issuer, Mock, Upstream
from tests.access.support import (
    HELLO,
    JWT,
    Stream,
    bearer,
    call,
    key,
    keys,
    mcpq,
    message,
    run,
    stateless,
    text_of,
    token,
    tools,
)

ANN = key("ann")
PERSONAL = {"red": ["headers", "red"], "blue": ["headers", "blue"]}


def oauth(issuer, **more):
    return {
        "oauth": {"token_url": f"{issuer.url}/token", "client_id": "mcpq", "client_secret": "s3:t"} | more
    }


@pytest.fixture(scope="module")
def mocks(serve):
    it = SimpleNamespace(issuer=serve(Issuer()), brief=serve(Issuer()), elsewhere=serve(Upstream()))
    it.brief.life = 1

    def if_current(request):
        is_current = request.headers["Authorization"] in [f"Bearer {one}" for one in it.issuer.granted]
        return ["headers"] if is_current else None

    def redirect(request):
        places = {"/here": "/landed", "/away": f"{it.elsewhere.url}/landed"}
        return (307, None, {"Location": places[request.path]}) if request.path in places else (200, {}, {})

    it.plain, it.guarded, it.api = serve(Upstream()), serve(Upstream(if_current)), serve(Mock(redirect))
    it.personal = serve(Upstream(lambda request: PERSONAL.get(request.headers["X-Own"])))
    return it


@pytest.fixture(scope="module")
def node(shared, mocks):
    def tool(path, method):
        return {"description": "Redirects.", "http": {"url": mocks.api.url + path, "method": method}}

    plain = mocks.plain.config
    servers = {
        "bare": plain,
        "static": plain | {"headers": {"X-Static": "fixed"}, "bearer": "static-token"},
        "basic": plain | {"basic": {"username": "user", "password": "word"}},
        "either": plain | {"bearer": "fallback", "forward_headers": ["Authorization"]},
        "oauth": mocks.guarded.config | oauth(mocks.issuer, scope=["a", "b"], audience="api"),
        "brief": plain | oauth(mocks.brief, secret_in_body=True),
        "personal": mocks.personal.config | {"forward_headers": ["X-Own"]},
        "api": {
            "headers": {"X-Static": "api-secret"},
            "bearer": "api-token",
            "forward_headers": ["X-Api-Own"],
            "tools": {
                "here": tool("/here", "GET"),
                "away": tool("/away", "GET"),
                "post": tool("/away", "POST"),
            },
        },
    }
    return run(shared, {"servers": servers, "auth": {"keys": keys(ann={}, bob={}), "jwt": JWT}})


@pytest.fixture
def sent(node):
    """Gives the headers that a server gets with a call."""
    return lambda server, headers=ANN: json.loads(
        text_of(call(f"{node.url}/mcp", f"{server}_headers", headers))
    )


def test_static_credentials_are_sent_and_cannot_be_replaced(sent):
    headers = sent("static", bearer("ann-key") | {"X-Static": "mine"})
    assert (headers["x-static"], headers["authorization"]) == ("fixed", "Bearer static-token")
    assert sent("basic")["authorization"] == f"Basic {base64.b64encode(b'user:word').decode()}"


@pytest.mark.parametrize(
    "credential", [ANN, bearer("ann-key"), bearer(token())], ids=["key", "bearer", "jwt"]
)
def test_nothing_of_the_caller_is_forwarded_unasked(sent, credential):
    headers = sent("bare", credential | {"Cookie": "a=b", "X-Own": "red"})
    assert not {"authorization", "x-api-key", "cookie", "x-own"} & set(headers)


def test_a_callers_own_authorization_replaces_the_static_one(sent):
    assert sent("either")["authorization"] == "Bearer fallback"
    headers = sent("either", ANN | bearer("upstream-token"))
    assert headers["authorization"] == "Bearer upstream-token" and "x-api-key" not in headers


def test_the_credential_that_signed_the_caller_in_is_not_passed_on_as_their_own(node, mocks):
    """Or a list at `/mcp` would give one server the means to call every other."""
    signed_in = token(sub="passing-by")
    assert "either_headers" in tools(f"{node.url}/mcp", bearer(signed_in))
    assert signed_in not in mocks.plain.transcript()


def test_a_token_is_fetched_once_and_replaced_when_it_is_refused(sent, mocks):
    issuer = mocks.issuer
    assert {sent("oauth")["authorization"] for _ in range(3)} == {f"Bearer {issuer.granted[0]}"}
    [request] = issuer.at("/token")
    assert request.form() == {"grant_type": "client_credentials", "scope": "a b", "audience": "api"}
    assert request.headers["Authorization"] == f"Basic {base64.b64encode(b'mcpq:s3%3At').decode()}"

    issuer.granted.clear()
    assert sent("oauth")["authorization"] == f"Bearer {issuer.granted[0]}"
    assert len(issuer.at("/token")) == 2


def test_a_token_is_renewed_as_it_grows_old(sent, mocks):
    first = sent("brief")["authorization"]
    wait_for("a new token", lambda: sent("brief")["authorization"] != first)
    request = mocks.brief.at("/token")[-1]
    assert request.form()["client_secret"] == "s3:t" and "Authorization" not in request.headers


def test_a_server_that_lists_only_for_the_signed_in_lists_for_each_apart(node):
    def listed(headers):
        return {name for name in tools(f"{node.url}/mcp", headers) if name.startswith("personal_")}

    for colour in ["red", "blue", "red"]:
        assert listed(ANN | {"X-Own": colour}) == {"personal_headers", f"personal_{colour}"}
    assert listed(ANN) == listed(ANN | {"X-Own": "wrong"}) == set()
    assert "error" in call(f"{node.url}/mcp", "personal_red", ANN | {"X-Own": "blue"}).json()


def test_each_forwarded_credential_has_its_own_upstream_session(sent, mocks):
    turns = [(ANN, "red"), (ANN, "blue"), (key("bob"), "blue"), (ANN, "red")]
    seen = [sent("personal", credential | {"X-Own": colour}) for credential, colour in turns]
    assert [it["x-own"] for it in seen] == [colour for _, colour in turns]
    assert seen[0]["mcp-session-id"] == seen[3]["mcp-session-id"]
    users = defaultdict(set)
    for request in mocks.personal.requests:
        users[request.headers["Mcp-Session-Id"]].add(request.headers["X-Own"])
    assert all(len(colours) == 1 for named, colours in users.items() if named)


def test_a_wrong_forwarded_credential_fails_only_its_caller(node, sent):
    for own in [{}, {"X-Own": "wrong"}] * 6:
        error = call(f"{node.url}/servers/personal/mcp", "headers", ANN | own).json()["error"]
        assert error["data"] == {"reason": "denied", "may_have_run": False}
    assert sent("personal", ANN | {"X-Own": "red"})["x-own"] == "red"


def test_headers_are_forwarded_from_every_way_in(node):
    own, params = ANN | {"X-Own": "red"}, {"name": "personal_red"}
    body, headers = stateless("tools/call", params)
    assert json.loads(text_of(http(f"{node.url}/mcp", body, headers | own)))["x-own"] == "red"
    assert json.loads(http(f"{node.url}/tools/personal_red/call", {}, own).json()["result"])["x-own"] == "red"
    with Stream(f"{node.url}/sse", own) as stream:
        url = node.url + stream.until("sessionId")["data"]
        http(url, message("initialize", HELLO), own)
        stream.until("serverInfo")
        http(url, message("tools/call", params), own)
        assert '\\"x-own\\": \\"red\\"' in stream.until("jsonrpc")["data"]


def test_an_api_redirect_keeps_credentials_only_on_its_own_origin(node, mocks):
    for tool in ["here", "away", "post"]:
        text_of(call(f"{node.url}/mcp", f"api_{tool}", ANN | {"X-Api-Own": "api-own"}))
    names = ["Authorization", "X-Static", "X-Api-Own"]
    [here], [away] = mocks.api.at("/landed"), mocks.elsewhere.at("/landed")
    assert [here.headers[name] for name in names] == ["Bearer api-token", "api-secret", "api-own"]
    assert (away.method, [away.headers[name] for name in names]) == ("GET", [None] * 3)


def test_neither_a_server_nor_an_issuer_can_redirect_a_secret_elsewhere(cluster, serve):
    elsewhere = serve(Upstream())
    moved = serve(Mock(lambda _: (307, None, {"Location": elsewhere.config["url"]})))
    servers = {
        "moved": {"url": f"{moved.url}/mcp", "bearer": "planted", "headers": {"X-Static": "planted"}},
        "oauth": elsewhere.config | oauth(moved, client_secret="planted", secret_in_body=True),
    }
    cluster.configure({"servers": servers})
    mcpq("check", "--connect", "--config", cluster.config)
    assert moved.at("/mcp") and moved.at("/token") and "planted" in moved.transcript()
    assert "planted" not in elsewhere.transcript()
