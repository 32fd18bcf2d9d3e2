"""Refusals that go by the queue's pace, and timeouts that follow a tool's times.

Load makes everything take longer, so only lower bounds on time are asserted.
"""

import time
from collections import Counter

import pytest

from harness import wait_for
from harness.command_line import run_mcpq
from tests.bounds.share_site import LAYOUTS, Site, outcomes, tags

ADAPTIVE = {"timeout": "adaptive", "max_timeout": "5m"}

in_memory = pytest.mark.parametrize("site", ["memory"], indirect=True)
on_redis = pytest.mark.parametrize("site", ["redis"], indirect=True)


@pytest.fixture(params=LAYOUTS)
def site(request, tmp_path):
    with Site(tmp_path, request.param) as site:
        yield site


def flood(site, count, seconds):
    return [site.send("ann", "sleep", seconds=seconds) for _ in range(count)]


def await_verdicts(site, calls):
    """Waits until each call has been accepted or refused."""
    wait_for("every verdict", lambda: sum(it.is_answered() for it in calls) + site.held() >= len(calls))


def test_calls_that_could_not_start_in_time_are_refused_at_once(site):
    # At this pace 100 calls start within the timeout.
    server = site.start({"concurrency": 2, "timeout": "20s"})
    fitting = flood(site, 24, 0.4)
    server.await_started(18)
    fitting += flood(site, 16, 0.4)
    await_verdicts(site, fitting)

    surplus = flood(site, 300, 0.4)
    await_verdicts(site, fitting + surplus)
    light = site.send("bob", "sleep", seconds=0.4)
    await_verdicts(site, [*fitting, *surplus, light])

    # From now on the server keeps up, so a call that was accepted ends well.
    server.open()
    assert set(outcomes(fitting)) == {"ok"}
    assert light.outcome == "ok"
    refused = [it for it in surplus if it.outcome != "ok"]
    assert len(refused) >= 100, Counter(outcomes(surplus))
    assert {(it.outcome, it.may_have_run) for it in refused} == {("overloaded", False)}
    assert not set(tags(refused)) & set(server.started)


@on_redis
def test_a_server_that_had_little_to_do_is_not_taken_for_a_slow_one(site):
    site.start({"concurrency": 1, "timeout": "20s"})
    for _ in range(12):
        assert site.send("ann", "sleep").outcome == "ok"
        time.sleep(0.2)

    assert Counter(outcomes(flood(site, 200, 0.002))) == {"ok": 200}


def timed(site, seconds):
    """The outcome of a call that sleeps, and the time that it took: no less than the worker has seen."""
    begun = time.monotonic()
    outcome = site.send("ann", "sleep", seconds=seconds).outcome
    return outcome, time.monotonic() - begun


def record(site, runs):
    """Makes calls that sleep for these times, and gives the longest that one took."""
    found = [timed(site, seconds) for seconds in runs]
    assert {outcome for outcome, _ in found} == {"ok"}
    return max(took for _, took in found)


@in_memory
def test_after_ten_runs_a_tool_gets_four_times_its_slowest(site):
    site.start(ADAPTIVE | {"min_timeout": "50ms"})
    # The tenth would time out if nine were enough.
    slowest = record(site, [0] * 9 + [0.4])

    outcome, took = timed(site, 6 * slowest + 2)

    assert outcome == "timeout"
    assert took >= 4 * 0.4


@in_memory
def test_a_quick_tool_gets_min_timeout(site):
    site.start(ADAPTIVE | {"min_timeout": "1s"})
    record(site, [0] * 10)

    begun, hung = time.monotonic(), site.send("ann", "sleep", seconds=300)

    assert (hung.outcome, hung.may_have_run) == ("timeout", True)
    assert time.monotonic() - begun >= 1


@in_memory
def test_neither_a_slow_tool_nor_a_new_one_gets_more_than_max_timeout(site):
    site.start(ADAPTIVE | {"min_timeout": "50ms", "max_timeout": "1500ms"})
    # Under load some of these time out, which makes the limit no shorter.
    outcomes(flood(site, 10, 1))

    calls = [site.send("ann", "sleep", seconds=3.9), site.send("ann", "hold")]

    assert outcomes(calls) == ["timeout"] * 2


@on_redis
def test_the_limit_is_each_tools_own_and_counts_from_the_start_of_the_run(site):
    server = site.start(ADAPTIVE | {"min_timeout": "1500ms", "concurrency": 1})
    slowest = record(site, [0] * 10)
    site.await_held(0)
    [unknown] = site.queue("ann")
    server.await_started(11)
    [waiting] = site.queue("ann", tool="sleep")

    time.sleep(max(1.5, 4 * slowest) + 0.5)

    server.open()
    assert outcomes([unknown, waiting]) == ["ok", "ok"]


@in_memory
def test_one_callers_quick_calls_do_not_shorten_the_time_of_another(site):
    site.start(ADAPTIVE | {"min_timeout": "200ms"})
    slower = 4 * record(site, [0] * 10) + 1

    assert site.send("bob", "sleep", seconds=slower).outcome == "ok"


@in_memory
def test_a_tool_that_has_become_slower_recovers(site):
    site.start(ADAPTIVE | {"min_timeout": "200ms"})
    slower = 4 * record(site, [0] * 10) + 1

    found = [timed(site, slower)[0]]
    while found[-1] == "timeout" and len(found) < 8:
        found.append(timed(site, slower)[0])

    assert (found[0], found[-1]) == ("timeout", "ok"), found


@pytest.mark.parametrize(
    ("sound", "fault"),
    [
        ({"min_timeout": "10s", "max_timeout": "10s"}, {"min_timeout": "11s"}),
        ({"min_timeout": "60s"}, {"min_timeout": "61s"}),
        ({"min_timeout": "1s"}, {"timeout": "30s"}),
        ({"max_timeout": "30s"}, {"timeout": "30s"}),
        ({"max_timeout": "30s"}, {"timeout": None}),
    ],
    ids=[
        "min over max",
        "min over the default max",
        "min with a fixed timeout",
        "max with a fixed timeout",
        "max with no timeout",
    ],
)
def test_check_refuses_bounds_that_make_no_sense(cluster, sound, fault):
    def check(settings):
        server = {"command": "cat", "timeout": "adaptive"} | settings
        cluster.configure({"servers": {"s": {name: it for name, it in server.items() if it}}})
        done = run_mcpq("check", "--config", cluster.config)
        return done.returncode, done.stdout + done.stderr

    status, output = check(sound)
    assert status == 0, output
    status, output = check(sound | fault)
    assert status == 2 and any(name in output for name in sound), output
