"""Many small values are bounded and shared out, as a few large ones are."""

import sys
from collections import Counter

import pytest

from harness import free_port, http, rpc, wait_for
from tests.bounds.bulk_support import (
    KB,
    REFUSED,
    WHOLE,
    Job,
    Site,
    ended,
    endpoint,
    open_session,
    run_all,
    tally,
)
from tests.bounds.support import MIB
from tests.bounds.test_redis_memory import memory, start, start_task
from tests.operations.support import samples
from tests.tasks.support import bearer

ROOM = 8 * MIB
LOST = 'mcpq_audit_lost_total{sink="postgres"}'
FILES = """
import json, sys
CAPABILITIES = {"tools": {}, "resources": {"subscribe": True}}
RESULTS = {
    "initialize": {"protocolVersion": "2025-11-25", "capabilities": CAPABILITIES},
    "tools/list": {"tools": [{"name": "find", "inputSchema": {"type": "object"}}]},
    "resources/list": {"resources": []},
    "resources/templates/list": {"resourceTemplates": []},
}
for request in map(json.loads, sys.stdin):
    if "id" in request:
        result = RESULTS.get(request["method"], {})
        print(json.dumps({"jsonrpc": "2.0", "id": request["id"], "result": result}), flush=True)
"""


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


def with_key(caller, job):
    return bearer(caller) | {"Idempotency-Key": job.tag}


def assert_bob_can_use_a_key(site):
    job, url = Job(size=KB), endpoint(site.gateway, "other")
    assert [job.run(url, with_key("bob", job)) for _ in range(2)] == [WHOLE] * 2
    assert site.runs([job]) == [1]
    assert memory(site, "used_memory_peak") < ROOM


def test_one_callers_keys_leave_room_for_those_of_another(site):
    start(site, room=ROOM)
    jobs = (Job(size=800) for _ in range(ROOM // 800))

    outcomes = (job.run(site.url, with_key("alice", job)) for job in jobs)

    assert next((it for it in outcomes if it != WHOLE), None) == REFUSED
    assert_bob_can_use_a_key(site)


def test_one_callers_kept_results_leave_room_for_the_tasks_of_another(site):
    start(site, room=ROOM)
    for job in (Job(size=50 * KB) for _ in range(200)):
        assert job.run(site.url, with_key("bob", job)) in (WHOLE, REFUSED)

    job = Job(size=20 * KB, tool="task")

    assert job.outcome(ended(site.url, start_task(site.url, job))) == WHOLE


def test_records_that_wait_for_an_audit_sink_do_not_fill_redis(site):
    sink = f"postgres://mcpq@127.0.0.1:{free_port()}/absent"
    start(site, room=ROOM, audit={"postgres": sink, "arguments": True})

    outcomes = run_all([Job(sent=60 * KB) for _ in range(200)], site.url, at_once=1)

    assert outcomes == {WHOLE: 200}
    wait_for("records to be counted as lost", lambda: samples(site.gateway.admin).get(LOST))
    assert Job().run(endpoint(site.gateway, "other"), bearer("bob")) == WHOLE
    assert memory(site, "used_memory_peak") < ROOM


def test_subscriptions_do_not_fill_redis(site):
    program = site.folder / "files.py"
    program.write_text(FILES)
    files = {"command": sys.executable, "args": [str(program)], "era": "handshake"}
    start(site, room=ROOM, servers={"files": files})
    site.await_servers(site.gateway, ["files"])
    url = endpoint(site.gateway, "files")
    session = bearer() | open_session(url) | {"Accept": "application/json"}

    replies = (
        rpc(url, "resources/subscribe", {"uri": f"file:///{number}/{'u' * 7000}"}, session).json()
        for number in range(ROOM // 7000)
    )

    assert next(it for it in replies if "error" in it)["error"]["data"]["reason"] == "overloaded"
    assert_bob_can_use_a_key(site)
    assert http(f"{site.gateway.url}/readyz").status == 200


def test_running_calls_do_not_fill_redis(site):
    start(site, room=ROOM, server={"concurrency": 200, "timeout": "5m"})
    jobs, exchanges = [Job(sent=60 * KB, gate=site.gate) for _ in range(160)], []

    for job in jobs:
        exchanges.append(site.send(job.request))
        wait_for(
            "the call to start or be refused",
            lambda job=job: exchanges[-1].has_begun() or any(site.runs([job])),
        )

    assert_bob_can_use_a_key(site)
    site.gate.touch()
    outcomes = tally(jobs, (it.answer() for it in exchanges))
    assert set(outcomes) == {WHOLE, REFUSED}
    assert Counter(site.runs(jobs)) == {1: outcomes[WHOLE], 0: outcomes[REFUSED]}
