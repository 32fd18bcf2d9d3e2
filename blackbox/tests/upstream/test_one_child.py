"""A shared stdio server that speaks both eras is one process, whichever era its callers speak."""

import pytest

from clients import Driver, PythonClient, TypeScriptClient
from harness import http, wait_for
from tests.upstream.instance_support import (
    ELICITS,
    HANDSHAKE,
    STATELESS,
    Children,
    Session,
    Stateless,
    deploy,
    endpoint,
    python_server,
    text,
    typescript_server,
)


@pytest.fixture(scope="module")
def children(shared):
    return Children(shared.folder)


@pytest.fixture(scope="module")
def gateways(shared, children):
    servers = {
        "python": python_server(shared.folder / "database"),
        "typescript": typescript_server(),
        "crashing": typescript_server(),
        "stateless": typescript_server() | {"era": "stateless"},
        "handshake": typescript_server() | {"era": "handshake"},
        "only_stateless": typescript_server("--stateless"),
        "both": typescript_server() | {"era": "both"},
        "pooled": typescript_server() | {"pool": 2},
    }
    return deploy(shared, {"servers": children.counted(servers)})[0]


@pytest.fixture(scope="module")
def driver(shared):
    return Driver(shared)


def of_each_era(gateways, server, capabilities=None):
    here, there = (endpoint(gateway, server) for gateway in gateways)
    return Session(here, capabilities), Stateless(there, capabilities)


@pytest.mark.parametrize("server", ["python", "typescript", "stateless", "handshake", "only_stateless"])
def test_official_clients_of_both_eras_count_on_one_counter(gateways, children, driver, server):
    here, there = (endpoint(gateway, server) for gateway in gateways)
    with (
        TypeScriptClient(driver, "client", here, [], HANDSHAKE) as old,
        TypeScriptClient(driver, "client", there, [], STATELESS) as new,
        PythonClient(here, "auto") as negotiating,
    ):
        assert (old.revision, new.revision, negotiating.revision) == (HANDSHAKE, STATELESS, STATELESS)
        counts = [text(client.call("count", {})) for client in (old, new, negotiating, old)]
    assert counts == ["1", "2", "3", "4"]
    assert len(children.started(server)) == 1


def test_the_merged_endpoint_and_plain_http_reach_the_same_child(gateways, children):
    base = gateways[0].url
    pids = [client(f"{base}/mcp").call("typescript_pid") for client in (Session, Stateless)]
    pids.append(http(f"{base}/tools/typescript_pid/call", {"arguments": {}}).json()["result"])
    assert [int(pid) for pid in pids] == children.started("typescript") * 3


def test_no_second_child_competes_for_a_lock(gateways, children):
    pids = [int(client.call("pid")) for client in of_each_era(gateways, "python")]
    assert pids == children.started("python") * 2


def test_the_one_child_asks_questions_of_clients_of_both_eras(gateways, children):
    for client in of_each_era(gateways, "python", ELICITS):
        assert client.call("ask_twice", tag="this") == "elicited elicited this"
    assert len(children.started("python")) == 1


def test_a_child_that_exits_is_replaced_by_one_child(gateways, children):
    old, new = of_each_era(gateways, "crashing")
    assert "error" in old.send("tools/call", {"name": "exit"})
    wait_for("another child", lambda: "result" in new.send("tools/call", {"name": "pid"}))
    assert [client.call("count") for client in (old, new, old)] == ["1", "2", "3"]
    assert len(children.started("crashing")) == 2


def test_era_both_keeps_a_child_for_each_era(gateways, children):
    old, new = of_each_era(gateways, "both")
    assert [client.call("count") for client in (old, new, old, new)] == ["1", "1", "2", "2"]
    assert sorted(int(client.call("pid")) for client in (old, new)) == sorted(children.started("both"))


def test_a_pool_has_as_many_children_as_it_says_and_each_serves_both_eras(gateways, children):
    def reached(client):
        return {int(client.call("pid")) for _ in range(4)}

    for client in of_each_era(gateways, "pooled"):
        wait_for("both children to serve", lambda client=client: len(reached(client)) == 2)
        assert reached(client) == set(children.started("pooled"))
