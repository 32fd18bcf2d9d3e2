"""Gateways and workers hold only so many bytes of calls and results, however many are in flight."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import http, wait_for
from tests.bounds.bulk_support import (
    KB,
    MB,
    REFUSED,
    REPLACED,
    WHOLE,
    Job,
    Site,
    SseClient,
    endpoint,
    open_session,
    run_all,
    tally,
)
from tests.bounds.support import MIB, Peak, cpu_seconds
from tests.operations.support import samples
from tests.tasks.support import bearer

LIMITS = {"max_body": "1MiB", "max_result": "1MiB", "max_bytes_in_flight": "4MiB"}
BOUND = 10 * 4 * MIB
"""By default the budget is a twelfth of all the memory that a process may use."""
COUNT, SIZE = 40, MB


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


def start(site, mode, **settings):
    if mode == "redis":
        site.start_redis()
    site.prepare(**settings)
    site.start()
    warm_up(site)


def warm_up(site):
    """Pages in the code that large values take, which would otherwise count as growth."""
    assert Job(sent=100 * KB, size=100 * KB).run(site.url) == WHOLE


def release(site, jobs):
    """Lets the calls end all at once, and waits until the worker has passed on what they gave."""
    site.await_started(jobs)
    site.gate.touch()
    in_use = 'mcpq_slots_in_use{server="bulk"}'
    wait_for("the worker to be idle", lambda: samples(site.worker.admin)[in_use] == 0, 60)


def send_on_one_stream(site, how, jobs, narrow):
    if how == "sse":
        client = site.held.enter_context(SseClient(site.gateway, narrow))
        for job in jobs:
            client.post(job.request)
        return client
    accept = {"Accept": "application/json"} if how == "batch as json" else {}
    return site.send([job.request for job in jobs], open_session(site.url, "2025-03-26") | accept, narrow)


@pytest.mark.parametrize("mode", ["redis", "memory"])
def test_a_caller_who_reads_no_results_is_overloaded_and_others_are_served(site, mode):
    start(site, mode, limits=LIMITS)
    peak, jobs = Peak(site.gateway), [Job(size=SIZE, gate=site.gate) for _ in range(COUNT)]
    unread = [site.send(job.request, narrow=True) for job in jobs]

    release(site, jobs)

    wait_for("every response to begin", lambda: all(it.has_begun() for it in unread), 60)
    assert peak.growth() < BOUND
    late = Job(size=SIZE)
    assert (late.run(site.url), site.runs([late])) == (REFUSED, [0])
    site.assert_bob_is_served("bulk")
    assert set(tally(jobs, (it.answer() for it in unread))) == {WHOLE, REPLACED}
    wait_for("her share to come back", lambda: Job(size=SIZE).run(site.url) == WHOLE)


@pytest.mark.parametrize(
    ("how", "mode"), [("sse", "redis"), ("batch as events", "memory"), ("batch as json", "redis")]
)
def test_results_that_wait_for_one_unread_response_are_bounded_and_each_call_is_answered(site, how, mode):
    start(site, mode, limits=LIMITS)
    peak, jobs = Peak(site.gateway), [Job(size=SIZE, gate=site.gate) for _ in range(COUNT)]
    unread = send_on_one_stream(site, how, jobs, narrow=True)

    release(site, jobs)

    site.assert_bob_is_served("bulk")
    outcomes = tally(jobs, unread.answers())
    assert peak.growth() < BOUND
    assert {WHOLE} <= set(outcomes) <= {WHOLE, ("too_large", True) if how == "batch as json" else REPLACED}


def test_progress_that_many_calls_send_to_an_unread_stream_is_bounded(site):
    start(site, "redis", limits=LIMITS)
    peak = Peak(site.gateway)
    jobs = [Job(gate=site.gate, reports=40, report_size=50 * KB) for _ in range(20)]
    unread = send_on_one_stream(site, "sse", jobs, narrow=True)

    release(site, jobs)

    site.assert_bob_is_served("bulk")
    outcomes = tally(jobs, unread.answers())
    assert peak.growth() < BOUND
    assert set(outcomes) <= {WHOLE, REPLACED}


@pytest.mark.parametrize(
    ("how", "mode"), [("connections", "memory"), ("sse", "memory"), ("batch as events", "redis")]
)
def test_a_caller_who_reads_gets_results_of_many_times_the_budget_whole(site, how, mode):
    start(site, mode, limits=LIMITS)
    peak, jobs = Peak(site.gateway), [Job(size=SIZE, gate=site.gate) for _ in range(COUNT // 2)]

    with ThreadPoolExecutor(1) as pool:
        if how == "connections":
            outcomes = pool.submit(run_all, jobs, site.url)
        else:
            outcomes = pool.submit(tally, jobs, send_on_one_stream(site, how, jobs, narrow=False).answers())
        release(site, jobs)

    assert outcomes.result() == {WHOLE: len(jobs)}
    assert peak.growth() < BOUND


def start_with_a_small_worker(site, kind):
    """Only the worker has the small budget, so that the gateway passes everything on."""
    (own := site.folder / "worker.json").write_text(json.dumps({"limits": LIMITS}))
    site.start_redis()
    site.prepare(kind)
    site.start("--config", own)
    warm_up(site)
    return Peak(site.worker)


@pytest.mark.parametrize("kind", ["json", "stdio"])
def test_a_worker_runs_many_large_calls_within_its_budget(site, kind):
    peak = start_with_a_small_worker(site, kind)
    jobs = [Job(sent=SIZE, gate=site.gate) for _ in range(COUNT)]
    exchanges = [site.send(job.request) for job in jobs]
    site.await_queued(COUNT)

    site.gate.touch()

    assert tally(jobs, (it.answer() for it in exchanges)) == {WHOLE: COUNT}
    assert site.runs(jobs) == [1] * COUNT
    assert peak.growth() < BOUND


@pytest.mark.parametrize("kind", ["json", "events", "stdio", "declared"])
def test_a_worker_passes_on_many_large_results_within_its_budget(site, kind):
    peak = start_with_a_small_worker(site, kind)
    jobs = [Job(size=SIZE, gate=site.gate) for _ in range(COUNT)]

    with ThreadPoolExecutor(1) as pool:
        outcomes = pool.submit(run_all, jobs, site.url)
        release(site, jobs)

    assert outcomes.result() == {WHOLE: COUNT}
    # A stream's length is not known, so each one that is paused has filled its buffers.
    assert peak.growth() < BOUND + (COUNT * 512 * KB if kind == "events" else 0)


@pytest.mark.parametrize("mode", ["redis", "memory"])
@pytest.mark.parametrize("large", ["sent", "size"], ids=["call", "result"])
def test_one_huge_value_is_copied_only_a_few_times(site, large, mode):
    start(site, mode)
    gateway, worker = Peak(site.gateway), Peak(site.worker)

    assert Job(**{large: 30 * MB}).run(site.url) == WHOLE

    assert max(gateway.growth(), worker.growth()) < 5 * 30 * MB


def test_health_is_reported_while_arguments_are_being_checked(site):
    # The pattern's first arm backtracks through every way to split a word, and then its second matches.
    words = {"type": "array", "items": {"type": "string", "pattern": "^(?:(a|aa)+(?=b)\\1|a+)$"}}
    tool = {
        "description": "Takes words.",
        "command": ["true"],
        "stdin": "{words}",
        "arguments": {"words": words},
    }
    site.configure({"servers": {"s": {"tools": {"take": tool}}}})
    node = site.add("run", "--threads", "1")
    site.await_servers(node, ["s"])
    site.url, before = f"{node.url}/tools/s_take/call", cpu_seconds(node)

    checked = site.send({"arguments": {"words": ["a" * 22] * 500}})
    wait_for("the check to be under way", lambda: cpu_seconds(node) > before + 0.3)

    assert [http(f"{it}/healthz").status for it in (node.url, node.admin)] == [200, 200]
    assert not checked.has_begun()


@pytest.mark.parametrize("brackets", [('{"a":', "}"), ("[", "]")], ids=["objects", "lists"])
def test_deep_arguments_of_a_cached_tool_cost_little_more_than_flat_ones(site, brackets):
    start(site, "memory", limits={"max_depth": 512})
    peak, (opening, closing) = Peak(site.gateway), brackets

    def cost(depth):
        nested = json.loads(f'{opening * depth}"{"x" * 500 * KB}"{closing * depth}')
        before = cpu_seconds(site.gateway)
        assert Job(tool="cached", nested=nested).run(site.url) == WHOLE
        return cpu_seconds(site.gateway) - before

    flat, deep = cost(1), cost(400)

    assert peak.growth() < BOUND
    assert deep < 4 * flat + 0.1


def test_a_call_larger_than_a_workers_budget_does_not_keep_out_the_large_call_of_another(tmp_path):
    with Site(tmp_path) as site:
        site.start_redis()
        site.prepare(server={"timeout": "10m"}, limits={"max_bytes_in_flight": "4MiB"})
        site.start()
        huge = Job(sent=5 * MB, gate=site.gate)
        running = site.send(huge.request)
        site.await_started([huge])

        assert Job(sent=200_000).run(endpoint(site.gateway, "other"), bearer("bob")) == WHOLE

        site.gate.touch()
        assert huge.outcome(running.answer()) == WHOLE
