"""Three shards, and a server with three partitions, on a Cluster of three masters."""

from tests.redis.servers import fields
from tests.redis.service import Service, answer, call, text


def calls_queued(node):
    (queue,) = node("KEYS", "mcpq:*:queue:probe:*")
    return fields(node("XINFO", "STREAM", queue))["entries-added"]


def test_calls_and_sessions_spread_over_every_node(store):
    service = Service(store.sharded(), workers=2, shards=3, partitions=3)

    for number, gateway in enumerate(service.gateways * 15):
        assert text(answer(call(gateway, "sleep", ms=0, tag=f"plain-{number}"))) == f"plain-{number}"
    assert [calls_queued(node) for node in store.nodes] == [10, 10, 10]

    # Sessions fall on shards at random, and their calls follow them.
    for number in range(60):
        service.check_session(f"session-{number}")
        if all(calls_queued(node) > 10 for node in store.nodes):
            break
    assert all(calls_queued(node) > 10 for node in store.nodes)
    service.check_rate_limit()
