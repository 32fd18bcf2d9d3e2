"""The catalog, calls that wait for a worker, and allowances outlast a change of build."""

from tests.releases.support import Session, messages, progress, reason
from tests.tasks.support import text


def test_a_queued_call_runs_once_on_a_worker_of_the_other_build(move, tag):
    move.begin()
    session = Session.open(move.url)
    move.stop(move.workers)
    with session.call(move.url, "sleep", ms=3, steps=3, tag=tag) as stream:
        opening = next(stream.events())
        move.await_queued(1)
        move.stop(move.gateways)
    assert move.runs(tag) == 0

    move.replace_all()

    with session.resume(move.url, opening) as stream:
        *events, answer = messages(stream)
    assert (progress(events), text(answer["result"])) == ([1, 2, 3], tag)
    move.await_queued(0)
    assert move.events(tag) == ["start", "finish"]


def test_the_catalog_is_served_whole_with_no_worker(move):
    def lists():
        kinds = {"tools": "tools", "prompts": "prompts", "resources": "resources"}
        kinds["resources/templates"] = "resourceTemplates"
        return [move.caller().ask(f"{kind}/list")[member] for kind, member in kinds.items()]

    move.begin()
    before = lists()
    move.stop(move.workers)

    move.replace_gateway()

    assert all(before) and lists() == before


def test_what_was_spent_of_an_allowance_stays_spent(move):
    move.begin(rate_limits=[{"per": "principal", "rate": "1/h", "burst": 2}])
    assert text(move.caller().call("echo", text="first")) == "first"

    move.replace_all()

    assert text(move.caller().call("echo", text="second")) == "second"
    assert reason(move.caller().send("tools/call", name="echo", arguments={"text": ""})) == "rate_limited"
