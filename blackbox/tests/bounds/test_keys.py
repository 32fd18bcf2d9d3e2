"""A call with an idempotency key runs once, however often, wherever and by whatever route it is sent."""

import functools
import json
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from harness import Cluster, http, rpc, wait_for
from tests.access.support import HELLO, key, result_of, stateless
from tests.bounds.key_mocks import Api, LateApi
from tests.bounds.key_support import (
    GROUP_ROUTES,
    HEADER,
    LONE_ROUTES,
    META,
    ROUTES,
    STATELESS,
    TOPOLOGIES,
    Probes,
    Site,
    new_tag,
    outcome_of,
    stateless_meta,
)
from tests.bounds.support import MIB
from tests.guards.guard_support import decide, request, waiting

TTL = 1
FUNCTION_ROUTES = ["openai", "responses", "anthropic"]
API_KINDS = ["declared", "openapi"]
ONCE = ["start", "finish"]


def on(*topologies):
    return pytest.mark.parametrize("topology", topologies)


everywhere = on(*TOPOLOGIES)


@pytest.fixture(scope="module")
def probes(shared):
    return Probes(shared)


@pytest.fixture(scope="module")
def api():
    with Api() as api:
        yield api


@pytest.fixture(scope="module")
def sites(tmp_path_factory, probes, api):
    """Starts the site of a topology when it is first asked for."""

    @functools.cache
    def site_of(topology):
        late = stack.enter_context(LateApi())
        servers = {
            "old": probes.old,
            "new": probes.new,
            "limited": probes.old,
            "guarded": probes.old | {"approval": ["*"]},
            "held": probes.old | {"approval": ["*"], "approval_fallback": "hold"},
            "narrow": probes.old | {"concurrency": 1, "max_queue": 3},
            "brief": probes.old | {"concurrency": 1, "timeout": "500ms"},
            "tasked": probes.old | {"tasks": ["*"]},
            "late": late.servers["declared"] | {"retries": 0},
            **api.servers,
            **{f"fixed-{kind}": it | {"headers": {HEADER: "fixed"}} for kind, it in api.servers.items()},
        }
        # A new session has a new allowance, so no test waits for one.
        limit = {"per": "session", "rate": "1/d", "burst": 2, "tools": ["limited_*"]}
        cluster = stack.enter_context(Cluster(tmp_path_factory.mktemp(topology)))
        site = Site(cluster, topology, servers, rate_limits=[limit])
        site.late = late
        return site

    with ExitStack() as stack:
        yield site_of


@pytest.fixture
def site(sites, probes, topology):
    site = sites(topology)
    with site.requests:
        yield site
    probes.release_all()


def running(site, probes, call, route="stateless", **more):
    sent = site.send(call, route, **more)
    probes.await_event(call, "start")
    return sent


def is_reuse(outcome):
    """A function's error has no code."""
    return (
        isinstance(outcome, dict)
        and outcome.get("code", -32602) == -32602
        and bool(re.search(r"key.*use|use.*key", outcome.get("message", ""), re.IGNORECASE))
    )


def failure(outcome):
    assert isinstance(outcome, dict) and "data" in outcome, outcome
    return outcome["data"]["reason"], outcome["data"]["may_have_run"]


# What a key is


@on("memory")
def test_a_gateway_says_that_it_has_keys(site, probes):
    url, call = f"{site.gateways[0].url}/mcp", probes.gated()
    body, headers = stateless("server/discover")

    responses = [
        rpc(url, "initialize", HELLO, key("ann")),
        http(url, body, headers | key("ann")),
        rpc(url, "tools/list", None, key("ann")),
        site.send(probes.quick()).begun().response,
        site.join(call).response,
    ]

    assert [it.headers["mcpq-idempotency"] for it in responses] == ["keys"] * 5


@on("memory")
@pytest.mark.parametrize(
    "text",
    ["k", "k" * 255, "".join(map(chr, range(126, 31, -1))) + "."],
    ids=["shortest", "longest", "every character"],
)
def test_the_header_and_meta_name_the_same_key(site, probes, text):
    call = probes.quick().but(key=text)

    for form in [call, call.with_key_in_meta()]:
        for route in ["session", "stateless", "sse", "tools-call"]:
            assert site.outcome(form, route) == call.tag

    assert probes.runs(call) == 1


@on("memory")
def test_quotes_round_a_header_are_no_part_of_the_key(site, probes):
    call = probes.quick().but(key=new_tag().ljust(255, "q"))

    for form in [call.but(key=f'"{call.key}"'), call, call.with_key_in_meta()]:
        assert site.outcome(form) == call.tag

    assert probes.runs(call) == 1


@on("memory")
def test_meta_wins_over_the_header(site, probes):
    call, other = probes.quick(), probes.quick()

    assert site.outcome(call.with_key_in_meta().but(key=other.key)) == call.tag

    assert [site.outcome(it) for it in [call, other]] == [call.tag, other.tag]
    assert [probes.runs(it) for it in [call, other]] == [1, 1]


@on("memory")
@pytest.mark.parametrize(
    "text", ["", '""', "k" * 256, "caf\xe9", "a\tb"], ids=["empty", "only quotes", "long", "not ASCII", "tab"]
)
def test_a_header_that_is_no_key_is_refused(site, probes, text):
    call = probes.quick().but(key=text)

    for route in ROUTES:
        outcome = site.outcome(call, route)
        assert isinstance(outcome, dict) and outcome.get("code", -32602) == -32602, route

    assert probes.runs(call) == 0


@on("memory")
@pytest.mark.parametrize(
    "value", ["", "k" * 256, "caf\xe9", "a\nb", "a\x7f", 7, True, ["k"], {}], ids=lambda it: ascii(it)[:9]
)
def test_so_is_such_a_value_in_meta(site, probes, value):
    call = probes.quick().but(meta={META: value})

    for route in ["session", "stateless", "sse", "batch", "tools-call"]:
        outcome = site.outcome(call, route)
        assert isinstance(outcome, dict) and outcome["code"] == -32602, route

    assert probes.runs(call) == 0


@on("memory")
def test_other_methods_neither_take_a_key_nor_are_refused_by_one(site, probes):
    call, url = probes.quick(), f"{site.gateways[0].url}/servers/old/mcp"

    for _ in range(2):
        result_of(rpc(url, "tools/list", None, call.headers))
        result_of(rpc(url, "resources/read", {"uri": "probe://note"}, call.headers))
        assert site.outcome(call) == call.tag

    assert probes.runs(call) == 1


# Joining, and the stored outcome


@everywhere
@pytest.mark.parametrize("route", ROUTES)
def test_a_repeated_call_runs_once(site, probes, route):
    call = probes.gated()
    first, joiner = running(site, probes, call, route), site.send(call, route)

    probes.release(call)

    assert [first.outcome(), joiner.outcome(), site.outcome(call, route)] == [call.tag] * 3
    assert probes.events(call) == ONCE


@everywhere
@pytest.mark.parametrize(("route", "server"), [("session", "new"), ("stateless", "old"), ("value", "new")])
def test_every_route_joins_a_call_and_then_gets_its_outcome(site, probes, route, server):
    call = probes.gated(server)
    callers = [running(site, probes, call, route), *(site.send(call, it) for it in LONE_ROUTES)]
    callers.append(site.send(call.with_key_in_meta(), "batch"))
    callers.append(site.join(call))

    probes.release(call)

    assert [it.outcome() for it in callers] == [call.tag] * len(callers)
    assert [site.outcome(call, it) for it in LONE_ROUTES] == [call.tag] * len(LONE_ROUTES)
    assert probes.events(call) == ONCE


@everywhere
def test_a_stored_result_is_adapted_to_each_callers_era(site, probes):
    for routes in [["session", "stateless", "sse"], ["stateless", "sse", "session"]]:
        call = probes.call("media")
        for route in routes:
            sent = site.send(call, route)
            messages = (
                [json.loads(sent.stream.until('"result"')["data"])] if route == "sse" else sent.messages()
            )
            [result] = [it["result"] for it in messages]
            assert result["content"][0]["type"] == ("resource" if route == "sse" else "audio")
            assert route != "stateless" or result["resultType"] == "complete"
        assert probes.runs(call) == 1


@everywhere
@pytest.mark.parametrize("is_gated", [True, False], ids=["slow", "quick"])
def test_twenty_that_race_have_one_run(site, probes, is_gated):
    start = threading.Barrier(20)

    def race(call, route):
        start.wait(60)
        return site.send(call, route).begun()

    with ThreadPoolExecutor(20) as pool:
        for _ in range(1 if is_gated else 5):
            call = probes.gated() if is_gated else probes.quick()
            racers = list(pool.map(race, [call] * 20, ["stateless", "stateless", "session", "session"] * 5))
            probes.release_all()

            assert [it.outcome() for it in racers] == [call.tag] * 20
            assert probes.events(call) == ONCE


@everywhere
def test_of_racers_with_different_arguments_one_runs(site, probes):
    first = probes.quick()
    calls = [first.with_other_arguments() for _ in range(20)]

    with ThreadPoolExecutor(20) as pool:
        outcomes = list(pool.map(site.outcome, calls))

    assert [probes.runs(it) for it in calls] == [int(isinstance(it, str)) for it in outcomes]
    assert sum(map(is_reuse, outcomes)) == 19


@everywhere
def test_the_order_of_members_and_white_space_do_not_matter(site, probes):
    call = probes.call("sleep", ms=0, nested={"a": [1, {"b": "c d", "e": None}], "f": True})
    reordered = {"tag": call.tag, "nested": {"f": True, "a": [1, {"e": None, "b": "c d"}]}, "ms": 0}

    for text in [json.dumps(call.arguments, separators=(",", ":")), json.dumps(reordered, indent="\t")]:
        for route in ["mcp", "value"]:
            path, body, _ = request(route, call.server, call.tool, text)
            assert outcome_of(http(next(site.turns).url + path, body, call.headers).json()) == call.tag

    assert probes.runs(call) == 1


@everywhere
@pytest.mark.parametrize("route", ["session", "stateless"])
def test_a_joiner_gets_progress_under_its_own_token_or_none(site, probes, route):
    call = probes.gated()
    callers = {"first": running(site, probes, call.but(meta={"progressToken": "first"}), route)}
    for token in ["second", 3, None]:
        callers[token] = site.send(call.but(meta={"progressToken": token} if token else {}), route).begun()

    probes.release(call)

    for token, caller in callers.items():
        *reports, last = caller.messages()
        steps = [it["params"]["progress"] for it in reports]
        assert [it["params"]["progressToken"] for it in reports] == [token] * len(reports)
        assert (steps == [1, 2, 3]) if token == "first" else (steps == sorted(set(steps)))
        assert (last["id"], outcome_of(last)) == (caller.id, call.tag)
    assert probes.events(call) == ONCE


@everywhere
def test_large_arguments_and_results(site, probes):
    grown = sum(it.growth() for it in site.peaks)
    slow = probes.gated(padding="a" * MIB)
    callers = [running(site, probes, slow), site.send(slow, "value"), site.join(slow)]
    probes.release(slow)
    assert [it.outcome() for it in callers] == [slow.tag] * 3

    mirror = probes.call("request", padding="a" * MIB)
    callers = [site.send(mirror, route) for route in ["stateless", "session", "value"]]
    results = {it.outcome() for it in callers} | {site.outcome(mirror, route) for route in ["sse", "root"]}

    assert (probes.runs(slow), probes.runs(mirror), len(results)) == (1, 1, 1)
    assert json.loads(results.pop())["params"]["arguments"] == mirror.arguments
    assert is_reuse(site.outcome(mirror.but(arguments=mirror.arguments | {"padding": "a" * (MIB - 1) + "b"})))
    assert sum(it.growth() for it in site.peaks) - grown < 128 * MIB


@everywhere
def test_a_servers_error_is_stored(site, probes):
    call = probes.call("fail")

    errors = [site.outcome(call, route) for route in ["stateless", "session", "value"]]

    assert errors == [{"code": 1234, "message": "failed on purpose", "data": {"big": 2**64 + 1}}] * 3
    assert probes.runs(call) == 1


@everywhere
def test_so_is_an_answer_that_was_lost_on_its_way_from_the_server(site, probes):
    call = probes.call("flaky", "new", times=1)

    for route in ["stateless", "session", "value"]:
        assert failure(site.outcome(call, route)) == ("outcome_unknown", True)

    assert probes.runs(call) == 1


@on("sharded")
def test_and_one_that_was_lost_with_its_worker(site, probes):
    call = probes.gated()
    callers = [running(site, probes, call), site.join(call)]

    site.worker.process.kill()
    site.worker = site.cluster.node("worker")
    probes.release(call)

    assert [failure(it.outcome()) for it in callers] == [("outcome_unknown", True)] * 2
    wait_for("the new worker", lambda: isinstance(site.outcome(probes.quick()), str))
    for route in ["stateless", "value"]:
        assert failure(site.outcome(call, route)) == ("outcome_unknown", True)
    assert probes.runs(call) == 1


@everywhere
def test_each_principal_and_each_key_has_a_run_of_its_own(site, probes):
    call = probes.call("count")
    calls = [call, call.but(who="bob"), call.but(key=new_tag())]

    counts = [site.outcome(it) for it in calls]

    assert len(set(counts)) == 3
    assert [site.outcome(it) for it in calls] == counts
    assert site.outcome(call.but(key=None)) not in counts
    assert probes.runs(call) == 4


@everywhere
def test_another_principal_neither_joins_a_call_nor_is_refused_by_it(site, probes):
    call = probes.gated()
    running(site, probes, call)
    bobs = probes.quick().but(key=call.key, who="bob")

    assert [site.outcome(bobs), site.outcome(bobs)] == [bobs.tag] * 2
    assert probes.runs(bobs) == 1


@everywhere
@pytest.mark.parametrize("has_ended", [False, True], ids=["running", "ended"])
def test_a_key_is_refused_for_anything_but_its_call(site, probes, has_ended):
    call = probes.gated(list=[1, 2])
    first = running(site, probes, call)
    if has_ended:
        probes.release(call)
        assert first.outcome() == call.tag
    others = {
        "arguments": call.with_other_arguments(),
        "order of items": call.but(arguments=call.arguments | {"list": [2, 1]}),
        "tool": call.but(tool="gate_safe"),
        "server": call.but(server="new"),
    }

    refused = {what: site.send(other).begun() for what, other in others.items()}
    probes.release(call)

    for what, sent in refused.items():
        error = sent.outcome()
        assert is_reuse(error) and error["code"] == -32602, (what, error)
    assert site.outcome(call) == call.tag
    assert (probes.events(call), probes.runs(others["arguments"])) == (ONCE, 0)


@on("memory", "sharded")
def test_every_route_refuses_other_arguments(site, probes):
    for route in ROUTES:
        call = probes.quick()
        other = call.with_other_arguments()
        assert site.outcome(call, route) == call.tag

        assert is_reuse(site.outcome(other, route)), route
        assert probes.runs(other) == 0


# Several calls in one request


@everywhere
@pytest.mark.parametrize("route", GROUP_ROUTES)
def test_the_header_covers_each_call_of_a_request_by_its_id(site, probes, route):
    one = probes.quick().but(id="one")
    twin, two, three = one.but(id="twin"), *(one.with_other_arguments().but(id=it) for it in ["two", "three"])

    for calls in [[one, twin, two], [two, three, twin, one], [three]]:
        assert site.send_group(calls, route).outcomes() == [it.tag for it in calls]
    assert [probes.runs(it) for it in [one, two, three]] == [2, 1, 1]

    changed = two.with_other_arguments()
    kept, refused = site.send_group([one, changed], route).outcomes()
    assert (kept, is_reuse(refused), probes.runs(changed)) == (one.tag, True, 0)
    assert site.send_group([two.but(key=new_tag())], route).outcomes() == [two.tag]
    assert probes.runs(two) == 2


@on("memory", "sharded")
@pytest.mark.parametrize("route", FUNCTION_ROUTES)
def test_the_models_call_id_is_the_key_if_the_caller_asks_for_that(site, probes, route):
    calls = [probes.quick().but(key=None, id=f"call_{new_tag()}") for _ in range(2)]
    tags, option = [it.tag for it in calls], "?idempotency=call_id"

    for _ in range(2):
        assert site.send_group(calls, route, option).outcomes() == tags
    assert [probes.runs(it) for it in calls] == [1, 1]
    assert is_reuse(site.send_group([calls[0].with_other_arguments()], route, option).outcome())
    assert site.outcome(calls[0].but(key=calls[0].id)) == tags[0]

    assert site.send_group(calls, route).outcomes() == tags
    assert [probes.runs(it) for it in calls] == [2, 2]


# Tasks


@everywhere
@pytest.mark.parametrize(
    ("route", "server"), [("task", "old"), ("stateless", "tasked"), ("session", "tasked")]
)
def test_a_repeated_task_has_the_same_id(site, probes, route, server):
    call = probes.gated(server)

    def submit():
        if route == "task":
            return site.send(call, route).answer["taskId"]
        if route == "session":
            return site.outcome(call.but(answers={"task": {}}), route)["task"]["taskId"]
        capabilities = {"extensions": {"io.modelcontextprotocol/tasks": {}}}
        body, headers = stateless(
            "tools/call", {"name": call.name, "arguments": call.arguments}, capabilities
        )
        return result_of(http(f"{next(site.turns).url}/mcp", body, headers | call.headers))["taskId"]

    def status(id):
        return http(f"{next(site.turns).url}/tasks/{id}", None, key("ann")).json()["status"]

    id = submit()
    assert submit() == id
    probes.release(call)
    wait_for("the task to end", lambda: status(id) == "completed")

    assert submit() == id
    assert probes.events(call) == ONCE


@everywhere
@pytest.mark.parametrize("routes", [("task", "session"), ("session", "task")], ids=" then ".join)
def test_a_task_and_an_ordinary_call_share_a_run(site, probes, routes):
    call = probes.gated()
    callers = [running(site, probes, call, routes[0]), site.send(call, routes[1]).begun()]

    probes.release(call)

    assert [it.outcome() for it in callers] + [site.outcome(call, routes[1])] == [call.tag] * 3
    assert probes.events(call) == ONCE


# Limits and approval


@everywhere
def test_a_repeat_is_not_charged_to_a_rate_limit(site, probes):
    session, call, second = site.session(), probes.gated("limited"), probes.quick("limited")

    def send(call):
        return site.send(call, "session", headers=session)

    callers = [
        running(site, probes, call, "session", headers=session),
        *(send(call).begun() for _ in range(3)),
    ]
    probes.release(call)
    assert [it.outcome() for it in callers] + [send(call).outcome() for _ in range(3)] == [call.tag] * 7

    assert send(second).outcome() == second.tag
    assert failure(send(probes.quick("limited")).outcome()) == ("rate_limited", False)
    assert send(call).outcome() == call.tag
    assert probes.events(call) == ONCE


def approve(site, call):
    [asked] = wait_for("a request for approval", lambda: waiting(site.gateways[0], call.tag))
    decide(site.gateways[-1], asked)


@everywhere
def test_a_repeat_needs_no_second_approval(site, probes):
    call = probes.gated("guarded")
    assert failure(site.outcome(call, "value")) == ("approval_required", False)
    approve(site, call)
    callers = [running(site, probes, call, "value"), site.send(call, "value"), site.join(call)]

    probes.release(call)

    assert [it.outcome() for it in callers] + [site.outcome(call, "value")] == [call.tag] * 4
    assert (probes.events(call), waiting(site.gateways[0], call.tag)) == (ONCE, [])


@everywhere
def test_one_yes_serves_all_who_wait_for_a_held_call(site, probes):
    call = probes.quick("held")
    callers = [site.join(call) for _ in range(3)]

    approve(site, call)

    assert [it.outcome() for it in callers] == [call.tag] * 3
    assert (probes.events(call), waiting(site.gateways[0], call.tag)) == (ONCE, [])


# Connections, and cancelling


def await_a_later_cancellation(site, probes, gateway):
    """Hangs up on a call with no key, which cancels it. What came before has then had its turn."""
    control = probes.gated().but(key=None)
    running(site, probes, control, gateway=gateway).close()
    probes.await_event(control, "cancelled")


@everywhere
@pytest.mark.parametrize("route", ["stateless", "sessionless", "sse", "value", "openai"])
def test_a_call_survives_its_connection(site, probes, route):
    call, gateway = probes.gated(), site.gateways[0]
    for _ in range(2):
        running(site, probes, call, route, gateway=gateway).close()
        await_a_later_cancellation(site, probes, gateway)
        assert probes.events(call) == ["start"]

    probes.release(call)
    probes.await_event(call, "finish")

    assert site.outcome(call, route, gateway=site.gateways[-1]) == call.tag
    assert probes.events(call) == ONCE


@on("redis", "sharded")
def test_a_call_survives_its_gateway(site, probes):
    doomed = site.start("gateway")
    calls = [(probes.gated(), it) for it in ["stateless", "session", "sse", "value"] for _ in range(2)]
    joined, ended = calls[::2], calls[1::2]
    for call, route in calls:
        running(site, probes, call, route, gateway=doomed)

    doomed.process.kill()

    for call, _ in ended:
        probes.release(call)
        probes.await_event(call, "finish")
    callers = [(call, site.send(call, route)) for call, route in joined + ended]
    site.join(joined[0][0])
    probes.release_all()
    for call, caller in callers:
        assert (caller.outcome(), probes.events(call)) == (call.tag, ONCE)


def cancel_by_key(site, call, route, id=1):
    """The key goes where the call has it."""
    headers, meta = call.headers, call.meta
    if route == "stateless":
        headers |= {"MCP-Protocol-Version": STATELESS, "Mcp-Method": "notifications/cancelled"}
        meta = meta | stateless_meta()
    site.cancel(id, headers | (site.session(call.who) if route == "session" else {}), meta)


@everywhere
@pytest.mark.parametrize("by", ["the first caller", "a joiner"])
def test_a_session_cancels_by_request_id(site, probes, by):
    call, session = probes.gated(), site.session()
    first = running(site, probes, call, "session", headers=session if by == "the first caller" else None)
    joiner = site.join(call, session if by == "a joiner" else None)
    canceller, other = (joiner, first) if by == "a joiner" else (first, joiner)

    site.cancel(canceller.id, key("ann") | session)

    probes.await_event(call, "cancelled")
    probes.release(call)
    assert not any("result" in it for it in other.messages())
    assert probes.events(call) == ["start", "cancelled"]


@everywhere
@pytest.mark.parametrize("place", ["header", "meta"])
@pytest.mark.parametrize("route", ["stateless", "sessionless", "session"])
def test_a_cancellation_with_the_key_cancels(site, probes, route, place):
    call = probes.gated("new" if route == "stateless" else "old")
    sent = running(site, probes, call, route)

    cancel_by_key(site, call if place == "header" else call.with_key_in_meta(), route, sent.id)

    probes.await_event(call, "cancelled")
    assert sent.outcome()["message"].endswith("the call was cancelled")


@everywhere
def test_a_call_whose_caller_has_left_is_cancelled_by_its_own_principal_and_key_alone(site, probes):
    call, gateway = probes.gated(), site.gateways[0]
    sent = running(site, probes, call, gateway=gateway)
    sent.close()

    for wrong in [call.but(who="bob"), call.but(key=new_tag()), call.but(key=None)]:
        cancel_by_key(site, wrong, "stateless", sent.id)
    await_a_later_cancellation(site, probes, gateway)
    assert probes.events(call) == ["start"]

    cancel_by_key(site, call, "stateless", sent.id)
    probes.await_event(call, "cancelled")


@everywhere
def test_a_call_that_was_cancelled_as_it_ran_does_not_run_again(site, probes):
    call, session = probes.gated(), site.session()
    site.cancel(running(site, probes, call, "session", headers=session).begun().id, key("ann") | session)
    probes.await_event(call, "cancelled")
    probes.release(call)

    assert not any("result" in it for it in site.send(call).messages())
    assert probes.events(call) == ["start", "cancelled"]


# A call that did not run


def check_freed(site, probes, same, other, route="stateless", before=lambda call: None):
    """Two calls have not run. One key now serves the same arguments, and one serves others, once each."""
    changed = other.with_other_arguments()
    for call in [same, changed]:
        before(call)
        assert [site.outcome(call, route) for _ in range(2)] == [call.tag] * 2
    assert [probes.runs(it) for it in [same, changed, other]] == [1, 1, 0]
    assert is_reuse(site.outcome(other, route))


@everywhere
def test_a_rate_limit_frees_the_key(site, probes):
    session, calls = site.session(), [probes.quick("limited") for _ in range(4)]

    outcomes = [site.outcome(it, "session", headers=session) for it in calls]

    assert [failure(it) for it in outcomes[2:]] == [("rate_limited", False)] * 2
    check_freed(site, probes, *calls[2:], "session")


@everywhere
def test_a_full_queue_frees_the_key(site, probes):
    holder, queued, refused = probes.gated("narrow"), [], []
    running(site, probes, holder)
    while len(refused) < 2:
        call = probes.quick("narrow")
        sent = site.send(call, "task")
        if "error" in sent.answer:
            assert failure(sent.outcome()) == ("overloaded", False)
            refused.append(call)
        else:
            queued.append(sent)
            assert len(queued) < 100

    probes.release(holder)

    assert all(isinstance(it.outcome(), str) for it in queued)
    check_freed(site, probes, *refused)


@everywhere
def test_a_timeout_in_the_queue_frees_the_key(site, probes):
    # A task has an hour, so only the calls that are meant to time out have the server's `timeout`.
    holder, calls = probes.gated("brief"), [probes.quick("brief") for _ in range(2)]
    task = running(site, probes, holder, "task")

    callers = [site.send(it) for it in [*calls, calls[0]]]

    assert [failure(it.outcome()) for it in callers] == [("timeout", False)] * 3
    probes.release(holder)
    assert task.outcome() == holder.tag
    check_freed(site, probes, *calls, "task")


@everywhere
def test_a_server_that_is_down_frees_the_key(site, probes):
    same, other = (probes.call("note", "late") for _ in range(2))
    changed = other.with_other_arguments()
    assert [failure(site.outcome(it)) for it in [same, other]] == [("unavailable", False)] * 2

    with site.late.listen():
        for call in [same, changed] * 2:
            assert call.tag in site.outcome(call)

    assert [len(site.late.keys(it)) for it in [same, changed, other]] == [1, 1, 0]


@everywhere
def test_a_missing_approval_frees_the_key(site, probes):
    def be_refused_and_approved(call):
        assert failure(site.outcome(call, "value")) == ("approval_required", False)
        approve(site, call)

    same, other = (probes.quick("guarded") for _ in range(2))
    assert failure(site.outcome(other, "value")) == ("approval_required", False)

    check_freed(site, probes, same, other, "value", be_refused_and_approved)


# How long an outcome is kept


@everywhere
def test_an_outcome_is_kept_from_the_calls_end_and_then_the_key_runs_anew(cluster, probes, api, topology):
    servers = {"old": probes.old, **api.servers}
    site = Site(cluster, topology, servers, gateway={"idempotency_ttl": f"{TTL}s"})
    call, unasked, noted = probes.gated(), probes.quick(), probes.call("note", "declared")
    with site.requests:
        assert site.outcome(unasked) == unasked.tag
        assert noted.tag in site.outcome(noted)
        first = running(site, probes, call)
        time.sleep(TTL * 1.2)
        joiner = site.join(call)
        assert probes.runs(call) == 1

        released = time.monotonic()
        probes.release(call)
        assert [first.outcome(), joiner.outcome()] == [call.tag] * 2
        wait_for("a second run", lambda: site.outcome(call) == call.tag and probes.runs(call) == 2)

        # Load makes this longer, so only a lower bound is safe to assert.
        assert time.monotonic() - released > TTL * 0.9
        changed = unasked.with_other_arguments()
        wait_for("the key to serve other arguments", lambda: site.outcome(changed) == changed.tag)
        wait_for("a second request to the API", lambda: site.outcome(noted) and len(api.keys(noted)) == 2)
        [[digest], [again]] = api.keys(noted)
        assert again == digest


# Questions


def answered(call, asked, **content):
    """The next round of a call."""
    assert isinstance(asked, dict) and asked.get("resultType") == "input_required", asked
    [question] = asked["inputRequests"]
    responses = {question: {"action": "accept", "content": content}}
    return call.but(answers={"requestState": asked["requestState"], "inputResponses": responses})


@everywhere
def test_a_key_that_is_first_given_with_an_answer_lets_that_round_be_repeated(site, probes):
    call = probes.call("ask", "old", kind="elicitation", rounds=1)
    last = answered(call, site.outcome(call.but(key=None)), answer="a")

    first, again = site.outcome(last), site.outcome(last)

    assert [it["content"]["answer"] for it in json.loads(first)] == ["a"]
    assert (again, probes.runs(call)) == (first, 1)


@everywhere
@pytest.mark.parametrize("repeated", [[2], [1, 2], [0, 1, 2]], ids=["the last", "later ones", "all"])
@pytest.mark.parametrize(("server", "starts"), [("old", 1), ("new", 3)], ids=["parked", "stateless"])
def test_rounds_of_questions_share_a_key_and_can_be_repeated(site, probes, server, starts, repeated):
    call = probes.call("ask", server, kind="elicitation", rounds=2)

    def take(number, round):
        return [site.outcome(round) for _ in range(2 if number in repeated else 1)]

    second = answered(call, take(0, call)[-1], answer="a")
    last = answered(call, take(1, second)[-1], answer="b")

    for outcome in take(2, last):
        assert isinstance(outcome, str), outcome
        assert [it["content"]["answer"] for it in json.loads(outcome)] == ["a", "b"]
    assert probes.runs(call) == starts


@everywhere
def test_a_users_yes_can_be_repeated(site, probes):
    call = probes.gated("guarded")
    yes = answered(call, site.outcome(call), approve=True)
    callers = [running(site, probes, yes), site.send(yes)]

    probes.release(call)

    assert [it.outcome() for it in callers] + [site.outcome(yes)] == [call.tag] * 3
    assert probes.events(call) == ONCE


# HTTP APIs


@on("memory", "redis")
def test_without_auth_an_api_gets_the_callers_own_key(cluster, probes, api, topology):
    site = Site(cluster, topology, api.servers, auth=False)
    for kind in API_KINDS:
        plain, quoted, in_meta, keyless = (probes.call("note", kind) for _ in range(4))
        for call in [plain, quoted.but(key=f'"{quoted.key}"'), in_meta.with_key_in_meta()] * 2:
            assert call.tag in site.outcome(call)
        assert keyless.tag in site.outcome(keyless.but(key=None))

        for call in [plain, quoted, in_meta]:
            assert api.keys(call) == [[call.key]]
        assert api.keys(keyless) == [[]]


@everywhere
@pytest.mark.parametrize("kind", API_KINDS)
def test_with_auth_it_gets_a_digest_of_the_principal_and_key(site, probes, api, kind):
    call = probes.call("note", kind)

    for it in [call, call.but(who="bob"), call.but(key=new_tag()), call.but(key=None)]:
        assert call.tag in site.outcome(it)

    *keyed, keyless = api.keys(call)
    assert ([len(it) for it in keyed], keyless) == ([1, 1, 1], [])
    digests = {it for [it] in keyed}
    assert len(digests) == 3 and not any(call.key in it for it in digests)


@on("memory")
@pytest.mark.parametrize("route", GROUP_ROUTES)
def test_each_call_of_a_request_gives_an_api_a_key_of_its_own(site, probes, api, route):
    call = probes.call("note", "declared")

    site.send_group([call.but(id="one"), call.but(id="two")], route).outcomes()

    one, two = api.keys(call)
    assert len(one) == len(two) == 1 and one != two


@on("memory")
@pytest.mark.parametrize("kind", API_KINDS)
def test_a_header_that_the_tool_or_its_server_sets_is_left_alone(site, probes, api, kind):
    argument = "mine" if kind == "declared" else HEADER
    own, fixed = probes.call("own", kind, **{argument: "own"}), probes.call("note", f"fixed-{kind}")

    for call in [own, fixed] * 2:
        assert call.tag in site.outcome(call)

    assert (api.keys(own), api.keys(fixed)) == ([["own"]], [["fixed"]])
