"""Slots, the queue and other limited places are shared out between callers."""

import json
import time
from functools import partial

import pytest

from harness import http, rpc, wait_for
from tests.access.support import EVENTS, HELLO, Stream, call, key, keys, reason_of, session, stateless
from tests.bounds.share_site import (
    AUTH,
    LAYOUTS,
    OTHERS,
    Call,
    Site,
    credential,
    endpoint,
    outcomes,
    queue_of,
    tags,
)
from tests.consent.support import admin
from tests.operations.support import samples

YES = {"action": "accept", "content": {"approve": True}}
# So that a read times out if no question comes.
SILENT = {"keep_alive": "5m"}

on_redis = pytest.mark.parametrize("site", ["redis"], indirect=True)


@pytest.fixture(params=LAYOUTS)
def site(request, tmp_path):
    with Site(tmp_path, request.param) as site:
        yield site


def of(who, started):
    return [tag for tag in started if tag.startswith(f"{who}-")]


def assert_turns(started):
    """Each round has one call of every caller who has any left."""
    callers = [tag.partition("-")[0] for tag in started]
    while callers:
        waiting = sorted(set(callers))
        assert sorted(callers[: len(waiting)]) == waiting, f"not in turns: {started}"
        callers = callers[len(waiting) :]


def contend(site):
    """Two callers want the one slot, which has changed hands once. Gives their ten calls."""
    calls = site.queue("ann")
    site.server.await_started(1)
    calls += site.queue("ann", 5) + site.queue("bob", 4)
    site.server.step()
    assert calls[0].outcome == "ok"
    site.await_held(9)
    return calls


def tell(site, headers, **message):
    reply = http(site.url, {"jsonrpc": "2.0", **message}, headers | EVENTS)
    assert reply.status == 202, reply.text


@pytest.mark.parametrize(("slots", "backlog"), [(1, 300), (4, 40)])
def test_a_light_callers_call_takes_the_next_free_slot(site, slots, backlog):
    server = site.start({"concurrency": slots})
    calls = [site.send("ann") for _ in range(slots + backlog)]
    site.await_held(len(calls))
    server.await_started(slots)

    calls += site.queue("bob")

    assert server.step() == "bob-0"
    server.open()
    assert set(outcomes(calls)) == {"ok"}
    assert sorted(server.started) == sorted(tags(calls))
    assert server.peak == slots


@pytest.mark.parametrize("slots", [1, 3])
def test_callers_take_turns_and_the_calls_of_each_stay_in_order(site, slots):
    server = site.start({"concurrency": slots})
    first = site.queue("ann", slots)
    server.await_started(slots)
    waiting = site.queue("ann", 6) + site.queue("bob", 4) + site.queue("cy", 2)

    started = [server.step() for _ in waiting]

    server.open()
    assert set(outcomes(first + waiting)) == {"ok"}
    assert of("ann", started) + of("bob", started) + of("cy", started) == tags(waiting)
    assert_turns(started)


@pytest.mark.parametrize("who", ["ann", None], ids=["named", "anonymous"])
def test_a_lone_caller_has_every_slot_and_exactly_the_whole_queue(site, who):
    server = site.start({"concurrency": 3, "max_queue": 12}, auth=who and AUTH)
    calls = site.queue(who, 3)
    server.await_started(3)

    calls += site.queue(who, 16)

    server.open()
    assert outcomes(calls) == ["ok"] * 15 + ["overloaded"] * 4
    assert sorted(server.started) == sorted(tags(calls[:15]))


@pytest.mark.parametrize(("places", "reserve"), [(12, 4), (24, 6)])
def test_a_full_queue_has_a_reserve_for_callers_with_few_calls_waiting(site, places, reserve):
    server = site.start({"concurrency": 1, "max_queue": places})
    heavy = site.queue("ann")
    server.await_started(1)
    heavy += site.queue("ann", places + 1)

    light = site.queue("bob")
    heavy += site.queue("ann", 2)
    for who in OTHERS[: reserve + 1]:
        light += site.queue(who)

    server.open()
    assert outcomes(heavy) == ["ok"] * (1 + places) + ["overloaded"] * 3
    assert outcomes(light) == ["ok"] * reserve + ["overloaded"] * 2
    assert [it.may_have_run for it in heavy[-3:] + light[-2:]] == [False] * 5


def test_a_call_that_is_cancelled_while_it_awaits_its_turn_never_starts(site):
    server = site.start({"concurrency": 1})
    named = key("cy") | session(site.url, key("cy"))
    calls = contend(site)
    first, kept, last = site.queue("cy", 3, headers=named)

    def is_withdrawn(cancelled):
        # A call can be in the queue a moment before other gateways can find it.
        tell(site, named, method="notifications/cancelled", params={"requestId": cancelled.tag})
        return cancelled.is_answered()

    for cancelled in [first, last]:
        wait_for("the cancellation", partial(is_withdrawn, cancelled))

    server.open()
    assert set(outcomes([*calls, kept])) == {"ok"}
    site.await_held(0)
    assert sorted(server.started) == sorted(tags([*calls, kept]))


def test_a_call_that_times_out_while_it_awaits_its_turn_has_not_run(site):
    server = site.start({"concurrency": 1, "timeout": "1s"})
    # Tasks have a timeout of their own, so they outlast the calls.
    tasks = [site.submit("ann") for _ in range(3)] + [site.submit("bob")]
    server.await_started(1)

    late = [site.send(who) for who in ["ann", "bob", "cy"]]

    assert [(it.outcome, it.may_have_run) for it in late] == [("timeout", False)] * 3
    server.open()
    wait_for("the tasks to end", lambda: all(task()["status"] == "completed" for task in tasks))
    site.await_held(0)
    assert sorted(server.started) == ["ann-0", "ann-1", "ann-2", "bob-0"]


@on_redis
def test_a_killed_worker_takes_no_waiting_call_with_it(site):
    server = site.start({"concurrency": 1})
    calls = contend(site)
    [running] = server.running

    site.worker.process.kill()
    server.open()
    site.node("worker")

    assert {it.tag: it.outcome for it in calls if it.outcome != "ok"} == {running: "outcome_unknown"}
    assert sorted(server.started) == sorted(tags(calls))


@on_redis
def test_cut_connections_lose_no_waiting_call_and_run_none_twice(site):
    server = site.start({"concurrency": 1})
    calls = contend(site)

    for _ in range(4):
        site.tell_redis("client", "kill", "type", "normal")
        server.step()
    server.open()
    site.tell_redis("client", "kill", "type", "normal")

    assert set(outcomes(calls)) == {"ok"}
    assert of("ann", server.started) + of("bob", server.started) == tags(calls)
    assert server.peak == 1


def test_the_metrics_count_calls_that_await_their_turn_as_waiting(site):
    server = site.start({"concurrency": 2})

    def await_counts(*counts):
        wait_for(f"(waiting, running) = {counts}", lambda: {queue_of(it) for it in site.gateways} == {counts})

    calls = site.queue("ann", 6) + site.queue("bob", 2)
    server.await_started(2)
    for waiting in [6, 5, 4]:
        await_counts(waiting, 2)
        server.step()

    server.open()
    assert set(outcomes(calls)) == {"ok"}
    await_counts(0, 0)


def test_tasks_that_await_their_turn_are_working(site):
    server = site.start({"concurrency": 1})
    tasks = [site.submit("ann")]
    server.await_started(1)
    tasks += [site.submit(who) for who in ["ann", "ann", "ann", "bob", "bob"]]

    def statuses():
        return sorted(task()["status"] for task in tasks)

    # Long enough for the gateways to look for lost calls, which they do every second.
    time.sleep(1.5)
    assert statuses() == ["working"] * 6
    server.step()
    wait_for("one task to end", lambda: statuses() == ["completed"] + ["working"] * 5)

    server.open()
    wait_for("the tasks to end", lambda: statuses() == ["completed"] * 6)
    assert len(server.started) == 6
    assert_turns(server.started[1:])


class Sessions:
    """A kind of place. `take` gives a function that gives the place back, or `None` if it is refused."""

    def __init__(self, site, limit, **settings):
        self.site = site
        site.start(limits={"max_sessions": limit}, **settings)

    def take(self, who):
        reply = rpc(self.site.url, "initialize", HELLO, credential(who))
        if reason_of(reply) == "overloaded":
            return None
        return partial(self.end, credential(who) | {"Mcp-Session-Id": reply.headers["Mcp-Session-Id"]})

    def end(self, named):
        assert http(self.site.url, None, named, "DELETE").status in (200, 204)


class Streams:
    def __init__(self, site, limit, **settings):
        self.site = site
        site.start(limits={"max_streams": limit}, **settings)

    def take(self, who):
        url = endpoint(self.site.gateways[0])
        stream = self.site.stack.enter_context(Stream(url, credential(who) | session(url, credential(who))))
        if stream.status == 200:
            return stream.__exit__
        assert b"overloaded" in stream.response.read()
        return None


class Instances(Sessions):
    def __init__(self, site, limit, **settings):
        self.site = site
        site.start({"isolation": "session", "max_instances": limit}, **settings)

    def take(self, who):
        named = credential(who) | session(self.site.url, credential(who))
        outcome = self.site.send(who, "quick", named).outcome
        assert outcome in ("ok", "overloaded")
        return partial(self.end, named) if outcome == "ok" else None


class Approvals:
    def __init__(self, site, limit, **settings):
        assert limit == 1000
        self.site = site
        site.start({"approval": ["guarded"]}, **settings)

    def take(self, who):
        sent = self.site.send(who, "guarded")
        assert sent.outcome in ("approval_required", "overloaded")
        return partial(self.deny, sent.tag) if sent.outcome == "approval_required" else None

    def deny(self, tag):
        gateway = self.site.gateway
        [request] = [it for it in admin(gateway, "approvals").json() if f'"{tag}"' in it["arguments"]]
        assert admin(gateway, f"approvals/{request['id']}/deny", {}).status == 200


def take_all(places, who, limit):
    taken = []
    while len(taken) <= limit and (place := places.take(who)):
        taken.append(place)
    return taken


def assert_four_fifths(count, limit):
    assert 0.7 * limit <= count <= 0.9 * limit, f"one caller has {count} of {limit} places"


# The number of places for approvals is fixed, and filling them on Redis takes long.
each_kind = pytest.mark.parametrize(
    ("site", "kind", "limit"),
    [(layout, kind, 20) for layout in LAYOUTS for kind in [Sessions, Streams, Instances]]
    + [("memory", Approvals, 1000)],
    indirect=["site"],
)


@each_kind
def test_one_caller_takes_about_four_fifths_of_the_places_and_leaves_the_rest(site, kind, limit):
    places = kind(site, limit)

    hers = take_all(places, "ann", limit)
    assert_four_fifths(len(hers), limit)

    for give_back in hers[:3]:
        give_back()
    for _ in range(3):
        wait_for("a place to come back", lambda: places.take("ann"))

    theirs = [len(take_all(places, who, limit)) for who in ["bob", *OTHERS]]
    assert theirs[0] > 0
    assert len(hers) + sum(theirs) <= limit


@pytest.mark.parametrize("kind", [Sessions, Streams, Instances])
def test_one_caller_never_takes_the_last_place(site, kind):
    places = kind(site, 2)

    assert [len(take_all(places, who, 2)) for who in ["ann", "bob", "cy"]] == [1, 1, 0]


@each_kind
def test_without_auth_the_anonymous_caller_takes_every_place(site, kind, limit):
    assert len(take_all(kind(site, limit, auth=None), None, limit)) == limit


class Backlog:
    """The audit records that wait for a file whose folder is missing."""

    LIMIT = 20

    def __init__(self, site, **settings):
        self.site, self.file = site, site.folder / "disk/audit.jsonl"
        site.start(audit={"file": str(self.file), "max_backlog": self.LIMIT}, **settings)

    def counts(self):
        """How many records wait, and how many were dropped."""
        found = samples(self.site.gateways[0].admin)
        return [found.get(f'mcpq_audit_{it}{{sink="file"}}', 0) for it in ["backlog", "lost_total"]]

    def add(self, who, count):
        """Makes that many calls, and gives the number of records that then wait."""
        expected = sum(self.counts()) + count
        for _ in range(count):
            call(self.site.url, "quick", credential(who), tag="")

        def settled():
            counts = self.counts()
            return sum(counts) == expected and counts

        return wait_for("each record to be kept or dropped", settled)[0]

    def write_out(self):
        """Has the sink work until it has every record, and gives their principals."""
        self.file.parent.mkdir()
        wait_for("the records to be written", lambda: self.counts()[0] == 0)
        disk = self.file.parent.rename(self.site.folder / "written")
        return [json.loads(line)["principal"] for line in (disk / self.file.name).read_text().splitlines()]


@pytest.mark.parametrize("who", ["ann", None], ids=["a key's calls", "unauthenticated refusals"])
def test_a_flood_leaves_room_in_the_audit_backlog(site, who):
    backlog = Backlog(site)

    flooded = backlog.add(who, 30)

    assert_four_fifths(flooded, backlog.LIMIT)
    assert backlog.add("bob", 1) == flooded + 1
    assert max(backlog.add(other, 2) for other in OTHERS[:6]) <= backlog.LIMIT
    written = backlog.write_out()
    assert (written.count(who), written.count("bob")) == (flooded, 1)
    assert backlog.add(who, 30) == flooded


def test_without_auth_the_anonymous_caller_fills_the_audit_backlog(site):
    backlog = Backlog(site, auth=None)

    assert backlog.add(None, 30) == backlog.LIMIT


@pytest.mark.parametrize("isolation", ["shared", "session"])
def test_a_key_that_is_forbidden_a_server_starts_no_instance_of_it_by_listing(site, isolation):
    settings = {"forward_headers": ["X-Notes-Key"], "isolation": isolation, "max_instances": 5}
    server = site.start(settings, auth={"keys": keys(ann={}, bob={"tools": ["elsewhere_*"]})})

    for number in range(6):
        gateway, headers = site.gateway, key("bob") | {"X-Notes-Key": f"bob-{number}"}
        for url in [f"{gateway.url}/mcp", endpoint(gateway)]:
            rpc(url, "initialize", HELLO, headers)
            for method in ["tools/list", "prompts/list", "resources/list"]:
                assert "quick" not in rpc(url, method, None, headers).text
        assert "quick" not in http(f"{gateway.url}/mcp/tools/list", None, headers).text
    hers = site.send("ann", "quick", {"X-Notes-Key": "ann"}).outcome

    assert {it.headers["X-Notes-Key"] for it in server.handshakes()} == {None, "ann"}
    assert hers == "ok"


class ForOperator:
    """A call that has begun to wait for a person."""

    def __init__(self, site):
        self.site, self.call = site, site.send("ann", "guarded")
        [self.request] = wait_for("the request for approval", self.requests)

    def requests(self):
        listed = admin(self.site.gateway, "approvals").json()
        return [it for it in listed if f'"{self.call.tag}"' in it["arguments"]]

    def agree(self):
        assert admin(self.site.gateway, f"approvals/{self.request['id']}/approve", {}).status == 200

    def outcome(self):
        return self.call.outcome


class ForUser:
    def __init__(self, site, tool="guarded"):
        self.site, self.tag = site, site.tag("ann")
        self.named = key("ann") | session(site.url, key("ann"), capabilities={"elicitation": {}})
        params = {"name": tool, "arguments": {"tag": self.tag}}
        body = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}
        self.stream = site.stack.enter_context(Stream(site.url, self.named, body))
        self.question = json.loads(self.stream.until("elicitation/create")["data"])

    def agree(self):
        tell(self.site, self.named, id=self.question["id"], result=YES)

    def outcome(self):
        answer = json.loads(self.stream.until('"id"')["data"])
        return (
            "ok"
            if answer.get("result", {}).get("content") == [{"type": "text", "text": self.tag}]
            else answer
        )


class ForStatelessUser:
    def __init__(self, site):
        body, self.headers = stateless("tools/call", {"name": "guarded"}, {"elicitation": {"form": {}}})
        self.site, self.params = site, body["params"]
        self.call = site.send("ann", "guarded", self.headers, self.params)
        self.asked = self.call.answer["result"]

    def agree(self):
        answers = dict.fromkeys(self.asked["inputRequests"], YES)
        params = self.params | {"requestState": self.asked["requestState"], "inputResponses": answers}
        self.call = Call(self.site.url, key("ann") | self.headers, "guarded", self.call.tag, params)

    def outcome(self):
        return self.call.outcome


def assert_two_at_a_time(server, ended, calls):
    """Runs the `calls` that are free to start, after the `ended` ones."""
    server.await_started(ended + 2)
    # Nothing shows that a call will not start, so those that might get some time to.
    time.sleep(0.5)
    assert len(server.running) == 2
    for _ in range(calls - 2):
        server.step()
    server.open()
    assert server.peak == 2


@pytest.mark.parametrize("wait", [ForOperator, ForUser, ForStatelessUser])
def test_a_call_holds_a_slot_only_once_it_has_been_approved(site, wait):
    server = site.start(
        {"concurrency": 2, "approval": ["guarded"], "approval_fallback": "hold"}, gateway=SILENT
    )
    waiting = [wait(site) for _ in range(5)]

    assert site.send("ann", "quick").outcome == "ok"
    assert site.send("bob", "quick").outcome == "ok"

    for it in waiting:
        it.agree()
    assert_two_at_a_time(server, ended=2, calls=5)
    assert [it.outcome() for it in waiting] == ["ok"] * 5
    assert len(server.started) == len(set(server.started)) == 7


def test_a_call_holds_no_slot_while_its_server_waits_for_the_user(site):
    server = site.start({"concurrency": 2}, gateway=SILENT)
    waiting = [ForUser(site, "ask") for _ in range(5)]

    assert site.send("bob", "quick").outcome == "ok"

    for it in waiting:
        it.agree()
        assert it.outcome() == "ok"
    later = [site.send("bob") for _ in range(4)]
    assert_two_at_a_time(server, ended=6, calls=4)
    assert set(outcomes(later)) == {"ok"}
