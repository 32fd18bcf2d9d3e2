"""A remote server's cookies go back to it, within one upstream session."""

import socket
import threading
from urllib.parse import urlsplit

import pytest

from harness import free_port, http, wait_for
from tests.access.support import call, session, text_of
from tests.upstream.network_fixtures import serve as serve
from tests.upstream.network_fixtures import without_proxies as without_proxies
from tests.upstream.network_servers import (
    EVENT_STREAM,
    Server,
    arguments_of,
    endpoint,
    message_of,
    sent,
    start,
)

PAST, FUTURE = "Thu, 01 Jan 1970 00:00:01 GMT", "Fri, 01 Jan 2100 00:00:00 GMT"

STICKY = """
defaults
  mode http
  timeout connect 10s
  timeout client 60s
  timeout server 60s
listen sticky
  bind 127.0.0.1:{port}
  balance roundrobin
  cookie ROUTE insert indirect nocache
  server first {0} cookie first
  server second {1} cookie second
"""


class Baker(Server):
    """Sets the cookies that a call names in `cookies`, or in `redirect` on the way to its answer."""

    def answer(self, request):
        arguments = arguments_of(request)
        if "redirect" in arguments and not request.query:
            return 307, None, {"Location": "/mcp?landed=1", "Set-Cookie": arguments["redirect"]}
        status, body, headers = super().answer(request)
        return status, body, headers | {"Set-Cookie": arguments.get("cookies", [])}


class Greeter(Server):
    """Sets a cookie with the session's id in the handshake, and others on a 202 and on the GET stream."""

    def __init__(self):
        super().__init__()
        self.closed = threading.Event()

    def __exit__(self, *_):
        self.closed.set()
        super().__exit__()

    def answer(self, request):
        if request.method == "GET":
            return 200, self.stream(), EVENT_STREAM | {"Set-Cookie": "stream=1"}
        status, body, headers = super().answer(request)
        if message_of(request).get("method") == "initialize":
            body["result"]["capabilities"]["tools"] = {"listChanged": True}
            headers |= {"Set-Cookie": f"session={headers['Mcp-Session-Id']}; Path=/; HttpOnly"}
        return status, body, headers | ({"Set-Cookie": "accepted=1"} if status == 202 else {})

    def stream(self):
        yield b": open\n\n"
        self.closed.wait()


def pairs(header):
    """In order, and with repeats, so that a stale value beside its successor shows."""
    return sorted(header.split("; ")) if header else []


@pytest.fixture(scope="module")
def greeter(serve):
    return serve(Greeter())


@pytest.fixture(scope="module")
def node(shared, serve, greeter):
    baker = serve(Baker()).config
    isolated = {"isolation": "session"}
    servers = {
        "baker": baker | isolated,
        "configured": baker | isolated | {"headers": {"Cookie": "a=b"}},
        "one": baker,
        "other": baker,
        "greeter": greeter.config,
        "isolated-greeter": greeter.config | isolated,
    }
    return start(shared, servers)


@pytest.fixture
def caller(node):
    """Opens a session. Gives a function that calls in it, and gives the cookies that went with the call."""

    def caller(server="baker"):
        own = session(endpoint(node, server), {})
        return lambda **arguments: pairs(sent(node, server, own, **arguments).get("cookie"))

    return caller


def test_cookies_are_sent_back_without_their_attributes(caller):
    visit = caller()
    assert visit(cookies=["a=1; Path=/; HttpOnly; SameSite=Lax", "b=x/y+z==", 'c="quoted"']) == []
    assert visit() == visit() == ["a=1", "b=x/y+z==", 'c="quoted"']


def test_a_new_value_replaces_the_old(caller):
    visit = caller()
    visit(cookies=["a=1", "b=1"])
    assert visit(cookies=["a=2"]) == ["a=1", "b=1"]
    assert visit() == ["a=2", "b=1"]


@pytest.mark.parametrize(
    "end",
    [
        "Max-Age=0",
        "max-age=-1",
        f"Expires={PAST}",
        "expires=Thu, 01-Jan-1970 00:00:01 GMT",
        f"Max-Age=0; Expires={FUTURE}",
    ],
)
def test_a_cookie_is_removed(caller, end):
    visit = caller()
    visit(cookies=["a=1", "b=1"])
    assert visit(cookies=[f"a=gone; {end}"]) == ["a=1", "b=1"]
    assert visit() == ["b=1"]


@pytest.mark.parametrize("end", ["Max-Age=3600", f"Expires={FUTURE}", f"Max-Age=3600; Expires={PAST}"])
def test_one_that_ends_later_is_kept(caller, end):
    visit = caller()
    visit(cookies=[f"a=1; {end}"])
    assert visit() == ["a=1"]


def test_a_cookie_for_another_path_is_not_sent(caller):
    visit = caller()
    paths = {"root": "/", "own": "/mcp", "other": "/other", "prefix": "/mc", "below": "/mcp/below"}
    visit(cookies=[f"{name}=1; Path={path}" for name, path in paths.items()])
    assert visit() == ["own=1", "root=1"]


def test_a_cookie_from_a_redirect_goes_with_it_and_after_it(caller):
    visit = caller()
    assert visit(redirect=["a=1"]) == visit() == ["a=1"]


def test_a_configured_cookie_is_kept_beside_them(caller):
    visit = caller("configured")
    assert visit(cookies=["c=d"]) == ["a=b"]
    assert visit(cookies=["c=; Max-Age=0"]) == ["a=b", "c=d"]
    assert visit() == ["a=b"]


def test_isolated_sessions_do_not_share_cookies(caller):
    ann, bob = caller(), caller()
    ann(cookies=["who=ann", "hers=1"])
    assert bob(cookies=["who=bob"]) == []
    assert (ann(), bob()) == (["hers=1", "who=ann"], ["who=bob"])


def test_callers_of_one_upstream_session_share_them_but_servers_do_not(caller):
    caller("one")(cookies=["a=1"])
    assert (caller("one")(), caller("other")()) == (["a=1"], [])


def test_cookies_are_taken_from_the_handshake_a_202_and_the_get_stream(node):
    headers = sent(node, "greeter")
    own = f"session={headers['mcp-session-id']}"
    assert {own, "accepted=1"} <= set(pairs(headers.get("cookie")))
    everything = ["accepted=1", own, "stream=1"]
    wait_for("the stream's cookie", lambda: pairs(sent(node, "greeter")["cookie"]) == everything)


def test_they_go_with_every_request_of_the_session_to_its_end(node, greeter):
    url = endpoint(node, "isolated-greeter")
    own = session(url, {})
    upstream = sent(node, "isolated-greeter", own)["mcp-session-id"]

    def requests(method):
        ours = [it for it in greeter.requests if it.headers["Mcp-Session-Id"] == upstream]
        return [it for it in ours if it.method == method]

    wait_for("the GET stream", lambda: requests("GET"))
    http(url, None, own, "DELETE")
    wait_for("the end of the upstream session", lambda: requests("DELETE"))
    for request in requests("POST") + requests("GET") + requests("DELETE"):
        assert f"session={upstream}" in pairs(request.headers["Cookie"]), request


def test_a_balancers_cookie_keeps_a_session_on_its_server(cluster):
    ledgers, port = [cluster.folder / name for name in ["first", "second"]], free_port()
    probes = [cluster.http_server("probe", "--era", "handshake", "--ledger", str(it)) for it in ledgers]
    urls = [urlsplit(probe["url"]) for probe in probes]
    config = cluster.folder / "sticky.cfg"
    config.write_text(STICKY.format(*(url.netloc for url in urls), port=port))
    cluster.spawn("haproxy", ["haproxy", "-db", "-n", "200", "-f", config])
    wait_for("HAProxy", lambda: socket.create_connection(("127.0.0.1", port)).close() or True)
    url = endpoint(start(cluster, {"probe": {"url": f"http://127.0.0.1:{port}{urls[0].path}"}}), "probe")

    for n in range(10):
        assert text_of(call(url, "echo", text=str(n))) == str(n)
    counts = [
        [it.read_text().count(f'"event":"{name}"') for name in ["initialize", "start"]] for it in ledgers
    ]
    assert sorted(counts) == [[0, 0], [1, 10]]
