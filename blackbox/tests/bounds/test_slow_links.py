"""Large values travel in pieces and apart from small ones, so a slow link or a strict Redis stops nothing."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import rpc, wait_for
from harness.command_line import run_mcpq
from tests.bounds.bulk_server import filler
from tests.bounds.bulk_support import (
    KB,
    MB,
    WHOLE,
    Job,
    Site,
    endpoint,
    open_session,
    run_all,
    stdio_server,
    tally,
)
from tests.bounds.support import MIB
from tests.tasks.support import bearer

each_leg = pytest.mark.parametrize(
    ("large", "role"),
    [("sent", "gateway"), ("sent", "worker"), ("size", "worker"), ("size", "gateway")],
    ids=["call from the gateway", "call to the worker", "result from the worker", "result to the gateway"],
)


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        site.start_redis()
        yield site


def start(site, link, *roles, **settings):
    """The processes of those roles reach Redis over the link."""
    site.prepare(**settings)
    site.start(**{f"{role}_link": link for role in roles})


@pytest.mark.parametrize(
    ("count", "size", "rate"), [(60, MB, 10 * MB), (200, 60 * KB, MB)], ids=["large", "just under large"]
)
def test_calls_that_were_queued_before_a_worker_on_a_slow_link_started_all_run_once(site, count, size, rate):
    start(site, None)
    assert site.worker.process.terminate() == 0
    jobs, link = [Job(sent=size) for _ in range(count)], site.link()
    exchanges = [site.send(job.request) for job in jobs]
    site.await_queued(count)

    link.rate = rate
    site.add("worker", link=link)

    assert tally(jobs, (it.answer() for it in exchanges)) == {WHOLE: count}
    assert site.runs(jobs) == [1] * count


def test_a_burst_of_large_calls_through_a_gateway_and_a_worker_on_a_slow_link_all_run_once(site):
    start(site, link := site.link(), "gateway", "worker")
    jobs, link.rate = [Job(sent=200 * KB) for _ in range(60)], 4 * MB

    assert run_all(jobs, site.url) == {WHOLE: len(jobs)}
    assert site.runs(jobs) == [1] * len(jobs)


@each_leg
def test_small_calls_overtake_a_huge_value(site, large, role):
    start(site, link := site.link(), role)
    huge, before, link.rate = Job(**{large: 10 * MB}), link.carried, MB
    exchange = site.send(huge.request)
    wait_for("the value to be on its way", lambda: link.carried > before + MB / 2)

    small = [Job().run(endpoint(site.gateway, server)) for server in ("other", "bulk") * 3]

    assert small == [WHOLE] * 6
    assert link.carried - before < 10 * MB
    assert not exchange.has_begun()
    link.rate = None
    assert (huge.outcome(exchange.answer()), site.runs([huge])) == (WHOLE, [1])
    assert link.carried - before < 12 * MB, "the value was sent again from its start"


@each_leg
def test_connections_that_are_cut_in_the_middle_of_a_value_lose_nothing(site, large, role):
    start(site, link := site.link(), role)
    job = Job(**{large: 4 * MB})

    link.cuts = [link.carried + it * MB for it in (1, 2, 3)]

    assert (job.run(site.url), site.runs([job]), link.cuts) == (WHOLE, [1], [])


def test_no_request_of_a_burst_is_too_large_for_a_managed_redis(site):
    limits = [{"per": per, "rate": "1000000/h"} for per in ("global", "principal", "session", "ip")]
    audit = {"file": str(trail := site.folder / "audit.jsonl"), "arguments": True, "results": True}
    start(site, link := site.link(records=True), "gateway", "worker", rate_limits=limits, audit=audit)
    batches = [[Job() for _ in range(1000)] for _ in range(2)]
    batches += [[Job(sent=40 * KB, size=40 * KB) for _ in range(60)], [Job(sent=2 * MB, size=2 * MB)]]
    # Calls pile up while a request is on its way, so that the next one is as large as it can be.
    link.latency = 0.08

    def run(jobs):
        exchange = site.send([job.request for job in jobs], open_session(site.url, "2025-03-26"))
        return tally(jobs, exchange.answers())

    with ThreadPoolExecutor(len(batches)) as pool:
        assert list(pool.map(run, batches)) == [{WHOLE: len(it)} for it in batches]

    link.latency = 0
    wait_for("the audit trail", lambda: trail.read_bytes().count(b"\n") >= sum(map(len, batches)), 60)
    requests = list(link.requests())
    # The command, the script's digest and the number of keys come before the script's own arguments.
    assert max(it.words - 3 for it in requests if it.command == "EVALSHA") <= 3999
    assert max(it.size for it in requests) <= MIB


@pytest.mark.parametrize("setting", ["proto-max-bulk-len", "client-query-buffer-limit"])
def test_values_that_are_larger_than_redis_takes_at_once_pass(site, setting):
    site.admin("CONFIG", "SET", setting, "1mb")
    start(site, None)

    assert [job.run(site.url) for job in (Job(size=5 * MB), Job(sent=5 * MB))] == [WHOLE] * 2


@pytest.mark.parametrize("redis", [{}, {"max_request": "1MiB"}], ids=["by default", "with max_request"])
def test_a_large_catalog_is_published_and_no_request_comes_to_a_mebibyte(site, redis):
    link, wide = site.link(records=True), stdio_server(site.ledger, str(MIB // 2))
    start(site, link, "gateway", "worker", redis=redis, servers={"wide": wide})

    url = endpoint(site.gateway, "wide")
    tools = wait_for("its tools", lambda: rpc(url, "tools/list", None, bearer("alice")).json().get("result"))[
        "tools"
    ]

    assert [it["description"] for it in tools] == [filler("tool", MIB // 2)] * 3
    assert Job(sent=2 * MB, size=2 * MB).run(site.url) == WHOLE
    assert max(it.size for it in link.requests()) < MIB


@pytest.mark.parametrize(("size", "status"), [("1MiB", 0), ("1023KiB", 2)])
def test_max_request_is_at_least_a_mebibyte(cluster, size, status):
    cluster.configure({"redis": {"max_request": size}})

    checked = run_mcpq("check", "--config", str(cluster.config))

    assert checked.returncode == status, checked.stdout + checked.stderr
