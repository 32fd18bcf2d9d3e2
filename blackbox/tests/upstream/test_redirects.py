"""A redirect is followed within the origin, and holds for one request."""

import pytest

from harness import http, wait_for
from tests.access.support import call, reason_of, session, text_of
from tests.upstream.network_fixtures import serve as serve
from tests.upstream.network_fixtures import without_proxies as without_proxies
from tests.upstream.network_servers import EVENT_STREAM, endpoint, last_error, start
from tests.upstream.scripted_server import CALL, Scripted, error_of, new_tag, works

KINDS = ["http", "stateless", "sse"]
STATUSES = [307, 308]
TOKEN = "token-of-the-server"


def detour(seen):
    """Sends a call on `hops` redirects within its path, or on one `to` a URL."""
    arguments, hop = seen.arguments, int(seen.query.get("hop", 0))
    if "to" in arguments:
        return arguments["status"], None, {"Location": arguments["to"]}
    if hop < arguments.get("hops", 0):
        own = f"&session={seen.query['session']}" if "session" in seen.query else ""
        return arguments["status"], None, {"Location": f"{seen.path}?hop={hop + 1}{own}"}


def moved(kind, status, location="/v2/mcp"):
    """A server at `/v2/mcp`, whose configuration names `/mcp`."""

    def intercept(seen):
        if seen.path == "/mcp":
            return status, None, {"Location": location.format(url=server.url)}

    server = Scripted(kind, intercept, "/v2/mcp")
    return server


def stream_detour(seen):
    if seen.method == "GET" and seen.path == "/mcp":
        return 307, None, {"Location": "/events"}
    if seen.method == "GET":
        return 200, b": open\n\n", EVENT_STREAM


@pytest.fixture(scope="module")
def elsewhere(serve):
    """Another origin, which would answer if it were asked."""
    return serve(Scripted("sessionless"))


@pytest.fixture(scope="module")
def servers(serve, elsewhere):
    away = f"{elsewhere.url}/mcp"
    named_away = f"event: endpoint\ndata: {away}\n\n".encode()
    servers = {
        **{f"{kind}-{status}": Scripted(kind, detour) for kind in KINDS for status in STATUSES},
        **{f"moved-{kind}-{status}": moved(kind, status) for kind in KINDS for status in STATUSES},
        "absolute": moved("http", 307, "{url}/v2/mcp"),
        "relative": moved("http", 307, "v2/mcp"),
        "isolated": moved("http", 307),
        "stream": Scripted("http", stream_detour),
        "hops": Scripted("http", detour),
        "leaving": Scripted("http", detour),
        "left-http": moved("http", 307, away),
        "left-sse": moved("sse", 307, away),
        "posts-elsewhere": Scripted(
            "sse", lambda seen: (200, named_away, EVENT_STREAM) if seen.method == "GET" else None
        ),
    }
    return {name: serve(server) for name, server in servers.items()}


@pytest.fixture(scope="module")
def node(shared, servers):
    config = {name: server.config | {"bearer": TOKEN} for name, server in servers.items()}
    config["isolated"] |= {"isolation": "session"}
    config["left-sse"] |= {"type": "sse"}
    config["posts-elsewhere"] |= {"type": "sse"}
    return start(shared, config)


@pytest.mark.parametrize("status", STATUSES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_redirect_of_one_call_holds_for_that_call_alone(node, servers, kind, status):
    url, server = endpoint(node, f"{kind}-{status}"), servers[f"{kind}-{status}"]
    assert text_of(call(url, "write", tag="redirected", hops=1, status=status)) == "redirected"
    assert text_of(call(url, "write", tag="next")) == "next"
    assert text_of(call(url, "write", session(url, {}), tag="another's")) == "another's"
    assert [it.query.get("hop") for it in server.asked(CALL)] == [None, "1", None, None]
    assert server.runs == ["redirected", "next", "another's"]


def test_a_redirected_request_keeps_its_message_session_and_credential(node, servers):
    tag = new_tag()
    assert text_of(call(endpoint(node, "hops"), "write", tag=tag, hops=1, status=307)) == tag
    first, second = servers["hops"].tries(tag)
    assert (second.message, second.session) == (first.message, first.session)
    assert second.headers.get_all("Authorization") == [f"Bearer {TOKEN}"]


def test_a_redirect_of_the_get_stream_does_not_move_calls(node, servers):
    url, server = endpoint(node, "stream"), servers["stream"]
    assert [it.path for it in server.await_asked("GET", 2)] == ["/mcp", "/events"]
    assert works(url)
    assert [it.path for it in server.asked(CALL)] == ["/mcp"]


def test_three_redirects_are_followed_and_a_fourth_is_not(node, servers):
    url, server = endpoint(node, "hops"), servers["hops"]
    assert text_of(call(url, "write", tag="three", hops=3, status=307)) == "three"
    error = error_of(call(url, "write", tag="endless", hops=100, status=307))
    assert (error["data"]["reason"], error["data"]["may_have_run"]) == ("unavailable", False)
    assert len(server.tries("endless")) == 4
    assert works(url)


def test_a_call_is_not_sent_again_after_a_303(node, servers):
    url, tag = endpoint(node, "hops"), new_tag()
    assert reason_of(call(url, "write", tag=tag, hops=1, status=303)) == "outcome_unknown"
    assert len(servers["hops"].tries(tag)) == 1


@pytest.mark.parametrize("status", STATUSES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_server_wholly_behind_a_redirect_works(node, servers, kind, status):
    name = f"moved-{kind}-{status}"
    url = endpoint(node, name)
    assert [text_of(call(url, "write", tag=tag)) for tag in "ab"] == ["a", "b"]
    assert servers[name].runs == ["a", "b"]


@pytest.mark.parametrize("name", ["absolute", "relative"])
def test_a_location_may_be_absolute_or_relative(node, name):
    assert works(endpoint(node, name))


def test_the_stream_and_the_end_of_a_session_follow_the_redirect_too(node, servers):
    url, server = endpoint(node, "isolated"), servers["isolated"]
    own = session(url, {})
    assert works(url, own)
    upstream = server.asked(CALL)[-1].session

    def arrived():
        return {it.method for it in list(server.seen) if (it.path, it.session) == ("/v2/mcp", upstream)}

    wait_for("the stream", lambda: "GET" in arrived())
    http(url, None, own, "DELETE")
    assert wait_for("the end of the session", lambda: "DELETE" in arrived())


@pytest.mark.parametrize("status", [302, *STATUSES])
@pytest.mark.parametrize("scheme", ["http:", ""])
def test_a_call_is_not_followed_to_another_origin(node, elsewhere, scheme, status):
    url = endpoint(node, "leaving")
    error = error_of(call(url, "write", to=f"{scheme}//{elsewhere.authority}/mcp", status=status))
    assert (error["data"]["reason"], error["data"]["may_have_run"]) == ("unavailable", False)
    assert elsewhere.seen == []
    assert works(url)


@pytest.mark.parametrize("name", ["left-http", "left-sse"])
def test_a_server_that_has_moved_to_another_origin_fails_and_says_so(node, elsewhere, name):
    assert "another origin" in last_error(node, name)
    assert elsewhere.seen == []


def test_an_endpoint_event_is_not_followed_to_another_origin(node, elsewhere):
    assert last_error(node, "posts-elsewhere")
    assert elsewhere.seen == []
