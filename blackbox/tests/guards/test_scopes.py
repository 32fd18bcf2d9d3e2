"""Clients are told which scope to ask for, and the tokens of common issuers are understood."""

import re

import pytest

from harness import http, rpc
from tests.access.mocks import Issuer, Upstream
from tests.access.support import (
    EVENTS,
    bearer,
    call,
    key,
    keys,
    message,
    reason_of,
    run,
    session,
    stateless,
    token,
    tools,
)

ENTRA = "api://app"
RULES = [
    {"scope": "admin", "claims": {"team": "ops"}},
    {"scope": "read", "tools": ["up_get"]},
    {"scope": "write", "tools": ["up_put"], "prompts": ["up_open"], "resources": ["file:///open/*"]},
    {"scope": f"{ENTRA}/mcp.read", "tools": ["up_entra"]},
    {"scope": "careful", "tools": ["up_get"], "deny": {"tools": ["up_put"]}},
]


class NamingIssuer(Issuer):
    """One of its keys names its algorithm."""

    def jwk(self, kid):
        return super().jwk(kid) | ({"alg": "RS256"} if kid == "named" else {})


@pytest.fixture(scope="module")
def issuer():
    with NamingIssuer() as issuer:
        issuer.add_key("named", "RS256")
        issuer.add_key("unnamed", "RS256")
        yield issuer


def trusting(issuer, **more):
    jwt = {
        "issuer": issuer.url,
        "audience": ["mcpq", ENTRA],
        "jwks_url": f"{issuer.url}/jwks",
        "rules": RULES,
    }
    return {"auth": {"jwt": jwt | more, "keys": keys(reader={"tools": ["up_get"]})}}


@pytest.fixture(scope="module")
def node(shared, issuer):
    with Upstream(lambda request: ["get", "put", "entra", "wipe"]) as upstream:
        yield run(shared, trusting(issuer) | {"servers": {"up": upstream.config}})


@pytest.fixture
def url(node):
    return f"{node.url}/mcp"


def challenge(reply):
    return dict(re.findall(r'(\w+)="([^"]*)"', reply.headers.get("WWW-Authenticate", "")))


def in_stateless_era(base, params, credential):
    body, headers = stateless("tools/call", params)
    return http(f"{base}/mcp", body, credential | headers | EVENTS)


def in_session(base, params, credential):
    headers = credential | session(f"{base}/mcp", credential) | EVENTS
    return rpc(f"{base}/mcp", "tools/call", params | {"_meta": {"progressToken": 1}}, headers)


ROUTES = {
    "no session": lambda base, params, it: rpc(f"{base}/mcp", "tools/call", params, it),
    "session": in_session,
    "stateless": in_stateless_era,
    "/mcp/tools/call": lambda base, params, it: http(
        f"{base}/mcp/tools/call", message("tools/call", params), it
    ),
    "/api/tools/execute": lambda base, params, it: http(
        f"{base}/api/tools/execute", {"toolName": params["name"], "parameters": {}}, it
    ),
    "/tools/call": lambda base, params, it: http(
        f"{base}/tools/{params['name']}/call", {"arguments": {}}, it
    ),
    "/tools/tasks": lambda base, params, it: http(
        f"{base}/tools/{params['name']}/tasks", {"arguments": {}}, it
    ),
    "/": lambda base, params, it: http(f"{base}/", message(params["name"]), it),
}


@pytest.mark.parametrize(("path", "tool"), [("", "up_put"), ("/servers/up", "put")])
@pytest.mark.parametrize("route", ROUTES)
def test_a_tool_that_needs_another_scope_gets_403_with_that_scope(node, issuer, route, path, tool):
    def send(scope):
        return ROUTES[route](
            node.url + path, {"name": tool, "arguments": {}}, bearer(issuer.token(scope=scope))
        )

    refused = send("read")

    assert refused.status == 403, refused.text
    asked = challenge(refused)
    assert asked["error"] == "insufficient_scope"
    assert set(asked["scope"].split()) - {"read"} == {"write"}
    assert http(asked["resource_metadata"]).json()["authorization_servers"] == [issuer.url]
    granted = send(asked["scope"])
    assert granted.status in (200, 202) and '"error"' not in granted.text


@pytest.mark.parametrize(
    ("method", "params"),
    [
        ("prompts/get", {"name": "up_open"}),
        ("resources/read", {"uri": "file:///open/a"}),
        (
            "completion/complete",
            {"ref": {"type": "ref/prompt", "name": "up_open"}, "argument": {"name": "a", "value": ""}},
        ),
    ],
)
def test_prompts_and_resources_name_their_scope_too(url, issuer, method, params):
    reply = rpc(url, method, params, bearer(issuer.token(scope="read")))

    assert reply.status == 403, reply.text
    assert "write" in challenge(reply)["scope"].split()


@pytest.mark.parametrize(
    ("scope", "tool"), [("read", "up_wipe"), ("read", "up_missing"), ("careful", "up_put"), (None, "up_put")]
)
def test_no_scope_is_asked_for_where_none_would_help(url, issuer, scope, tool):
    reply = call(url, tool, bearer(issuer.token(scope=scope)) if scope else key("reader"))

    assert reason_of(reply) == "denied"
    assert "insufficient_scope" not in challenge(reply).values()


def test_the_narrow_scope_is_asked_for_before_one_that_gives_everything(url, issuer):
    credential = bearer(issuer.token(scope="read", team="ops"))

    asked = [set(challenge(call(url, tool, credential))["scope"].split()) for tool in ["up_put", "up_wipe"]]

    assert [it - {"read"} for it in asked] == [{"write"}, {"admin"}]


@pytest.mark.parametrize("headers", [{}, bearer("wrong")], ids=["none", "wrong"])
def test_a_401_asks_only_for_the_basic_scopes(url, headers):
    reply = rpc(url, "ping", None, headers)

    assert (reply.status, challenge(reply)["scope"]) == (401, "read")


def test_a_token_that_fits_no_rule_is_told_the_basic_scopes(url, issuer):
    reply = rpc(url, "ping", None, bearer(issuer.token(scope="other")))

    assert (reply.status, challenge(reply)["error"]) == (403, "insufficient_scope")
    assert set(challenge(reply)["scope"].split()) - {"other"} == {"read"}


@pytest.mark.parametrize("scopes", [["write", "offline_access"], []])
def test_basic_scopes_are_what_a_401_asks_for(cluster, issuer, scopes):
    reply = rpc(f"{run(cluster, trusting(issuer, basic_scopes=scopes)).url}/mcp", "ping")

    assert reply.status == 401
    assert sorted(challenge(reply).get("scope", "").split()) == sorted(scopes)


@pytest.mark.parametrize(
    ("claims", "tool"),
    [
        ({"scp": "mcp.read"}, "up_entra"),
        ({"scp": "profile mcp.read"}, "up_entra"),
        ({"scp": ["mcp.read"]}, "up_entra"),
        ({"scope": f"{ENTRA}/mcp.read"}, "up_entra"),
        ({"scope": f"{ENTRA}/read"}, "up_get"),
    ],
)
def test_a_scope_fits_with_or_without_its_audience(url, issuer, claims, tool):
    assert tools(url, bearer(issuer.token(aud=ENTRA, **claims))) == {tool}


@pytest.mark.parametrize("scope", ["api://other/mcp.read", "api://other/read", "app/mcp.read", "mcp", "Read"])
def test_a_scope_that_only_looks_alike_does_not_fit(url, issuer, scope):
    assert rpc(url, "ping", None, bearer(issuer.token(aud=ENTRA, scp=scope))).status == 403


def test_a_scope_is_asked_for_as_the_rule_spells_it(url, issuer):
    reply = call(url, "up_entra", bearer(issuer.token(scope="read")))

    assert f"{ENTRA}/mcp.read" in challenge(reply)["scope"].split()


@pytest.mark.parametrize(
    ("claims", "status"),
    [
        ({"aud": None, "client_id": "mcpq"}, 200),
        ({"aud": None, "client_id": "mcpq", "sub": None}, 200),
        ({"aud": None, "client_id": "other"}, 401),
        ({"aud": None}, 401),
        ({"aud": "other", "client_id": "mcpq"}, 401),
        ({"aud": [], "client_id": "mcpq"}, 401),
        ({"aud": 5, "client_id": "mcpq"}, 401),
    ],
)
def test_client_id_stands_in_only_for_a_missing_audience(url, issuer, claims, status):
    assert rpc(url, "ping", None, bearer(issuer.token(scope="read", **claims))).status == status


@pytest.mark.parametrize(
    ("kid", "algorithm", "status"),
    [("named", "RS256", 200), ("named", "RS512", 401), ("named", "PS256", 401), ("unnamed", "PS256", 200)],
)
def test_a_key_that_names_its_algorithm_verifies_no_other(url, issuer, kid, algorithm, status):
    signed = token(issuer.keys[kid][0], algorithm, kid, iss=issuer.url, scope="read")

    assert rpc(url, "ping", None, bearer(signed)).status == status
