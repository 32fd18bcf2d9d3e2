"""A slow child is started once, and until it is up its callers are not told that it does not exist."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import http, rpc, wait_for
from tests.access.support import HELLO, Stream, call, message, reason_of, stateless, text_of
from tests.upstream.instance_support import Children, Session, Stateless, deploy, endpoint, typescript_server

HELD = ["held", "renamed"]
"""These do not start until a test lets them."""


def slow(server, seconds, timeout):
    """The server reads nothing for that long. It loads meanwhile, so a busy machine adds little."""
    args = ["-c", f'{{ sleep {seconds}; cat; }} | "$@"', "sh", server["command"], *server["args"]]
    return {"command": "sh", "args": args, "startup_timeout": f"{timeout}s"}


@pytest.fixture(scope="module")
def children(shared):
    children = Children(shared.folder)
    for name in HELD:
        children.gate(name).touch()
    yield children
    for gate in shared.folder.glob("*.gate"):
        gate.unlink()


@pytest.fixture(scope="module")
def gateway(shared, children):
    def probe(era, *quirks):
        return shared.stdio_server("probe", "--era", era, *(f"--quirk={it}" for it in quirks))

    servers = {
        "both_eras": slow(typescript_server(), 5, timeout=12),
        "only_stateless": slow(probe("stateless"), 5, timeout=9),
        "only_handshake": slow(probe("handshake"), 5, timeout=9),
        "two_children": slow(probe("both"), 5, timeout=9) | {"era": "both"},
        "last_quarter": slow(probe("both"), 9.1, timeout=12),
        "last_quarter_stateless": slow(probe("stateless"), 9.1, timeout=12),
        "deaf_to_discover": probe("handshake", "slow-start=2500", "discover-silent"),
        "killed_by_discover": probe("handshake", "slow-start=2500", "discover-exit"),
        "isolated": probe("both", "slow-start=2500") | {"isolation": "session"},
        "held": shared.stdio_server("probe"),
        "renamed": shared.stdio_server("probe") | {"prefix": "other."},
        "quick": typescript_server(),
    }
    config = {"servers": children.counted(servers), "toolsets": {"kit": {"tools": ["held_*", "quick_*"]}}}
    [gateway, _], _ = deploy(shared, config, awaited=["quick"])
    wait_for("the held children", lambda: all(map(children.started, HELD)))
    return gateway


def handshake(method, params=None):
    return message(method, params), {}


def tool(name):
    return {"name": name, "arguments": {"text": "hello"}}


def prompt(name):
    return {"name": name, "arguments": {"name": "you"}}


OWN = "/servers/held"
MCP_REQUESTS = {
    "initialize": (f"{OWN}/mcp", *handshake("initialize", HELLO)),
    "discover": (f"{OWN}/mcp", *stateless("server/discover")),
    **{
        f"{era.__name__} {name}": (path, *era(method, params))
        for era in (handshake, stateless)
        for name, (path, method, params) in {
            "list": (f"{OWN}/mcp", "tools/list", None),
            "call": (f"{OWN}/mcp", "tools/call", tool("echo")),
            "prompt": (f"{OWN}/mcp", "prompts/get", prompt("greet")),
            "read": (f"{OWN}/mcp", "resources/read", {"uri": "probe://note"}),
            "merged call": ("/mcp", "tools/call", tool("held_echo")),
            "merged call with another prefix": ("/mcp", "tools/call", tool("other.echo")),
            "merged prompt": ("/mcp", "prompts/get", prompt("held_greet")),
            "merged read": ("/mcp", "resources/read", {"uri": "held://note"}),
            "toolset call": ("/toolsets/kit/mcp", "tools/call", tool("held_echo")),
        }.items()
    },
    "merged completion": (
        "/mcp",
        *handshake(
            "completion/complete",
            {"ref": {"type": "ref/prompt", "name": "held_greet"}, "argument": {"name": "name", "value": "y"}},
        ),
    ),
}


def plain_calls(base, name):
    arguments = {"text": "hello"}
    return {
        f"{base}/tools/{name}/call": {"arguments": arguments},
        f"{base}/tools/{name}/tasks": {"arguments": arguments},
        f"{base}/mcp/tools/call": message("tools/call", tool(name)),
        f"{base}/api/tools/execute": {"toolName": name, "parameters": arguments},
        f"{base}/": message(name, arguments),
    }


LISTINGS = ["mcp/tools/list", "api/tools/discover", "openai/tools", "anthropic/tools", "sse"]
PLAIN_REQUESTS = {
    **plain_calls("", "held_echo"),
    **plain_calls("/toolsets/kit", "held_echo"),
    **plain_calls(OWN, "echo"),
    **{f"{OWN}/{route}": None for route in LISTINGS},
}


@pytest.mark.parametrize("name", MCP_REQUESTS)
def test_an_mcp_request_for_a_server_that_is_starting_gets_unavailable(gateway, name):
    path, body, headers = MCP_REQUESTS[name]
    reply = http(gateway.url + path, body, headers)
    assert reason_of(reply) == "unavailable", reply.text
    assert reply.json()["error"]["data"]["may_have_run"] is False
    assert reply.status != 404


def test_a_subscription_that_may_be_for_a_server_that_is_starting_gets_unavailable(gateway):
    with Session(f"{gateway.url}/mcp") as session:
        reply = rpc(session.url, "resources/subscribe", {"uri": "held://note"}, session.headers)
    assert reason_of(reply) == "unavailable", reply.text


@pytest.mark.parametrize("path", PLAIN_REQUESTS)
def test_a_plain_request_for_a_server_that_is_starting_gets_503(gateway, path):
    reply = http(gateway.url + path, PLAIN_REQUESTS[path])
    assert (reply.status, reason_of(reply)) == (503, "unavailable"), reply.text


@pytest.mark.parametrize(("base", "name"), [("", "held_echo"), (OWN, "echo")])
def test_a_model_is_told_that_the_server_is_starting(gateway, base, name):
    calls = [{"id": "1", "type": "function", "function": {"name": name, "arguments": '{"text": "hello"}'}}]
    assert "starting" in http(f"{gateway.url}{base}/openai/tool_calls", calls).text


def test_other_servers_are_served_meanwhile(gateway):
    assert text_of(call(f"{gateway.url}/mcp", "quick_pid")).isdigit()


def test_an_endpoint_that_is_not_configured_is_still_unknown(gateway):
    assert rpc(endpoint(gateway, "absent"), "tools/list").status == 404
    assert rpc(f"{gateway.url}/toolsets/absent/mcp", "tools/list").status == 404


# This lets the held servers start, so the tests that need them held come before it.
def test_a_caller_who_keeps_trying_gets_unavailable_and_then_the_result(gateway, children):
    urls = {f"{gateway.url}/mcp": "held_echo", endpoint(gateway, "held"): "echo"}

    def is_served(url):
        reply = call(url, urls[url], text="hello")
        return reason_of(reply) != "unavailable" and text_of(reply) == "hello"

    assert not any(map(is_served, urls))
    for name in HELD:
        children.gate(name).unlink()
    wait_for("the results", lambda: all([is_served(url) for url in urls]))
    assert len(children.started("held")) == 1


def test_a_session_opened_before_any_server_is_up_hears_of_its_tools(cluster):
    children = Children(cluster.folder)
    children.gate("held").touch()
    try:
        servers = children.counted({"held": cluster.stdio_server("probe")})
        [gateway, _], _ = deploy(cluster, {"servers": servers}, awaited=[])
        wait_for("the child", lambda: children.started("held"))
        session = Session(f"{gateway.url}/mcp")
        assert session.ask("tools/list")["tools"] == []
        assert reason_of(call(session.url, "held_count", session.headers)) == "unavailable"
        with Stream(session.url, session.headers) as stream:
            children.gate("held").unlink()
            stream.until("notifications/tools/list_changed")
        assert session.call("held_count") == "1"
    finally:
        children.gate("held").unlink(missing_ok=True)


def test_an_unlisted_uri_does_not_go_to_the_only_server_that_is_up_while_another_starts(cluster):
    children = Children(cluster.folder)
    children.gate("held").touch()
    try:
        servers = children.counted({name: cluster.stdio_server("probe") for name in ["held", "up"]})
        [gateway, _], _ = deploy(cluster, {"servers": servers}, awaited=["up"])
        wait_for("the child", lambda: children.started("held"))

        def read(uri):
            return rpc(f"{gateway.url}/mcp", "resources/read", {"uri": uri})

        assert reason_of(read("held://note")) == "unavailable"
        assert "result" in read("probe://note").json()
    finally:
        children.gate("held").unlink(missing_ok=True)


def test_a_call_waits_for_a_child_that_is_starting_again(gateway, children):
    url = endpoint(gateway, "quick")
    children.gate("quick").touch()
    assert "error" in call(url, "exit").json()
    wait_for("the next child", lambda: len(children.started("quick")) == 2)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(call, url, "pid")
        listed = rpc(url, "tools/list")
        children.gate("quick").unlink()
        assert [int(text_of(waiting.result()))] == children.started("quick")[1:]
    assert "pid" in [it["name"] for it in listed.json()["result"]["tools"]]


def await_start(gateway, server):
    url = endpoint(gateway, server)
    wait_for(f"{server} to start", lambda: "result" in rpc(url, "tools/list").json(), 20)
    return url


def test_a_slow_isolated_child_is_started_once_for_its_caller(gateway, children):
    with Session(await_start(gateway, "isolated")) as session:
        before = len(children.started("isolated"))
        assert session.call("count") == "1"
        assert len(children.started("isolated")) == before + 1


@pytest.mark.parametrize(
    "server",
    [
        "both_eras",
        "only_stateless",
        "only_handshake",
        "deaf_to_discover",
        "killed_by_discover",
        "last_quarter",
        "last_quarter_stateless",
    ],
)
def test_a_slow_child_is_started_once_and_meets_a_timeout_a_little_longer(gateway, children, server):
    url = await_start(gateway, server)
    assert [client(url).call("count") for client in (Session, Stateless)] == ["1", "2"]
    assert len(children.started(server)) == 1


def test_era_both_starts_its_two_slow_children_side_by_side(gateway, children):
    url = await_start(gateway, "two_children")
    assert [client(url).call("count") for client in (Session, Stateless)] == ["1", "1"]
    assert len(children.started("two_children")) == 2


def test_once_all_have_started_an_unknown_tool_is_unknown(gateway, children, shared):
    for name in HELD:
        children.gate(name).unlink(missing_ok=True)
    for starts in shared.folder.glob("*.starts"):
        await_start(gateway, starts.stem)
    assert http(f"{gateway.url}/tools/held_absent/call", {"arguments": {}}).status == 404
