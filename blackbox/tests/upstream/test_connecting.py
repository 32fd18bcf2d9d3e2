"""Servers that mislead the detection of their transport, or refuse capabilities that they do not know."""

import pytest

from tests.access.support import Stream, message, session, tools
from tests.upstream.network_fixtures import serve as serve
from tests.upstream.network_fixtures import without_proxies as without_proxies
from tests.upstream.network_servers import EVENT_STREAM, endpoint, last_error, start
from tests.upstream.scripted_server import (
    KNOWN_CAPABILITIES,
    Scripted,
    child,
    error_for,
    unknown_capabilities,
    works,
)

KEYS = ["type", "transport", "transportType"]
MISLEADING = {
    "page": lambda server: (200, b"<html>Welcome</html>", {"Content-Type": "text/html"}),
    "accepted": lambda server: (202, None, {}),
    "forbidden": lambda server: (403, None, {}),
    "broken": lambda server: (500, None, {}),
    "stream": lambda server: (200, server.events(), EVENT_STREAM),
}
"""How an HTTP+SSE server answers a POST to the URL of its stream."""
REFUSALS = {
    "error-400": lambda seen: (400, error_for({}, -32700, "Unrecognized field"), {}),
    "internal": lambda seen: (200, error_for(seen.message, -32603, "Unrecognized field"), {}),
    "bare-400": lambda seen: (400, None, {}),
    "text-422": lambda seen: (422, b"Unrecognized field", {}),
    "text-500": lambda seen: (500, b"Unrecognized field", {}),
}
"""How a server refuses capabilities that it does not know."""
EVERYTHING = {"sampling": {"tools": {}}, "elicitation": {"form": {}, "url": {}}, "roots": {}}


def misleading(answer):
    def intercept(seen):
        return answer(server) if seen.path == "/mcp" and seen.method != "GET" else None

    server = Scripted("sse", intercept)
    return server


def strict(kind, refusal):
    def intercept(seen):
        is_post_to_stream = kind == "sse" and seen.path == "/mcp"
        if seen.method == "initialize" and not is_post_to_stream:
            return refusal(seen) if unknown_capabilities(seen.message, "2025-06-18") else None

    return Scripted(kind, intercept, revision="2025-06-18")


def unwilling(seen):
    if seen.method == "initialize":
        return 200, error_for(seen.message, -32602, "The licence has expired"), {}


def declared(server):
    """The capabilities in the latest `initialize`."""
    return server.asked("initialize")[-1].message["params"]["capabilities"]


@pytest.fixture(scope="module")
def servers(serve):
    servers = {
        **{f"marked-{name}": misleading(answer) for name, answer in MISLEADING.items()},
        **{key.lower(): misleading(MISLEADING["page"]) for key in KEYS},
        **{f"moved-on-{kind}": Scripted(kind) for kind in ["http", "stateless"]},
        **{
            f"{kind}-{it}": Scripted(kind, revision=it)
            for kind in ["http", "sse"]
            for it in KNOWN_CAPABILITIES
        },
        **{name: strict("http", refusal) for name, refusal in REFUSALS.items()},
        "sse-bare-400": strict("sse", REFUSALS["bare-400"]),
        "marked-again": misleading(MISLEADING["page"]),
        "marked-locked": Scripted("sse", lambda seen: (401 if seen.method == "GET" else 405, None, {})),
        "unmarked": Scripted("sse"),
        "isolated": Scripted(revision="2025-06-18"),
        "current": Scripted(),
        "unwilling": Scripted("http", unwilling),
    }
    return {name: serve(server) for name, server in servers.items()}


@pytest.fixture(scope="module")
def node(shared, servers):
    config = {
        name: server.config | ({"type": "sse"} if name.startswith(("marked", "moved-on")) else {})
        for name, server in servers.items()
    }
    for key in KEYS:
        config[key.lower()] |= {key: "sse"}
    config["isolated"] |= {"isolation": "session"}
    config |= {f"stdio-{revision}": child(revision) for revision in KNOWN_CAPABILITIES}
    return start(shared, {name: it | {"startup_timeout": "20s"} for name, it in config.items()})


@pytest.mark.parametrize("name", [*(f"marked-{it}" for it in MISLEADING), *map(str.lower, KEYS)])
def test_a_server_marked_as_sse_gets_no_post_at_the_url_of_its_stream(node, servers, name):
    url = endpoint(node, name)
    assert tools(url) == {"read", "write"} and works(url)
    assert [it.method for it in servers[name].seen if it.path == "/mcp"] == ["GET"]


def test_the_mark_also_holds_for_a_new_session(node, servers):
    url, server = endpoint(node, "marked-again"), servers["marked-again"]
    server.sessions.clear()
    assert works(url)
    assert [it.method for it in server.seen if it.path == "/mcp"] == ["GET", "GET"]


@pytest.mark.parametrize("kind", ["http", "stateless"])
def test_a_server_marked_as_sse_that_has_moved_on_is_still_reached(node, kind):
    assert works(endpoint(node, f"moved-on-{kind}"))


def test_a_marked_server_that_refuses_the_credential_says_so(node):
    assert "401" in last_error(node, "marked-locked")


def test_a_server_without_the_mark_is_detected(node):
    assert works(endpoint(node, "unmarked"))


@pytest.mark.parametrize("revision", KNOWN_CAPABILITIES)
@pytest.mark.parametrize("kind", ["stdio", "http", "sse"])
def test_an_older_server_that_refuses_unknown_capabilities_connects(node, kind, revision):
    assert works(endpoint(node, f"{kind}-{revision}"))


@pytest.mark.parametrize("name", [*REFUSALS, "sse-bare-400"])
def test_it_connects_however_it_words_the_refusal(node, name):
    assert works(endpoint(node, name))


@pytest.mark.parametrize("revision", KNOWN_CAPABILITIES)
def test_it_is_still_told_the_capabilities_that_it_knows(node, servers, revision):
    endpoint(node, f"http-{revision}")
    assert set(declared(servers[f"http-{revision}"])) == KNOWN_CAPABILITIES[revision] - {"experimental"}


def test_an_isolated_instance_of_it_connects_for_a_client_that_declares_everything(node, servers):
    url = endpoint(node, "isolated")
    request = message("tools/call", {"name": "write", "arguments": {"tag": "answered"}})
    with Stream(url, session(url, {}, capabilities=EVERYTHING), request) as stream:
        assert b"answered" in stream.response.read()
    capabilities = declared(servers["isolated"])
    assert (capabilities["sampling"], capabilities["elicitation"]) == ({}, {})


def test_a_current_server_is_told_everything_at_the_first_try(node, servers):
    endpoint(node, "current")
    assert len(servers["current"].asked("initialize")) == 1
    assert set(declared(servers["current"])["elicitation"]) == {"form", "url"}


def test_a_server_that_refuses_every_handshake_fails_with_its_own_words(node):
    assert "The licence has expired" in last_error(node, "unwilling")
