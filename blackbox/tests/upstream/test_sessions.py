"""A session that the server forgets is replaced, and a stream that it closes is reopened with restraint."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_for
from tests.access.support import call, reason_of, session, text_of, tools
from tests.upstream.network_fixtures import serve as serve
from tests.upstream.network_fixtures import without_proxies as without_proxies
from tests.upstream.network_servers import EVENT_STREAM, endpoint, start
from tests.upstream.scripted_server import TOOLS, Scripted, error_for, error_of, gaps, new_tag, works

FORGETTING = {
    "bare-400": ("http", 400, None),
    "text-400": ("http", 400, b"Bad Request: No valid session ID provided"),
    "error-400": ("http", 400, error_for({}, -32000, "Bad Request: Server not initialized")),
    "bare-404": ("http", 404, None),
    "error-404": ("http", 404, error_for({}, -32001, "Session not found")),
    "sse-400": ("sse", 400, None),
    "sse-404": ("sse", 404, None),
}
PINGS = {
    "ping-answered": lambda seen: None,
    "ping-unknown": lambda seen: (200, error_for(seen.message, -32601, "Method not found"), {}),
    "ping-unknown-400": lambda seen: (400, error_for(seen.message, -32601, "Method not found"), {}),
    "ping-limited": lambda seen: (429, None, {}),
}
NOTICE = json.dumps({"jsonrpc": "2.0", "method": "notifications/message", "params": {"level": "info"}})
CLOSING = {
    "empty": "",
    "comment": ": hello\n\n",
    "message": f"data: {NOTICE}\n\n",
    "ids-only": "id: 1\ndata:\n\n",
    "retry-only": "retry: 10\n\n",
}
PATIENT = {
    "retry-alone": "retry: 60000\n\n",
    "retry-unended": "retry: 60000\n",
    "retry-with-id": "id: 1\nretry: 60000\ndata:\n\n",
    "retry-then-message": f"retry: 60000\r\n\r\ndata: {NOTICE}\r\n\r\n",
}
SLACK = 0.05
"""Seconds by which two clocks may disagree about a pause."""


def on(method, answer):
    return lambda seen: answer(seen) if seen.method == method else None


def forgetful(kind="http", status=400, body=None):
    server = Scripted(kind)
    server.unknown_session = status, body, {}
    return server


def closing(events):
    """A server whose GET stream ends after these events."""
    return Scripted("http", on("GET", lambda seen: (200, iter([events.encode()]), EVENT_STREAM)))


@pytest.fixture(scope="module")
def servers(serve):
    servers = {
        **{name: forgetful(*how) for name, how in FORGETTING.items()},
        **{name: forgetful() for name in ["crowded", "repeated", "isolated"]},
        **{name: Scripted("http", on("ping", answer)) for name, answer in PINGS.items()},
        **{name: closing(events) for name, events in (CLOSING | PATIENT).items()},
        "sse": Scripted("sse"),
        "sessionless": Scripted("sessionless"),
        "polled": closing("id: 7\nretry: 1000\ndata:\n\n"),
        "polled-hard": closing("id: 7\nretry: 0\ndata:\n\n"),
        "failing": Scripted("http", on("GET", lambda seen: (503, None, {}))),
        "streamless": Scripted(),
    }
    return {name: serve(server) for name, server in servers.items()}


@pytest.fixture(scope="module")
def node(shared, servers):
    config = {name: server.config for name, server in servers.items()}
    return start(shared, config | {"isolated": config["isolated"] | {"isolation": "session"}})


@pytest.fixture(scope="module")
def three_rounds(node, servers):
    """Waits until a stream that names no `retry` has been opened three times."""
    servers["empty"].await_asked("GET", 3)


@pytest.mark.parametrize("name", FORGETTING)
def test_a_call_in_a_forgotten_session_runs_once_in_a_new_one(node, servers, name):
    url, server = endpoint(node, name), servers[name]
    assert text_of(call(url, "write", tag="before")) == "before"
    server.sessions.clear()
    assert [text_of(call(url, "write", tag=tag)) for tag in ["first", "second"]] == ["first", "second"]
    assert server.runs == ["before", "first", "second"]
    assert server.handshakes == 2


def test_calls_that_meet_a_forgotten_session_together_each_run_once_in_one_new_session(node, servers):
    url, server = endpoint(node, "crowded"), servers["crowded"]
    tags = [f"{n:02}" for n in range(12)]
    server.sessions.clear()
    with ThreadPoolExecutor(len(tags)) as pool:
        assert list(pool.map(lambda tag: text_of(call(url, "write", tag=tag)), tags)) == tags
    assert sorted(server.runs) == tags
    assert server.handshakes == 2


def test_a_clients_session_outlives_several_of_the_servers(node, servers):
    url, server = endpoint(node, "repeated"), servers["repeated"]
    own = session(url, {})
    for tag in "abc":
        server.sessions.clear()
        assert text_of(call(url, "write", own, tag=tag)) == tag
    assert server.runs == ["a", "b", "c"]


def test_the_owner_of_a_forgotten_isolated_session_is_told_and_then_starts_afresh(node, servers):
    url, server = endpoint(node, "isolated"), servers["isolated"]
    own = session(url, {})
    assert works(url, own)
    server.sessions.remove(server.tries(server.runs[0])[0].session)
    assert reason_of(call(url, "write", own, tag="lost")) == "state_lost"
    assert works(url, own)
    assert "lost" not in server.runs


@pytest.mark.parametrize("name", [*PINGS, "sse", "sessionless"])
@pytest.mark.parametrize("body", ["", "The amount is missing"], ids=["bare", "text"])
def test_a_400_for_bad_arguments_keeps_the_session(node, servers, name, body):
    url, server, tag = endpoint(node, name), servers[name], new_tag()
    error = error_of(call(url, "read", tag=tag, refuse={"status": 400, "body": body}))
    assert (error["code"], error["data"].get("http_status")) == (-32600, 400)
    assert works(url)
    assert (len(server.tries(tag)), server.handshakes) == (1, 1)


@pytest.mark.parametrize("name", [*CLOSING, "failing"])
def test_a_stream_that_keeps_closing_is_reopened_after_growing_pauses(node, servers, name):
    first, second = gaps(servers[name].await_asked("GET", 3))
    assert first >= 1 - SLACK and second >= 2 - SLACK
    assert works(endpoint(node, name))
    assert servers[name].handshakes == 1


def test_the_lists_are_read_no_more_often_than_the_stream_is_reopened(servers, three_rounds):
    listed = len(servers["empty"].asked("tools/list"))
    assert listed <= len(servers["empty"].asked("GET"))


@pytest.mark.parametrize("name", PATIENT)
def test_a_stream_is_not_reopened_before_its_retry(node, servers, three_rounds, name):
    assert works(endpoint(node, name))
    servers[name].await_asked("GET", 1)
    assert all(gap >= 60 - SLACK for gap in gaps(servers[name].asked("GET")))


def test_a_server_without_a_stream_is_asked_for_it_once(node, servers, three_rounds):
    assert works(endpoint(node, "streamless"))
    assert len(servers["streamless"].await_asked("GET", 1)) == len(servers["streamless"].asked("GET"))


def test_a_stream_with_retry_and_event_ids_is_resumed_without_listing_again(node, servers):
    opened = servers["polled"].await_asked("GET", 4)
    assert [it.headers["Last-Event-ID"] for it in opened] == [None, "7", "7", "7"]
    assert min(gaps(opened)) >= 1 - SLACK
    assert len(servers["polled"].asked("tools/list")) == 1


def test_a_retry_of_zero_does_not_draw_five_requests_a_second(node, servers):
    assert min(gaps(servers["polled-hard"].await_asked("GET", 4))) > 0.25


def test_a_change_while_the_stream_was_closed_is_found(cluster, serve):
    server = serve(closing(""))
    url = endpoint(start(cluster, {"changing": server.config}), "changing")
    grown = {"tools": [*TOOLS, {"name": "added", "inputSchema": {"type": "object"}}]}
    stream = server.intercept
    listing = on(
        "tools/list", lambda seen: (200, {"jsonrpc": "2.0", "id": seen.message["id"], "result": grown}, {})
    )
    server.intercept = lambda seen: stream(seen) or listing(seen)
    assert wait_for("the new tool", lambda: "added" in tools(url))
