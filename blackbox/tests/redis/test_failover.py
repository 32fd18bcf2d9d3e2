"""The master changes under load. Leaving a `Load` reconciles every answer with the probe's ledger."""

import signal

from harness import http, wait_for
from tests.redis.servers import ADMIN, HOME_KEY, HOST, MASTER
from tests.redis.service import Load, Service, answer, call, text


def await_promotion(store):
    def agreed():
        known = [it("SENTINEL", "GET-MASTER-ADDR-BY-NAME", MASTER) for it in store.sentinels]
        return known == [[HOST, str(store.nodes[1].port)]] * 3

    wait_for("the sentinels to name the replica", agreed, 60)


def move_slot(source, target, others, midway=lambda: None):
    """Moves the slot in use the way redis-cli does. `midway` runs while its keys are on both nodes."""
    slot = source("CLUSTER", "KEYSLOT", HOME_KEY)

    def migrate(keys):
        return keys and source("MIGRATE", HOST, target.port, "", 0, 5000, "AUTH2", *ADMIN, "KEYS", *keys)

    target("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id)
    source("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id)
    migrate(source("KEYS", "mcpq:*:inbox:*"))
    midway()
    wait_for("the slot to empty", lambda: not migrate(source("CLUSTER", "GETKEYSINSLOT", slot, 10)))
    for node in [target, source, *others]:
        node("CLUSTER", "SETSLOT", slot, "NODE", target.id)


def test_sentinel_replaces_a_killed_master(store):
    service = Service(store.sentinel(down_after_ms=1500), workers=2)
    store.await_sentinels()

    with Load(service) as load:
        load.await_successes()
        store.nodes[0].process.kill()
        await_promotion(store)
        load.await_successes()

    assert text(load.answers["slow"]) == "slow"
    service.check_session("after")


def test_sentinel_deposes_a_live_master(store):
    service = Service(store.sentinel(), workers=2)
    store.await_sentinels()

    with Load(service) as load:
        load.await_successes()
        wait_for("a failover to begin", lambda: store.sentinels[1]("SENTINEL", "FAILOVER", MASTER))
        await_promotion(store)
        wait_for("all to leave the old master", lambda: "user=mcpq" not in store.nodes[0]("CLIENT", "LIST"))
        load.await_successes()

    assert text(load.answers["slow"]) == "slow"
    service.check_session("after")


def test_cluster_replaces_a_killed_master(store):
    service = Service(store.sharded(replica=True, node_timeout_ms=2000), workers=2)

    with Load(service) as load:
        load.await_successes()
        store.nodes[0].process.kill()
        wait_for("the replica's promotion", lambda: store.nodes[3].is_master, 60)
        load.await_successes()

    assert text(load.answers["slow"]) == "slow"
    service.check_session("after")


def test_cluster_moves_the_slot_in_use(store):
    service = Service(store.sharded(), workers=2)
    first, second, third = store.nodes

    def await_split():
        for gateway in service.gateways:
            wait_for("the split to show", lambda it=gateway: http(f"{it.url}/readyz").status == 503)

    with Load(service) as load:
        load.await_successes()
        move_slot(first, second, [third])
        load.await_successes()
        move_slot(second, third, [first], midway=await_split)
        load.await_successes()

    assert [node("DBSIZE") > 0 for node in store.nodes] == [False, False, True]
    assert text(load.answers["slow"]) == "slow"
    service.check_session("after")


def test_a_node_that_left_the_cluster_is_not_believed(store):
    *masters, leaver = store.sharded(replica=True).nodes
    store.nodes = [leaver, *masters]
    service = Service(store)

    # As `redis-cli --cluster del-node` does. The node runs on, and knows of no slots.
    for master in masters:
        master("CLUSTER", "FORGET", leaver.id)
    leaver("CLUSTER", "RESET", "SOFT")
    move_slot(masters[0], masters[1], masters[2:])

    for gateway in service.gateways:
        wait_for("a result", lambda it=gateway: "result" in answer(call(it, "sleep", ms=0, tag="after")), 15)


def test_an_unsafe_call_waits_for_the_replica(store):
    master, replica = store.replicated().nodes
    service = Service(store)
    assert text(answer(call(service.gateways[0], "sleep", ms=0, tag="first"))) == "first"

    # The replica has all that came before the worker's read, but not the delivery that ends the read.
    wait_for("the worker to block", lambda: "cmd=xreadgroup" in master("CLIENT", "LIST"))
    master.await_replica()
    replica.process.popen.send_signal(signal.SIGSTOP)
    try:
        assert text(answer(call(service.gateways[0], "sleep", ms=0, tag="second"))) == "second"
    finally:
        replica.process.popen.send_signal(signal.SIGCONT)

    assert "replica is not keeping up" in service.workers[0].process.output()


def test_a_call_that_an_old_snapshot_shows_as_waiting_may_have_run(store):
    node = store.standalone().nodes[0]
    service = Service(store, timeout="6s")
    assert service.workers[0].process.terminate() == 0
    messages = call(service.gateways[0], "gate", file=str(store.cluster.folder / "never"), tag="once")
    wait_for("the call to be queued", lambda: node("XLEN", "mcpq:{0}:queue:probe:0"))
    node("SAVE")

    worker = store.cluster.node("worker")
    service.await_event("start", "once")
    worker.process.kill()
    store.restart(node)

    assert answer(messages)["error"]["data"]["may_have_run"] is True
