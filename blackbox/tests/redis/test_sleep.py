"""The readers of empty queues sleep behind one connection and one lease, and no call suffers by it."""

import signal

import pytest

from harness import rpc, wait_for
from tests.redis.service import Service, answer, call, text

QUEUE = "mcpq:{0}:leases:probe:0"


def rows(redis, leases=QUEUE):
    """The holder that each lease names."""
    values = redis("HVALS", leases)
    return [value.split()[-1] for value in values if value.split()[-1].count(".") == 2]


def await_sleep(redis, workers=1):
    wait_for("the readers to sleep", lambda: [it[-1] for it in rows(redis)] == ["z"] * workers)


def echo(gateway, tag):
    return text(answer(call(gateway, "sleep", ms=0, tag=tag)))


def test_idle_servers_share_a_connection_and_each_wakes_for_its_call(store):
    cluster, redis = store.cluster, store.standalone().nodes[0]
    tool = {"description": "Echoes.", "command": ["echo", "--", "{text}"]}
    names = [f"s{number}" for number in range(50)]
    cluster.configure({"redis": store.settings(), "servers": {it: {"tools": {"echo": tool}} for it in names}})
    gateway, _ = cluster.node("gateway"), cluster.node("worker")
    cluster.await_servers(gateway, names)

    def connections():
        return redis("CLIENT", "LIST").count("user=mcpq")

    wait_for("few connections", lambda: connections() < 10)
    for name in names:
        reply = rpc(f"{gateway.url}/mcp", "tools/call", {"name": f"{name}_echo", "arguments": {"text": name}})
        assert text(reply.json()).split()[-1] == name
    wait_for("few connections again", lambda: connections() < 10)


def test_the_slots_of_a_sleeping_worker_count_towards_what_the_queue_takes(store):
    redis = store.standalone().nodes[0]
    service = Service(store, concurrency=8, max_queue=1)
    await_sleep(redis)
    worker = service.workers[0].process.popen

    worker.send_signal(signal.SIGSTOP)
    calls = {tag: call(service.gateways[0], "sleep", ms=0, tag=tag) for tag in "abcdefgh"}
    wait_for("all to be queued", lambda: redis("XLEN", "mcpq:{0}:queue:probe:0") == len(calls))
    worker.send_signal(signal.SIGCONT)

    assert [text(answer(it)) for it in calls.values()] == list(calls)


def test_the_row_of_a_worker_that_died_in_its_sleep_goes_with_its_lease(store):
    redis = store.standalone().nodes[0]
    service = Service(store, workers=2)
    await_sleep(redis, workers=2)

    service.workers[0].process.kill()

    gate = service.cluster.folder / "gate"
    running = call(service.gateways[0], "gate", file=str(gate), tag="after")
    # By itself the row would last for a minute.
    wait_for("one row", lambda: len(rows(redis)) == 1, 30)
    gate.touch()
    assert text(answer(running)) == "after"


@pytest.mark.parametrize(
    "loss", [("FLUSHALL",), ("CLIENT", "KILL", "USER", "mcpq"), ("DEL", QUEUE)], ids=lambda it: it[0]
)
def test_a_sleeping_worker_takes_calls_after_redis_has_lost_something(store, loss):
    redis = store.standalone().nodes[0]
    service = Service(store)
    await_sleep(redis)

    redis(*loss)

    assert echo(service.gateways[0], "after") == "after"
    assert service.tags("start") == ["after"]
