"""No call is lost to a change of settings or of a server's version, and no catalog to eviction."""

import pytest

from harness import rpc, wait_for
from tests.access.support import key
from tests.bounds.share_server import Gated
from tests.bounds.share_site import Site, names, outcomes, tags

SAY = {"description": "Says its tag.", "command": ["echo", "{tag}"]}
PROMPT = {"template": "Hello"}


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path, "redis") as site:
        yield site


def assert_each_runs_once(site, calls):
    site.server.open()
    calls = calls + [site.send("bob") for _ in range(4)]
    assert set(outcomes(calls)) == {"ok"}
    assert sorted(site.server.started) == sorted(tags(calls))


@pytest.mark.parametrize(("shards", "fewer"), [(1, 1), (2, 1), (2, 3)])
def test_a_worker_that_starts_with_fewer_partitions_strands_no_call(site, shards, fewer):
    site.start({"partitions": 4}, redis={"shards": shards})
    assert site.worker.process.terminate() == 0
    calls = site.queue("ann", 16)

    site.define(partitions=fewer)
    site.node("worker")

    assert_each_runs_once(site, calls)


@pytest.mark.parametrize("shards", [1, 2])
def test_a_worker_that_reloads_with_fewer_partitions_strands_no_call(site, shards):
    server = site.start({"partitions": 4, "concurrency": 4}, redis={"shards": shards})
    calls = site.queue("ann", 24)
    server.await_started(4)

    site.define(partitions=1, concurrency=4)
    site.worker.process.expect("the configuration was reloaded")
    wait_for("the server's replacement", lambda: len(server.handshakes()) > 1)

    assert_each_runs_once(site, calls)


def roll_out(site, server):
    """Starts a second worker, whose version of the server has a tool and a prompt named `fresh`."""
    # A file of its own, or the first worker would reload it.
    site.config = site.folder / "newer.json"
    site.configure({"servers": {"s": server}})
    site.node("worker")
    site.await_workers(2)
    for kind in ["tools", "prompts"]:
        wait_for(f"the new {kind}", lambda kind=kind: all("fresh" in names(it, kind) for it in site.gateways))


def assert_all_is_served(site):
    for tool in ["fresh", "quick"]:
        assert [site.send("ann", tool).outcome for _ in range(20)] == ["ok"] * 20
    for prompt in ["fresh", "greet"]:
        answers = [rpc(site.url, "prompts/get", {"name": prompt}, key("ann")).json() for _ in range(20)]
        assert [it for it in answers if "result" not in it] == []


def test_what_only_the_newer_version_of_a_remote_server_has_always_works(site):
    site.start()
    newer = site.stack.enter_context(Gated(tools=["fresh"], prompts=["fresh"]))
    newer.open()

    roll_out(site, newer.config)

    assert_all_is_served(site)


def test_what_only_the_newer_worker_declares_always_works(site):
    site.server.config = {"tools": {"quick": SAY}, "prompts": {"greet": PROMPT}}
    site.start()

    roll_out(site, {"tools": {"quick": SAY, "fresh": SAY}, "prompts": {"greet": PROMPT, "fresh": PROMPT}})

    assert_all_is_served(site)


def test_calls_of_a_new_tool_wait_for_the_newer_worker_although_the_older_is_idle(site):
    site.start({"concurrency": 1})
    newer = site.stack.enter_context(Gated(tools=["fresh"], prompts=["fresh"]))
    roll_out(site, newer.config | {"concurrency": 1, "timeout": "5m"})

    calls = site.queue("ann", 6, tool="fresh")

    newer.open()
    assert outcomes(calls) == ["ok"] * 6
    assert sorted(newer.started) == tags(calls)


@pytest.mark.parametrize("survivor", ["worker", "gateway"])
@pytest.mark.parametrize("table", ["definitions", "catalog"])
def test_a_new_gateway_gets_the_tools_after_a_table_was_evicted(site, table, survivor):
    server = site.start()
    for node in [site.gateways[1], site.gateways[0] if survivor == "worker" else site.worker]:
        node.process.kill()

    assert site.tell_redis("del", f"mcpq:{{0}}:table:{table}") == "1"
    site.gateways = [site.node("gateway")]

    wait_for("the new gateway's tools", lambda: names(site.gateway, "tools") == set(server.tools), 20)
    if survivor == "worker":
        assert site.send("ann", "quick").outcome == "ok"
