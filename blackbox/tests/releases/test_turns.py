"""Calls of several callers that wait for a slot are each answered once, whichever builds they meet."""

import itertools

import pytest

from harness import wait_for
from tests.bounds.share_server import Gated
from tests.bounds.share_site import Call, endpoint, outcomes, queue_of, tags
from tests.releases.builds import NEW
from tests.tasks.support import bearer

# The gateways' builds, and the workers'.
PAIRINGS = {
    "old gateway, new worker": ("old", "new"),
    "new gateway, old worker": ("new", "old"),
    "all four": ("old new", "old new"),
}


@pytest.fixture
def server():
    with Gated() as server:
        yield server


def contend(fleet, server):
    """A heavy caller and a light one want each worker's one slot, and slots have changed hands."""
    gateways, calls = itertools.cycle(fleet.gateways), []

    def are_queued():
        return sum(queue_of(fleet.gateways[-1])) == len(calls)

    for who, count in [("alice", 12), ("bob", 4)]:
        calls += [Call(endpoint(next(gateways)), bearer(who), "hold", f"{who}-{it}") for it in range(count)]
        wait_for("the calls to be queued", are_queued)
    server.await_started(len(fleet.workers))
    for _ in range(3):
        server.step()
    wait_for("three answers", lambda: sum(it.is_answered() for it in calls) == 3)
    return calls


@pytest.mark.parametrize("pairing", PAIRINGS)
def test_every_waiting_call_runs_once_among_processes_of_both_builds(deployment, old, server, pairing):
    builds = {"old": old, "new": NEW}
    gateways, workers = ([builds[it] for it in names.split()] for names in PAIRINGS[pairing])
    deployment.prepare({"s": server.config | {"concurrency": 1}})
    for build in workers:
        deployment.add_worker(build)
    for build in gateways:
        deployment.add_gateway(build)
    calls = contend(deployment, server)

    server.open()

    assert set(outcomes(calls)) == {"ok"}
    assert sorted(server.started) == sorted(tags(calls))


def test_a_worker_of_the_other_build_runs_the_calls_that_were_left_waiting(move, server):
    move.prepare({"s": server.config | {"concurrency": 1}})
    move.add_worker(move.before)
    move.add_gateway(move.before)
    move.add_gateway(move.after)
    calls = contend(move, server)
    [running] = server.running

    move.stop(move.workers)
    server.open()
    move.add_worker(move.after)

    assert {it.tag: it.outcome for it in calls if it.outcome != "ok"} == {running: "outcome_unknown"}
    assert sorted(server.started) == sorted(tags(calls))
