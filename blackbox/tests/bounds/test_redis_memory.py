"""As Redis fills, mcpq gives up resuming and caching, then tasks and backlogs, and small calls never."""

import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import http, wait_for
from tests.bounds.bulk_server import UNANSWERED, digest, filler
from tests.bounds.bulk_support import (
    KB,
    MB,
    REFUSED,
    WHOLE,
    Exchange,
    Job,
    Site,
    SseClient,
    ended,
    endpoint,
    open_session,
    run_all,
    tally,
)
from tests.bounds.support import MIB
from tests.tasks.support import Caller, bearer, text

ROOM = 32 * MIB
LARGE = 1200 * KB
"""More than a Redis with `proto-max-bulk-len 1mb` takes at once."""
SEALING_KEY = "a-key-that-seals-0123456789abcdef0123"
# Short of a size class of Redis's allocator, so that each key takes 64 KiB.
FILL = "for n = 1, ARGV[1] do redis.call('SETRANGE', 'ballast:' .. n, 65000, 'x') end return 1"


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


def start(site, room=ROOM, told_by="redis", **settings):
    """mcpq learns how much room there is from Redis's `maxmemory`, or from its own configuration."""
    if told_by == "redis":
        site.start_redis("maxmemory", room, "maxmemory-policy", "noeviction")
    else:
        site.start_redis()
        settings["redis"] = {"max_memory": room}
    site.prepare(**settings)
    site.start()


def memory(site, field="used_memory"):
    return int(re.search(rf"^{field}:(\d+)", site.admin("INFO", "memory"), re.MULTILINE)[1])


def keys(site, kind):
    return site.admin("KEYS", f"mcpq:*:{kind}:*")


def is_cached(site, size=KB):
    job, url = Job(size=size, tool="cached"), endpoint(site.gateway, "other")
    assert [job.run(url, bearer("bob")) for _ in range(2)] == [WHOLE] * 2
    return site.runs([job]) == [1]


def fill(site, share):
    """Another application takes Redis to that share of ROOM, which is over half. The worker then notices."""
    site.admin("EVAL", FILL, 0, int(share * ROOM - memory(site)) >> 16)
    wait_for("the worker to stop caching", lambda: not is_cached(site))


def empty(site):
    site.admin("DEL", *site.admin("KEYS", "ballast:*"))


def start_task(url, job):
    response = job.submit(url)
    assert "taskId" in response.get("result", {}), response
    return response["result"]["taskId"]


def task_outcome(url, job, task):
    state = ended(url, task)
    error = state.get("error", {})
    is_not_kept = re.search("kept|keep", error.get("message", "")) and error["data"]["may_have_run"]
    return "not kept" if is_not_kept else job.outcome(state)


def test_past_half_nothing_is_logged_or_cached_until_there_is_room_again(site):
    start(site)
    session = open_session(site.url)

    def is_logged():
        before = {*keys(site, "log"), *keys(site, "record:stream")}
        assert Job(size=200 * KB, ms=300).run(site.url, session) == WHOLE
        return bool({*keys(site, "log"), *keys(site, "record:stream")} - before)

    wait_for("a call to be logged", is_logged)

    fill(site, 9 / 16)

    wait_for("logging to stop", lambda: not is_logged())
    job = Job(size=200 * KB, tool="task")
    assert task_outcome(site.url, job, start_task(site.url, job)) == WHOLE
    empty(site)
    wait_for("logging and caching to come back", lambda: is_logged() and is_cached(site))


def test_a_stream_that_was_given_an_event_id_is_resumed_without_gaps_just_past_half(site):
    start(site)
    session, job = open_session(site.url), Job(reports=3, gate=site.gate)
    with Exchange(site.url, job.request, session) as exchange:
        resuming = session | {"Last-Event-ID": exchange.field("id")}

    fill(site, 17 / 32)

    site.gate.touch()
    site.await_queued(0)
    with Exchange(site.url, None, resuming) as resumed:
        *reports, answer = resumed.messages()
    assert [it["params"]["progress"] for it in reports] == [0, 1, 2, 3]
    assert job.outcome(answer) == WHOLE


def test_past_eleven_sixteenths_new_tasks_are_refused_and_then_a_second_waiting_call(site):
    start(site, server={"concurrency": 1})
    other, first, second = endpoint(site.gateway, "other"), Job(), Job()

    def is_task_refused():
        job = Job(tool="task")
        response = job.submit(other)
        if "result" in response:
            ended(other, response["result"]["taskId"])
        return job.outcome(response) == REFUSED

    fill(site, 23 / 32)

    wait_for("a new task to be refused", is_task_refused)
    empty(site)
    fill(site, 13 / 16)
    wait_for("the gateway to notice", lambda: Job(sent=3 * MB).run(other) == REFUSED)
    site.occupy(1, "bob")
    waiting = site.send(first.request)
    site.await_queued(2)
    assert second.run(site.url) == REFUSED
    site.gate.touch()
    assert (first.outcome(waiting.answer()), site.runs([first, second])) == (WHOLE, [1, 0])


def test_past_eleven_sixteenths_a_tasks_result_is_not_kept_and_large_calls_still_work(site):
    start(site)
    job = Job(size=200 * KB, tool="task", gate=site.gate)
    task = start_task(site.url, job)

    fill(site, 13 / 16)

    site.gate.touch()
    assert task_outcome(site.url, job, task) == "not kept"
    assert Job(sent=200 * KB, size=200 * KB).run(site.url) == WHOLE


def test_past_seven_eighths_large_calls_are_refused_and_small_ones_work(site):
    start(site)

    fill(site, 29 / 32)

    wait_for("a large call to be refused", lambda: Job(sent=200 * KB).run(site.url) == REFUSED)
    assert Job(sent=KB, size=KB).run(site.url) == WHOLE
    empty(site)
    wait_for("large calls to be taken again", lambda: Job(sent=200 * KB).run(site.url) == WHOLE)


def test_large_results_of_calls_that_could_be_resumed_do_not_fill_redis(site):
    start(site, room=64 * MIB)
    jobs = [Job(size=MB, ms=110) for _ in range(63)]

    assert run_all(jobs, site.url, open_session(site.url), at_once=4) == {WHOLE: len(jobs)}

    site.assert_bob_is_served("bulk")
    site.assert_bob_is_served("other")
    assert memory(site, "used_memory_peak") < 64 * MIB


def test_results_that_come_at_once_are_delivered_though_redis_could_not_hold_them_all(site):
    start(site)
    jobs = [Job(size=MB, ms=110, gate=site.gate) for _ in range(40)]

    with ThreadPoolExecutor(1) as pool:
        outcomes = pool.submit(run_all, jobs, site.url, open_session(site.url))
        site.await_started(jobs)
        site.gate.touch()

    assert outcomes.result() == {WHOLE: len(jobs)}
    site.assert_bob_is_served("other")
    assert memory(site) < ROOM


def test_cached_results_do_not_fill_redis(site):
    start(site, told_by="configuration")
    wait_for("a large result to be cached", lambda: is_cached(site, MB))
    jobs = [Job(size=MB, tool="cached") for _ in range(36)]

    assert run_all(jobs, site.url, at_once=2) == {WHOLE: len(jobs)}

    site.assert_bob_is_served("other")
    assert memory(site, "used_memory_peak") < ROOM


def test_the_results_of_tasks_do_not_fill_redis(site):
    start(site)
    jobs = [Job(size=MB, tool="task", gate=site.gate) for _ in range(36)]
    tasks = [start_task(site.url, job) for job in jobs]
    site.await_started(jobs)

    site.gate.touch()

    site.await_queued(0)
    assert memory(site, "used_memory_peak") < ROOM
    outcomes = {task_outcome(site.url, *it) for it in zip(jobs, tasks, strict=True)}
    assert outcomes == {WHOLE, "not kept"}
    site.assert_bob_is_served("other")


@pytest.mark.parametrize(
    ("count", "size", "told_by"), [(36, MB, "redis"), (850, 40 * KB, "configuration")], ids=["1 MB", "40 KB"]
)
def test_one_callers_waiting_calls_do_not_fill_redis(site, count, size, told_by):
    start(site, told_by=told_by, server={"concurrency": 8, "timeout": "5m"})
    site.occupy(8, "alice")
    jobs = [Job(sent=size) for _ in range(count)]

    exchanges = [site.send(job.request) for job in jobs]

    def undecided():
        return count - sum(it.has_begun() for it in exchanges) - (site.queued() - 8)

    wait_for("each call to be queued or refused", lambda: undecided() == 0, 60)
    assert memory(site, "used_memory_peak") < ROOM
    site.assert_bob_is_served("other")
    site.gate.touch()
    outcomes = tally(jobs, (it.answer() for it in exchanges))
    assert set(outcomes) == {WHOLE, REFUSED}
    assert Counter(site.runs(jobs)) == {1: outcomes[WHOLE], 0: outcomes[REFUSED]}


def await_nothing_large(site, before):
    wait_for("Redis to hold no pieces", lambda: not keys(site, "parcel"), 20)
    wait_for("Redis to have its memory back", lambda: memory(site, "used_memory") < before + 2 * MB, 20)


def test_nothing_large_is_left_of_calls_that_were_answered_refused_or_cancelled(site):
    limit = {"per": "principal", "rate": "1/h", "burst": 1, "tools": ["other_work"]}
    start(site, server={"concurrency": 1, "max_queue": 2, "timeout": "10m"}, rate_limits=[limit])
    before, session = memory(site), open_session(site.url) | {"Accept": "application/json"}

    assert Job(sent=3 * MB, size=3 * MB).run(site.url) == WHOLE
    limited = [Job(sent=3 * MB).run(endpoint(site.gateway, "other")) for _ in range(2)]
    assert limited == [WHOLE, ("rate_limited", False)]
    await_nothing_large(site, before)

    running, cancelled, left = (Job(sent=3 * MB, size=3 * MB, gate=site.gate) for _ in range(3))
    site.send(running.request, session)
    site.await_started([running])
    site.send(cancelled.request, session)
    leaving = site.send(*Caller(site.url).request("tools/call", name="work", arguments=left.arguments))
    site.await_queued(3)
    assert keys(site, "parcel")
    assert Job(sent=3 * MB).run(site.url) == REFUSED
    leaving.close()
    for job in (cancelled, running):
        notice = {"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": job.tag}}
        assert http(site.url, notice, bearer() | session).status == 202
    site.await_queued(0)
    site.gate.touch()

    assert Job().run(site.url) == WHOLE
    await_nothing_large(site, before)


def test_nothing_large_is_left_of_calls_that_timed_out(site):
    start(site, server={"concurrency": 1, "timeout": "2s"})
    before, jobs = memory(site), [Job(sent=MB, size=3 * MB, gate=site.gate) for _ in range(3)]

    assert {reason for reason, _ in run_all(jobs, site.url)} == {"timeout"}

    site.gate.touch()
    await_nothing_large(site, before)


def test_nothing_large_is_left_of_a_result_whose_caller_went_while_it_was_on_its_way(site):
    site.start_redis()
    site.prepare(server={"timeout": "10m"})
    site.start(gateway_link=(link := site.link()))
    before, link.rate = memory(site), MB

    with Exchange(site.url, Job(size=8 * MB).request):
        wait_for("the result to be on its way", lambda: link.carried > MB / 2)

    link.rate = None
    await_nothing_large(site, before)


@pytest.fixture(scope="module", params=["plain", "sealed"])
def pair(request, tmp_path_factory):
    """Two gateways, on a Redis with room that takes no large value in one piece."""
    with Site(tmp_path_factory.mktemp("pair")) as site:
        site.is_sealed = request.param == "sealed"
        site.start_redis("maxmemory", "256mb", "proto-max-bulk-len", "1mb", "rdbcompression", "no")
        site.prepare("events", redis={"encryption_keys": [SEALING_KEY]} if site.is_sealed else {})
        site.start()
        site.other = site.add_gateway()
        yield site


def test_a_large_result_is_resumed_on_another_gateway_even_after_it_was_delivered(pair, tmp_path):
    session, job = open_session(pair.url), Job(size=LARGE, gate=tmp_path / "gate")
    with Exchange(pair.url, job.request, session) as exchange:
        resuming = session | {"Last-Event-ID": exchange.field("id")}

    (tmp_path / "gate").touch()

    for url in (endpoint(pair.other), pair.url):
        with Exchange(url, None, resuming) as resumed:
            assert job.outcome(resumed.answer()) == WHOLE
    assert pair.runs([job]) == [1]


def test_a_large_result_of_a_task_is_read_on_every_gateway_and_is_sealed_if_asked(pair):
    job = Job(sent=LARGE, size=LARGE, tool="task")

    task = start_task(pair.url, job)

    assert [task_outcome(url, job, task) for url in (endpoint(pair.other), pair.url)] == [WHOLE] * 2
    pair.admin("SAVE")
    [snapshot] = pair.folder.glob("redis-*/dump.rdb")
    assert (filler(job.tag, job.size)[MB : MB + 40].encode() in snapshot.read_bytes()) != pair.is_sealed


def reply_to(question, job, size):
    """Checks the question. Gives an answer of that size, and the text of the result that it leads to."""
    asked = question["params"]["messages"][0]["content"]["text"]
    assert digest(asked) == digest(filler(f"question {job.tag}", job.arguments["question_size"]))
    said = filler("answer", size)
    return {"role": "assistant", "model": "m", "content": {"type": "text", "text": said}}, f"{digest(said)} "


def test_a_large_question_in_a_session_gets_a_large_answer_through_another_gateway(pair):
    session, job = open_session(pair.url), Job(question_size=LARGE)

    with Exchange(pair.url, job.request, session) as exchange:
        question = next(exchange.messages())
        assert question.get("method") == "sampling/createMessage", question
        answer, expected = reply_to(question, job, LARGE)
        response = {"jsonrpc": "2.0", "id": question["id"], "result": answer}
        assert http(endpoint(pair.other), response, bearer() | session).status == 202
        assert text(exchange.answer()["result"]) == expected


def call_to_be_asked(url, job, **retry):
    caller = Caller(url, capabilities={"sampling": {}})
    return caller.send("tools/call", name="work", arguments=job.arguments, **retry)


def answer_parked(url, job, asked, size):
    """Gives the response to the retry, and the text that a result must have."""
    [(key, question)] = asked["inputRequests"].items()
    answer, expected = reply_to(question, job, size)
    return call_to_be_asked(
        url, job, requestState=asked["requestState"], inputResponses={key: answer}
    ), expected


def test_a_large_parked_question_gets_a_large_answer_through_another_gateway(pair):
    job = Job(question_size=LARGE)

    asked = call_to_be_asked(pair.url, job)

    assert "inputRequests" in asked.get("result", {}), asked
    response, expected = answer_parked(endpoint(pair.other), job, asked["result"], LARGE)
    assert text(response["result"]) == expected


def test_a_large_post_reaches_an_sse_stream_through_another_gateway(pair):
    job = Job(sent=LARGE, size=LARGE)

    with SseClient(pair.gateway) as client:
        client.post(job.request, pair.other)

        assert job.outcome(client.answer()) == WHOLE


@pytest.mark.parametrize("share", [13 / 16, None], ids=["nearly full", "full"])
@pytest.mark.parametrize("moment", ["before the question", "before the answer"])
def test_a_parked_question_in_a_full_redis_ends_in_a_result_or_a_clear_error(site, moment, share):
    start(site, server={"timeout": "30s"})
    job = Job(question_size=100 * KB, gate=site.gate)

    def fill_if(now):
        if now == moment and share:
            fill(site, share)
        elif now == moment:
            site.admin("CONFIG", "SET", "maxmemory", 1)

    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(call_to_be_asked, site.url, job)
        site.await_started([job])
        fill_if("before the question")
        site.gate.touch()
    response, expected = asking.result(), None
    if "inputRequests" in response.get("result", {}):
        fill_if("before the answer")
        response, expected = answer_parked(site.url, job, response["result"], 100 * KB)

    if "result" in response:
        assert text(response["result"]) in (expected, UNANSWERED)
    else:
        assert job.outcome(response)[0] in ("overloaded", "unavailable", "outcome_unknown"), response
