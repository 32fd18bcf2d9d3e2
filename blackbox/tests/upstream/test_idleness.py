"""An isolated instance is not idle while it is in use in any way, and it is afterwards."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import http, wait_for
from tests.access.support import Stream, key, keys, message
from tests.upstream.instance_support import (
    ELICITS,
    Session,
    Stateless,
    deploy,
    elicited,
    endpoint,
    messages,
    python_server,
    text,
)
from tests.upstream.state_support import at, is_running, listen, reason, state_server

IDLE = 3
SPELL = 2.5 * IDLE
"""Seconds for which each kind of use goes on."""


def repeat(action):
    deadline = time.monotonic() + SPELL
    while time.monotonic() < deadline:
        action()
        time.sleep(0.3)


def repeating(method, **params):
    return lambda client, gate: repeat(lambda: client.ask(method, **params))


def a_long_call(client, gate):
    with ThreadPoolExecutor() as pool:
        call = pool.submit(client.call, "old_hold", gate=str(gate))
        time.sleep(SPELL)
        gate.touch()
        call.result()


def a_task(client, gate):
    task = client.ask("tools/call", name="old_hold", arguments={"gate": str(gate)}, task={})["task"]
    time.sleep(SPELL)
    gate.touch()
    text(client.ask("tasks/result", taskId=task["taskId"]))


def an_open_question(client, gate):
    with Stream(client.url, client.headers, message("tools/call", {"name": "old_ask"})) as stream:
        heard = messages(stream)
        question = next(heard)
        time.sleep(SPELL)
        http(
            client.url, {"jsonrpc": "2.0", "id": question["id"], "result": elicited(question)}, client.headers
        )
        assert text(next(heard)["result"]) == "accept"


def a_late_retry(tool):
    def use(client, gate):
        asked = client.ask("tools/call", name=tool)
        time.sleep(SPELL)
        text(client.ask("tools/call", **client.retry({"name": tool}, asked)))

    return use


def a_stream(*uris):
    def use(client, gate):
        with listen(client, uris):
            time.sleep(SPELL)

    return use


def a_subscription_after_the_stream_opened(client, gate):
    with listen(client):
        client.ask("resources/subscribe", uri="old://first")
        time.sleep(SPELL)


def elsewhere(client, path):
    """A session of the same principal at another endpoint."""
    headers = {"X-API-Key": client.headers["X-API-Key"]}
    return Session(client.url.replace("/mcp", f"{path}/mcp"), headers=headers)


def pings_to(path):
    return lambda client, gate: repeating("ping")(elsewhere(client, path), gate)


USES = {
    "a long call": (Session, "old", a_long_call),
    "a task": (Session, "old", a_task),
    "an open question": (Session, "old", an_open_question),
    "a parked call": (Stateless, "old", a_late_retry("old_ask")),
    "a retry that is due": (Stateless, "new", a_late_retry("new_ask_by_retry")),
    "pings": (Session, "old", repeating("ping")),
    "pings for a principal": (Session, "new", repeating("ping")),
    "pings to the server's endpoint": (Session, "new", pings_to("/servers/new")),
    "pings to a toolset": (Session, "new", pings_to("/toolsets/new")),
    "lists of tools": (Session, "old", repeating("tools/list")),
    "lists of prompts": (Session, "old", repeating("prompts/list")),
    "stateless lists of resources": (Stateless, "old", repeating("resources/list")),
    "stateless lists of templates": (Stateless, "new", repeating("resources/templates/list")),
    "setting the log level": (Session, "old", repeating("logging/setLevel", level="info")),
    "a subscription": (Session, "old", a_stream("old://first")),
    "a later subscription": (Session, "old", a_subscription_after_the_stream_opened),
    "a stateless subscription": (Stateless, "new", a_stream("new://first")),
}


def an_open_stream(client, has_ended):
    with listen(client):
        wait_for("the instance to end", has_ended)


def a_subscription_to_another_server(client, has_ended):
    with listen(client, ["old://first"]):
        wait_for("the instance to end", has_ended)


def a_subscription_without_a_stream(client, has_ended):
    client.ask("resources/subscribe", uri="new://first")
    wait_for("the instance to end", has_ended)


def ping_until(client, has_ended):
    wait_for("the instance to end", lambda: (client.ask("ping"), time.sleep(0.3)) and has_ended())


def pings_to_an_endpoint_without_the_server(path):
    return lambda client, has_ended: ping_until(elsewhere(client, path), has_ended)


def another_principals_pings(client, has_ended):
    ping_until(Session(client.url, headers=key("stranger")), has_ended)


def a_retry_that_never_comes(client, has_ended):
    assert client.ask("tools/call", name="hasty_ask_by_retry")["resultType"] == "input_required"
    wait_for("the instance to end", has_ended)


DISUSES = {
    "an open stream": (Session, "new", an_open_stream),
    "a subscription to another server": (Session, "new", a_subscription_to_another_server),
    "a subscription without a stream": (Session, "new", a_subscription_without_a_stream),
    "pings to another server": (Session, "new", pings_to_an_endpoint_without_the_server("/servers/old")),
    "pings to a toolset of others": (
        Session,
        "new",
        pings_to_an_endpoint_without_the_server("/toolsets/old"),
    ),
    "another principal's pings": (Session, "new", another_principals_pings),
    "a retry that never comes": (Stateless, "hasty", a_retry_that_never_comes),
}
CASES = USES | DISUSES


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory, shared):
    """The cases take their time side by side. Each gives why the call after its instance's end fails."""
    idle = {"idle_timeout": f"{IDLE}s"}
    servers = {
        "old": state_server("--scheme", "old", isolation="session", era="handshake", tasks=["hold"], **idle),
        "new": state_server("--scheme", "new", isolation="principal", era="stateless", **idle),
        "hasty": state_server("--scheme", "hasty", isolation="principal", era="stateless", **idle)
        | {"timeout": "8s"},
    }
    principals = {case: f"user{n}" for n, case in enumerate(CASES)}
    auth = {"keys": keys(stranger={}, **{name: {} for name in principals.values()})}
    toolsets = {name: {"tools": [f"{name}_*"]} for name in ("old", "new")}
    config = {"servers": servers, "toolsets": toolsets, "auth": auth}
    gateways, _ = deploy(shared, config, workers=2)
    for gateway in gateways:
        client = Stateless(f"{gateway.url}/mcp", headers=key("stranger"))
        wait_for("the resources", lambda it=client: len(it.ask("resources/list")["resources"]) == 3)
    gates = tmp_path_factory.mktemp("gates")

    def run(case):
        era, server, action = CASES[case]
        client = era(f"{gateways[0].url}/mcp", ELICITS, key(principals[case]))
        pid = client.call(f"{server}_pid")

        def has_ended():
            return not is_running(pid)

        if case in USES:
            action(at(gateways[1], client), gates / principals[case])
            assert client.call(f"{server}_pid") == pid
            wait_for("the instance to end", has_ended)
        else:
            action(at(gateways[1], client), has_ended)
        return reason(client.send("tools/call", {"name": f"{server}_pid"}))

    with ThreadPoolExecutor(len(CASES)) as pool:
        yield {case: pool.submit(run, case) for case in CASES}


@pytest.mark.parametrize("case", USES)
def test_an_instance_is_kept_through_a_use_and_goes_idle_afterwards(outcomes, case):
    assert outcomes[case].result() == "state_lost"


@pytest.mark.parametrize("case", DISUSES)
def test_an_instance_goes_idle_in_spite_of_what_is_no_use(outcomes, case):
    assert outcomes[case].result() == "state_lost"


def test_the_rounds_of_an_anonymous_stateless_call_reach_the_instance_that_sealed_its_state(cluster):
    servers = {
        "sdk": python_server() | {"isolation": "session", "era": "stateless"},
        "light": state_server(isolation="session", era="stateless"),
    }
    gateways, _ = deploy(cluster, {"servers": servers}, workers=2)
    client = Stateless(endpoint(gateways[0], "sdk"), ELICITS)
    params = {"name": "ask_twice", "arguments": {"tag": "name"}}
    result = client.ask("tools/call", **params)
    for gateway in reversed(gateways):
        result = at(gateway, client).ask("tools/call", **client.retry(params, result))
    assert text(result) == "elicited elicited name"

    client, params = Stateless(endpoint(gateways[0], "light"), ELICITS), {"name": "ask_by_retry"}
    asked = [client.ask("tools/call", **params) for _ in range(6)]
    pids = {it["requestState"] for it in asked}
    assert len(pids) == 6 and all(map(is_running, pids))
    for it in asked:
        assert text(at(gateways[1], client).ask("tools/call", **client.retry(params, it))) == "ask_by_retry"
    assert wait_for("the instances to end with their calls", lambda: not any(map(is_running, pids)))
