"""Gateways and workers of both builds serve calls together, for clients and servers of both eras."""

import json
from contextlib import contextmanager

import pytest

from harness import wait_for
from tests.access.support import Stream
from tests.consent.support import metric, new_tag
from tests.releases.builds import NEW
from tests.releases.support import (
    CAN_BE_ASKED,
    SEALING_KEY,
    Deployment,
    Session,
    endpoint,
    messages,
    progress,
    tool_call,
)
from tests.tasks.support import Caller, accept, text

ERAS = ["handshake", "stateless"]
# The gateways' builds, and the workers'. A call goes to the first gateway, and what follows it to the last.
PAIRINGS = {
    "old gateway, old worker": ("old", "old"),
    "old gateway, new worker": ("old", "new"),
    "new gateway, old worker": ("new", "old"),
    "new gateway, new worker": ("new", "new"),
    "all four, old first": ("old new", "old new"),
    "all four, new first, sealed": ("new old", "new old"),
}


@pytest.fixture(scope="module", params=PAIRINGS)
def fleet(request, old, tmp_path_factory):
    builds = {"old": old, "new": NEW}
    gateways, workers = ([builds[it] for it in names.split()] for names in PAIRINGS[request.param])
    with Deployment(tmp_path_factory.mktemp("pairing"), old) as fleet:
        fleet.env = {"MCPQ_ENCRYPTION_KEYS": SEALING_KEY} if "sealed" in request.param else {}
        fleet.prepare({era: fleet.probe("--era", era) | {"concurrency": 1} for era in ERAS})
        for build in workers:
            fleet.add_worker(build)
        for build in gateways:
            fleet.add_gateway(build)
        yield fleet


@contextmanager
def only_free(fleet, server, worker):
    """Takes the one slot of every other worker, so that calls must go to this one."""
    url, gates = endpoint(fleet.gateways[0], server), {}
    session = Session.open(url)

    def busy():
        return [it for it in fleet.workers if metric(it, f'mcpq_slots_in_use{{server="{server}"}}')]

    wait_for("idle workers", lambda: not busy())
    try:
        for _ in fleet.workers:
            gate = fleet.folder / new_tag()
            with session.call(url, "gate", file=str(gate), tag=gate.name) as stream:
                stream.until("notifications/progress")
            [taker] = [it for it in busy() if it.admin not in gates]
            gates[taker.admin] = gate
        gates[worker.admin].touch()
        yield
    finally:
        for gate in gates.values():
            gate.touch()


@pytest.fixture(params=ERAS, ids=lambda era: f"{era} server")
def on_each_worker(request, fleet):
    """Runs a check once for each worker, with the first gateway's endpoint, the last one's and a tag."""

    def run(check):
        first, last = (endpoint(fleet.gateways[it], request.param) for it in (0, -1))
        for worker in fleet.workers:
            with only_free(fleet, request.param, worker):
                check(first, last, new_tag())

    return run


def stateless_call(url, tool, **arguments):
    body, headers = Caller(url, capabilities={}).request("tools/call", **tool_call(tool, **arguments))
    return Stream(url, headers | {"Accept": "application/json, text/event-stream"}, body)


def test_progress_and_the_result_reach_clients_of_both_eras(fleet, on_each_worker):
    def check(first, last, tag):
        for call in [Session.open(last).call, stateless_call]:
            with call(first, "sleep", ms=3, steps=3, tag=tag) as stream:
                *events, answer = messages(stream)
            assert (progress(events), text(answer["result"])) == ([1, 2, 3], tag)
        assert fleet.runs(tag) == 2

    on_each_worker(check)


def test_errors_resources_and_prompts_pass(on_each_worker):
    def check(first, last, tag):
        caller = Caller(first)
        error = caller.send("tools/call", name="fail")["error"]
        assert (error["code"], error["data"]) == (1234, {"big": 2**64 + 1})
        assert Session.open(first).ask(last, "resources/read", uri="probe://note")["contents"][0]["text"]
        [message] = caller.ask("prompts/get", name="greet", arguments={"name": tag})["messages"]
        assert message["content"]["text"] == f"Hello, {tag}"

    on_each_worker(check)


def test_a_question_is_answered_by_clients_of_both_eras(on_each_worker):
    def check(first, last, tag):
        session, yes = Session.open(last), accept(answer=tag)
        with session.call(first, "ask", kind="elicitation", tag=tag) as stream:
            arriving = messages(stream)
            session.tell(last, id=next(arriving)["id"], result=yes)
            assert json.loads(text(next(arriving)["result"])) == [yes]

        params = {"name": "ask", "arguments": {"kind": "elicitation"}}
        asked = Caller(first, capabilities=CAN_BE_ASKED).ask("tools/call", **params)
        params |= {"inputResponses": dict.fromkeys(asked["inputRequests"], yes)}
        params |= {key: asked[key] for key in asked.keys() & {"requestState"}}
        assert json.loads(text(Caller(last, capabilities=CAN_BE_ASKED).ask("tools/call", **params))) == [yes]

    on_each_worker(check)


def test_a_cancellation_by_clients_of_both_eras_reaches_the_server(fleet, on_each_worker, gate):
    def check(first, last, tag):
        session = Session.open(last)
        with session.call(first, "gate", file=str(gate), tag=tag) as stream:
            stream.until("notifications/progress")
            session.tell(last, method="notifications/cancelled", params={"requestId": tag})
            fleet.await_event("cancelled", tag)

        # A stateless-era client cancels by leaving.
        with stateless_call(first, "gate", file=str(gate), tag=f"{tag}-left") as stream:
            stream.until("notifications/progress")
        fleet.await_event("cancelled", f"{tag}-left")

    on_each_worker(check)
