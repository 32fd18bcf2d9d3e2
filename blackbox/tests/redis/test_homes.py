"""A caller has one isolated instance, whatever has become of the record of its home."""

import signal
from pathlib import Path

import pytest

from harness import rpc, wait_for
from tests.guards.owner_support import Puppet
from tests.redis.service import text


@pytest.fixture
def site(cluster, store):
    redis = store.standalone().nodes[0]
    server = Puppet(cluster.folder).config | {"isolation": "principal"}
    cluster.configure({"redis": store.settings(), "servers": {"s": server}})
    gateway, workers = cluster.node("gateway"), [cluster.node("worker") for _ in range(2)]
    cluster.await_servers(gateway, ["s"], workers=2)
    return redis, workers, lambda: rpc(f"{gateway.url}/mcp", "tools/call", {"name": "s_pid"}).json()


def parent_of(pid):
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])


def test_a_worker_that_was_frozen_gives_up_an_instance_that_has_been_replaced(site):
    _, workers, ask = site
    old = text(ask())
    [home] = [it.process.popen for it in workers if it.process.popen.pid == parent_of(old)]

    home.send_signal(signal.SIGSTOP)
    new = text(wait_for("a new instance", lambda: reply if "result" in (reply := ask()) else None, 60))
    home.send_signal(signal.SIGCONT)

    def has_ended():
        assert text(ask()) == new
        return not Path(f"/proc/{old}").exists()

    wait_for("the old instance to end", has_ended)
    assert {text(ask()) for _ in range(8)} == {new}


def test_the_record_of_a_home_comes_back_after_redis_has_lost_it(site):
    redis, _, ask = site
    first = text(ask())

    redis("FLUSHALL")

    # Its regular renewal would take 30 s.
    wait_for("the record", lambda: redis("KEYS", "*record:home:*"), 25)
    assert {text(ask()) for _ in range(8)} == {first}
