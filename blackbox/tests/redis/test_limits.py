"""A Redis that is full, that limits its commands, or that is away for long."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import http, rpc, wait_for
from harness.command_line import run_mcpq
from tests.access.support import reason_of
from tests.redis.servers import Store
from tests.redis.service import Service, answer, call, send, text
from tests.redis.test_failover import await_promotion

MIB = 1 << 20


def test_a_question_is_answered_and_a_call_cancelled_in_a_full_redis(store):
    service = Service(store.standalone())
    (one, other), session = service.gateways, service.open_session()
    asking = call(one, "ask", session, kind="elicitation", tag="asking")
    question, accepted = next(asking), {"action": "accept", "content": {"answer": "yes"}}
    running = call(one, "gate", session, file=str(store.cluster.folder / "never"), tag="running")
    next(running)

    store.nodes[0]("CONFIG", "SET", "maxmemory", 1)
    wait_for("the gateway to notice", lambda: http(f"{other.url}/readyz").status == 503)

    assert send(other, session, id=question["id"], result=accepted).status == 202
    assert json.loads(text(answer(asking))) == [accepted]
    send(one, session, method="notifications/cancelled", params={"requestId": "running"})
    service.await_event("cancelled", "running")


@pytest.mark.parametrize("restart", [False, True], ids=["same gateway", "new gateway"])
def test_an_audit_backlog_that_has_filled_redis_is_written_out(store, restart):
    cluster, redis = store.cluster, store.standalone().nodes[0]
    # A folder cannot be appended to.
    (trail := cluster.folder / "audit.jsonl").mkdir()
    servers = {
        "s": {"tools": {"note": {"description": "Takes a note.", "command": ["true"], "stdin": "{text}"}}}
    }
    cluster.configure(
        {"redis": store.settings(), "servers": servers, "audit": {"file": str(trail), "arguments": True}}
    )
    gateway, _ = cluster.node("gateway"), cluster.node("worker")
    cluster.await_servers(gateway, ["s"])

    def note():
        return rpc(
            f"{gateway.url}/mcp", "tools/call", {"name": "s_note", "arguments": {"text": "a" * 30_000}}
        )

    def used():
        return int(redis("INFO", "memory").split("used_memory:")[1].split()[0])

    before = used()
    assert all("result" in note().json() for _ in range(200))
    assert used() > before + 5 * MIB
    redis("CONFIG", "SET", "maxmemory", before + 3 * MIB)
    assert reason_of(note()) == "unavailable"
    wait_for("the gateway to notice", lambda: http(f"{gateway.url}/readyz").status == 503)
    if restart:
        gateway.process.kill()

    trail.rmdir()

    if restart:
        gateway = cluster.node("gateway")
    wait_for("calls to run again", lambda: "result" in note().json())
    # Calls run again as soon as a part of the backlog has made room.
    wait_for("the whole backlog to be written", lambda: trail.read_text().count("a" * 30_000) >= 200)


@pytest.mark.parametrize("setting", ["proto-max-bulk-len", "client-query-buffer-limit"])
def test_a_result_larger_than_redis_takes_at_once_arrives_and_holds_up_no_other(store, setting):
    cluster = store.cluster
    store.standalone().nodes[0]("CONFIG", "SET", setting, MIB)
    tool = {"description": "Counts.", "command": ["seq", "{last}"]}
    cluster.configure(
        {"redis": store.settings(), "servers": {"s": {"tools": {"count": tool}, "timeout": "20s"}}}
    )
    gateway, _ = cluster.node("gateway"), cluster.node("worker")
    cluster.await_servers(gateway, ["s"])

    def count(last):
        return rpc(f"{gateway.url}/mcp", "tools/call", {"name": "s_count", "arguments": {"last": str(last)}})

    with ThreadPoolExecutor(6) as pool:
        large, *others = pool.map(count, [400_000, 3, 80_000, 80_000, 80_000, 3])

    assert text(large.json()).split() == [str(n + 1) for n in range(400_000)]
    assert [text(it.json()).split()[-1] for it in [*others, count(4)]] == ["3", *["80000"] * 3, "3", "4"]


def test_calls_that_end_during_a_failover_at_sentinels_default_pace_are_answered(cluster):
    store = Store(cluster, "redis").sentinel()
    service = Service(store, timeout="2m")
    store.await_sentinels()
    gate, tags = cluster.folder / "gate", [f"call-{n}" for n in range(8)]
    calls = [call(service.gateways[n % 2], "gate", file=str(gate), tag=tag) for n, tag in enumerate(tags)]
    wait_for("the calls to start", lambda: set(tags) <= set(service.tags("start")))
    store.nodes[0].await_replica()

    store.nodes[0].process.kill()
    gate.touch()
    # One gateway is sure to find the new master later than the worker does.
    late = service.gateways[0].process.popen
    late.send_signal(signal.SIGSTOP)
    await_promotion(store)
    assert [text(answer(it)) for it in calls[1::2]] == tags[1::2]
    late.send_signal(signal.SIGCONT)

    assert [text(answer(it)) for it in calls[::2]] == tags[::2]


def check(cluster):
    return run_mcpq("check", "--connect", "--config", str(cluster.config))


def warnings(node):
    return " ".join(http(f"{node.admin}/api/status").json()["warnings"])


@pytest.mark.parametrize("policy", ["volatile-lru", "allkeys-lru", "noeviction"])
def test_a_policy_that_evicts_is_named_by_check_the_log_and_status(store, policy):
    store.standalone().nodes[0]("CONFIG", "SET", "maxmemory", "64mb", "maxmemory-policy", policy)
    store.cluster.configure({"redis": store.settings()})
    gateway, checked = store.cluster.node("gateway"), check(store.cluster)

    said = [f'"{policy}"' in it for it in [checked.stderr, gateway.process.output(), warnings(gateway)]]

    assert said == [policy != "noeviction"] * 3
    assert (checked.returncode, "Redis: ok" in checked.stdout) == (0, True)


def test_check_fails_on_a_redis_that_refuses_the_login(store):
    store.cluster.configure({"redis": {"url": store.standalone().url("wrong-password")}})

    checked = check(store.cluster)

    assert (checked.returncode, "Redis: FAILED" in checked.stdout) == (1, True)
    assert "wrong-password" not in checked.stdout + checked.stderr


@pytest.mark.parametrize("waits", [True, False])
def test_replicas_without_wait_stop_unsafe_calls_with_the_cause_unless_that_is_accepted(cluster, waits):
    store = Store(cluster, "redis").replicated()
    store.nodes[0]("ACL", "SETUSER", "mcpq", "-wait")
    tool = {"description": "Says ran.", "command": ["echo", "ran"]}
    servers = {"s": {"tools": {"write": tool, "read": tool | {"read_only": True}}}}
    cluster.configure({"redis": store.settings() | {"wait_for_replicas": waits}, "servers": servers})
    gateway, _ = cluster.node("gateway"), cluster.node("worker")
    cluster.await_servers(gateway, ["s"])

    read, write = (rpc(f"{gateway.url}/mcp", "tools/call", {"name": it}) for it in ["s_read", "s_write"])

    assert text(read.json()).strip() == "ran"
    if waits:
        assert write.json()["error"]["data"] == {"reason": "unavailable", "may_have_run": False}
    else:
        assert text(write.json()).strip() == "ran"
    checked = check(cluster)
    assert ["wait_for_replicas" in it for it in [write.text, warnings(gateway), checked.stdout]] == [
        waits
    ] * 3
    assert checked.returncode == waits
