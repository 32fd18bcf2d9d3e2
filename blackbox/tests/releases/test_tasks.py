"""Tasks outlast a change of build."""

import json

from harness import http
from tests.tasks.support import accept, bearer, text

TASKS = {"tasks": ["*"]}


def test_a_task_that_has_ended_is_read_by_its_owner_alone(move, tag):
    move.begin(TASKS)
    completed, failed = move.caller().start("sleep", ms=0, tag=tag), move.caller().start("fail")
    result, error = move.caller().result(completed), move.caller().until(failed, status="failed")["error"]

    move.replace_all()

    assert move.caller().get(completed)["result"] == result and text(result) == tag
    assert move.caller().get(failed)["error"] == error
    plain = http(f"{move.url.removesuffix('/mcp')}/tasks/{completed}", headers=bearer())
    assert text(plain.json()["result"]) == tag
    assert "error" in move.caller("bob").send("tasks/get", taskId=completed)
    assert move.runs(tag) == 1


def test_a_queued_task_finishes_and_a_cancelled_one_never_starts(move, tag):
    move.begin(TASKS)
    move.stop(move.workers)
    cancelled = move.caller().start("sleep", ms=0, tag="cancelled")
    queued = move.caller().start("sleep", ms=0, tag=tag)
    move.caller().ask("tasks/cancel", taskId=cancelled)
    move.caller().until(cancelled, status="cancelled")

    move.replace_all()

    assert text(move.caller().result(queued)) == tag
    assert move.caller().get(cancelled)["status"] == "cancelled"
    assert (move.runs(tag), move.runs("cancelled")) == (1, 0)


def test_running_tasks_are_answered_and_cancelled_through_the_other_build(move, tag, gate):
    move.begin(TASKS)
    asking = move.caller().start("ask", kind="elicitation")
    running = move.caller().start("gate", file=str(gate), tag=tag)
    [key] = move.caller().until(asking, status="input_required")["inputRequests"]
    move.await_event("start", tag)

    move.replace_gateway()

    assert list(move.caller().get(asking)["inputRequests"]) == [key]
    move.caller().ask("tasks/update", taskId=asking, inputResponses={key: accept(answer="yes")})
    assert json.loads(text(move.caller().result(asking))) == [accept(answer="yes")]
    move.caller().ask("tasks/cancel", taskId=running)
    move.await_event("cancelled", tag)
    move.caller().until(running, status="cancelled")
