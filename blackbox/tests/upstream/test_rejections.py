"""What a caller gets when a remote server says no, and what that does to the breaker."""

import base64
import json
import time
from email.utils import formatdate

import pytest

from tests.access.support import call, reason_of, text_of
from tests.upstream.network_fixtures import serve as serve
from tests.upstream.network_fixtures import without_proxies as without_proxies
from tests.upstream.network_servers import endpoint, start
from tests.upstream.scripted_server import Scripted, error_of, gaps, new_tag, works

KINDS = ["http", "stateless", "sse"]
ABOUT_THE_REQUEST = {400: None, 403: "denied", 413: "too_large", 422: None, 429: "rate_limited"}
ABOUT_THE_SERVER = {
    **dict.fromkeys([401, 404, 405, 407, 408, 410], "unavailable"),
    **dict.fromkeys([500, 502, 503, 504], "outcome_unknown"),
}
OWN_ERROR = {"code": -32050, "message": "No such invoice", "data": {"invoice": 7}}
SECRET = "c0nfidential/v4lue"
BASIC = base64.b64encode(f"ann:{SECRET}".encode()).decode()
URL_KEY = "k3y-in-the-url"
SLACK = 0.05
"""Seconds by which two clocks may disagree about a pause."""


def error_body(id="<id>"):
    return f'{{"jsonrpc": "2.0", "id": {id}, "error": {json.dumps(OWN_ERROR)}}}'


def busy_at_first(method, status=429):
    """Answers the first request with that method with `Retry-After: 2`."""
    refusals = [(status, None, {"Retry-After": "2"})]
    return lambda seen: refusals.pop() if seen.method == method and refusals else None


@pytest.fixture(scope="module")
def servers(serve):
    servers = {kind: Scripted(kind) for kind in [*KINDS, "sessionless"]} | {
        "keyed": Scripted(path=f"/{URL_KEY}/mcp"),
        "busy-initialize": Scripted("http", busy_at_first("initialize")),
        "down-initialize": Scripted("http", busy_at_first("initialize", 503)),
        "busy-list": Scripted("http", busy_at_first("tools/list")),
        "busy-stream": Scripted("http", busy_at_first("GET")),
        "busy-sse": Scripted("sse", busy_at_first("GET")),
        "busy-marked-sse": Scripted("sse", busy_at_first("GET")),
    }
    return {name: serve(server) for name, server in servers.items()}


@pytest.fixture(scope="module")
def node(shared, servers):
    tolerant = {"breaker": {"failures": 1000}}
    config = {name: server.config | tolerant for name, server in servers.items()}
    config["busy-marked-sse"] |= {"type": "sse"}
    config["keyed"] |= {"url": f"{servers['keyed'].url}/{URL_KEY}/mcp"}

    plain, authority = config["sessionless"], servers["sessionless"].authority
    fragile = plain | {"retries": 0, "breaker": {"failures": 2, "cooldown": "10m"}}
    config |= {f"fragile-{status}": fragile for status in ABOUT_THE_SERVER}
    for kind in KINDS:
        config[f"guarded-{kind}"] = servers[kind].config | {"retries": 0, "breaker": {"cooldown": "10m"}}
    config |= {
        "answering": fragile,
        "forwarding": fragile | {"forward_headers": ["X-Key"]},
        "hurried": plain | {"timeout": "4s"},
        "bearer": plain | {"bearer": SECRET},
        "header": plain | {"headers": {"X-Api-Key": SECRET}},
        "basic": plain | {"basic": {"username": "ann", "password": SECRET}},
        "userinfo": plain | {"url": f"http://ann:{SECRET.replace('/', '%2F')}@{authority}/mcp"},
        "query": plain | {"url": f"{plain['url']}?key={URL_KEY}"},
        "query-sse": config["sse"] | {"url": f"{config['sse']['url']}?key={URL_KEY}"},
    }
    return start(shared, config)


@pytest.fixture
def refused(node):
    """Makes a call that the server refuses."""

    def refused(server, status, tool="write", tag=None, **refuse):
        return call(endpoint(node, server), tool, tag=tag or new_tag(), refuse={"status": status, **refuse})

    return refused


@pytest.mark.parametrize("status", ABOUT_THE_REQUEST)
@pytest.mark.parametrize("kind", KINDS)
def test_a_refusal_of_one_request_gives_its_cause(refused, kind, status):
    error = error_of(refused(f"guarded-{kind}", status, body="Not for this invoice"))
    assert str(status) in error["message"] and "Not for this invoice" in error["message"]
    assert (error["data"].get("reason"), error["data"]["may_have_run"]) == (ABOUT_THE_REQUEST[status], False)
    if not ABOUT_THE_REQUEST[status]:
        assert (error["code"], error["data"]["http_status"]) == (-32600, status)


@pytest.mark.parametrize("status", ABOUT_THE_REQUEST)
@pytest.mark.parametrize("kind", ["http", "sse"])
def test_a_dozen_of_them_leave_the_breaker_closed(node, servers, kind, status):
    url, tag = endpoint(node, f"guarded-{kind}"), new_tag()
    for _ in range(12):
        call(url, "write", tag=tag, refuse={"status": status})
    assert len(servers[kind].tries(tag)) == 12
    assert works(url)


@pytest.mark.parametrize("status", [400, 401, 403, 413])
def test_a_request_that_would_be_refused_again_is_sent_once(refused, servers, status):
    tag = new_tag()
    assert error_of(refused("http", status, "read", tag))
    assert len(servers["http"].tries(tag)) == 1


@pytest.mark.parametrize("status", ABOUT_THE_SERVER)
def test_a_failure_of_the_server_gives_its_status_and_opens_the_breaker(node, refused, servers, status):
    name, reason = f"fragile-{status}", ABOUT_THE_SERVER[status]
    for _ in range(2):
        error = error_of(refused(name, status, body="Traceback of the server"))
        assert (error["data"]["reason"], error["data"]["may_have_run"]) == (reason, status >= 500)
        assert str(status) in error["message"] and "Traceback" not in error["message"]
    tag = new_tag()
    assert reason_of(call(f"{node.url}/servers/{name}/mcp", "write", tag=tag)) == "unavailable"
    assert servers["sessionless"].tries(tag) == []


def test_a_401_for_a_callers_own_credential_is_denied_and_leaves_the_breaker_closed(node):
    url, key = endpoint(node, "forwarding"), {"X-Key": "the-callers"}
    replies = [call(url, "write", key, tag=new_tag(), refuse={"status": 401}) for _ in range(3)]
    assert list(map(reason_of, replies)) == ["denied"] * 3
    assert works(url, key)


def test_after_a_5xx_only_a_retry_safe_call_is_sent_again(refused, servers):
    safe, unsafe = new_tag(), new_tag()
    assert text_of(refused("http", 502, "read", safe, times=1)) == safe
    assert reason_of(refused("http", 502, "write", unsafe, times=1)) == "outcome_unknown"
    assert [len(servers["http"].tries(tag)) for tag in [safe, unsafe]] == [2, 1]


@pytest.mark.parametrize("status", [400, 404, 413, 429, 500, 503])
def test_the_servers_own_error_passes_whatever_the_status(node, refused, status):
    assert [error_of(refused("answering", status, body=error_body())) for _ in range(3)] == [OWN_ERROR] * 3
    assert works(endpoint(node, "answering"))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("id", ["<id>", "null"])
def test_the_servers_own_error_passes_with_a_400_even_without_an_id(refused, kind, id):
    assert error_of(refused(kind, 400, body=error_body(id))) == OWN_ERROR


@pytest.mark.parametrize(("status", "reason"), [(401, "unavailable"), (403, "denied")])
def test_a_401_or_403_outweighs_the_servers_own_error(refused, status, reason):
    assert reason_of(refused("http", status, body=error_body())) == reason


def test_the_cause_is_cut_to_300_characters(refused):
    assert error_of(refused("http", 400, body="é" * 5000))["message"].count("é") == 300


@pytest.mark.parametrize("page", ["<!DOCTYPE html><p>Blocked", "\n<html>Blocked", "\ufeff<html>Blocked"])
def test_a_web_page_is_left_out_of_the_message(refused, page):
    message = error_of(refused("http", 403, body=page, headers={"Content-Type": "text/html"}))["message"]
    assert "403" in message and "Blocked" not in message


@pytest.mark.parametrize("server", ["bearer", "header", "basic", "userinfo", "query", "keyed"])
@pytest.mark.parametrize(
    "body",
    ["Refused <url> <key>", error_body().replace("No such invoice", "Refused <url> <key>")],
    ids=["text", "error"],
)
def test_credentials_that_the_server_repeats_are_hidden(node, refused, server, body):
    reply = refused(server, 400, body=body)
    assert "Refused" in error_of(reply)["message"] and "[secret]" in reply.text
    for secret in [SECRET, BASIC, URL_KEY]:
        assert secret not in reply.text + node.process.output()


@pytest.mark.parametrize(
    ("server", "body"),
    [
        pytest.param("bearer", "Refused " + "." * 280 + SECRET, id="where the cause is cut"),
        pytest.param(
            "bearer",
            json.dumps({"error": {"message": f"Refused {SECRET}"}}).replace("/", r"\/"),
            id="escaped in JSON",
        ),
        pytest.param("basic", f"Refused ann with {SECRET}", id="a decoded password"),
        pytest.param("userinfo", f"Refused ann with {SECRET}", id="a decoded password from the URL"),
        pytest.param("query-sse", f"Refused {URL_KEY}", id="a key from the URL of an event stream"),
    ],
)
def test_a_credential_is_hidden_however_it_is_repeated(refused, server, body):
    message = error_of(refused(server, 403, body=body))["message"]
    assert "Refused" in message
    assert SECRET[:10] not in message and URL_KEY not in message


def test_a_429_is_tried_again_for_any_tool_until_the_retries_are_used_up(refused, servers):
    passing, lasting = new_tag(), new_tag()
    assert text_of(refused("http", 429, tag=passing, times=2)) == passing
    assert servers["http"].runs.count(passing) == 1
    assert reason_of(refused("http", 429, tag=lasting)) == "rate_limited"
    assert len(servers["http"].tries(lasting)) == 3


@pytest.mark.parametrize(("kind", "status", "tool"), [("sse", 429, "write"), ("http", 503, "read")])
def test_a_call_waits_for_retry_after_in_seconds(refused, servers, kind, status, tool):
    tag = new_tag()
    assert text_of(refused(kind, status, tool, tag, times=1, headers={"Retry-After": "1"})) == tag
    [gap] = gaps(servers[kind].tries(tag))
    assert gap >= 1 - SLACK


def test_a_call_waits_for_retry_after_as_a_date(refused, servers):
    tag, due = new_tag(), int(time.time()) + 2
    headers = {"Retry-After": formatdate(due, usegmt=True)}
    assert text_of(refused("http", 429, tag=tag, times=1, headers=headers)) == tag
    retried = time.time() - (time.monotonic() - servers["http"].tries(tag)[1].at)
    assert retried >= due - SLACK


@pytest.mark.parametrize("value", ["0", "-5", "soon", "NaN", "", "Thu, 01 Jan 1970 00:00:01 GMT"])
def test_a_retry_after_that_is_past_or_senseless_does_not_hold_a_call_up(refused, value):
    tag = new_tag()
    assert text_of(refused("http", 429, tag=tag, times=1, headers={"Retry-After": value})) == tag


@pytest.mark.parametrize("form", ["seconds", "date"])
def test_a_long_wait_is_passed_on_to_the_caller(node, refused, servers, form):
    tag = new_tag()
    value = "600" if form == "seconds" else formatdate(time.time() + 600, usegmt=True)
    reply = refused("http", 429, tag=tag, headers={"Retry-After": value})
    assert (reply.status, reason_of(reply)) == (429, "rate_limited")
    assert 500_000 < error_of(reply)["data"]["retry_after_ms"] <= 600_000
    assert 500 < int(reply.headers["Retry-After"]) <= 600
    assert len(servers["http"].tries(tag)) == 1
    assert works(endpoint(node, "http"))


def test_a_wait_past_the_deadline_is_passed_on_to_the_caller(refused):
    data = error_of(refused("hurried", 429, headers={"Retry-After": "4"}))["data"]
    assert (data["reason"], data.get("retry_after_ms")) == ("rate_limited", 4000)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("busy-initialize", "initialize"),
        ("down-initialize", "initialize"),
        ("busy-list", "tools/list"),
        ("busy-stream", "GET"),
        ("busy-sse", "GET"),
        ("busy-marked-sse", "GET"),
    ],
)
def test_starting_listing_and_opening_a_stream_wait_for_retry_after(node, shared, servers, name, method):
    [gap] = gaps(servers[name].await_asked(method, 2))
    assert gap >= 2 - SLACK
    shared.await_servers(node, [name])
    assert works(endpoint(node, name))
