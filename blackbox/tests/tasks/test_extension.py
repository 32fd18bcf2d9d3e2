"""The tasks extension of the stateless era, for servers that have never heard of it."""

import json

import pytest

from harness import wait_for
from tests.tasks.support import EXTENSION, Caller, accept, messages, stream, text

HOUR_MS = 3_600_000
both_eras = pytest.mark.parametrize("server", ["old", "new"])


@pytest.fixture(scope="module")
def fleet(idle_fleet):
    old, new = idle_fleet.probe("--era", "handshake"), idle_fleet.probe("--era", "stateless")
    tasks = {"tasks": ["gate*", "ask", "fail", "raw", "flood"]}
    servers = {
        "old": old | tasks,
        "new": new | tasks,
        "timed": old | {"task_after": "200ms"},
        "patient": old | {"task_after": "10m"},
        "brief": old | tasks | {"task_timeout": "500ms"},
        "hasty": old | tasks | {"timeout": "100ms"},
        "guarded": old | tasks | {"approval": ["gate"]},
        "without": old,
    }
    idle_fleet.start(servers)
    return idle_fleet


def test_the_extension_is_declared_only_where_a_task_can_come(fleet):
    def declares(server):
        return EXTENSION in fleet.callers(server)[0].ask("server/discover")["capabilities"].get(
            "extensions", {}
        )

    assert [declares(server) for server in ("old", "timed", "without")] == [True, True, False]


@both_eras
def test_another_gateway_shows_progress_and_then_the_result(fleet, server, gate, tag):
    here, there = fleet.callers(server)
    task = here.start("gate", file=str(gate), tag=tag)
    assert there.until(task, statusMessage=f"{tag} (1/3)")["status"] == "working"
    gate.touch()
    result = there.result(task)
    assert (text(result), result["resultType"]) == (tag, "complete")
    assert here.get(task)["result"] == result
    assert fleet.events(tag) == ["start", "finish"]


def test_a_task_that_has_ended_no_longer_changes(fleet, tag):
    here, there = fleet.callers("old")
    task = here.start("gate", file="/", tag=tag)
    ended = here.until(task, status="completed")
    there.ask("tasks/cancel", taskId=task)
    assert there.get(task) == here.get(task) == ended


def test_other_tools_and_other_clients_get_a_result(fleet, tag):
    assert text(fleet.callers("old")[0].call("echo", text=tag)) == tag
    assert text(fleet.callers("old", capabilities={})[0].call("gate", file="/", tag=tag)) == tag


def test_invalid_arguments_make_no_task(fleet, tag):
    result = fleet.callers("old")[0].call("gate", tag=tag)
    assert result["isError"] and "taskId" not in result
    assert fleet.runs(tag) == 0


def test_a_call_becomes_a_task_only_after_the_set_time(fleet, gate, tag):
    assert text(fleet.callers("patient")[0].call("sleep", ms=20)) == "done"
    here, there = fleet.callers("timed")
    task = here.start("gate", file=str(gate), tag=tag)
    there.until(task, statusMessage=f"{tag} (1/3)")
    gate.touch()
    assert text(there.result(task)) == tag
    assert fleet.runs(tag) == 1


def test_a_call_that_ends_in_time_still_streams_its_progress(fleet):
    caller = fleet.callers("patient", headers={"Accept": "application/json, text/event-stream"})[0]
    call = {"name": "sleep", "arguments": {"ms": 30, "steps": 2}, "_meta": {"progressToken": "mine"}}
    with stream(caller.url, *caller.request("tools/call", **call)) as response:
        assert response.headers.get_content_type() == "text/event-stream"
        *reports, last = messages(response)
    assert [(it["params"]["progressToken"], it["params"]["progress"]) for it in reports] == [
        ("mine", 1),
        ("mine", 2),
    ]
    assert text(last["result"]) == "done"


@pytest.mark.parametrize("server", ["old", "new", "patient"])
def test_questions_are_answered_on_any_gateway(fleet, server, tag):
    here, there = fleet.callers(server)
    task, keys = here.start("ask", kind="elicitation", rounds=2, tag=tag), []
    for asker, answerer, word in [(here, there, "one"), (there, here, "two")]:
        [(key, question)] = asker.until(task, status="input_required")["inputRequests"].items()
        assert (question["method"], question["params"]["message"]) == ("elicitation/create", tag)
        answerer.ask("tasks/update", taskId=task, inputResponses={key: accept(answer=word)})
        wait_for("the answer to show", lambda key=key: key not in here.get(task).get("inputRequests", {}))
        keys.append(key)
    assert json.loads(text(here.result(task))) == [accept(answer="one"), accept(answer="two")]
    assert keys[0] != keys[1]


def test_an_answer_reaches_only_the_task_that_it_is_sent_to(fleet):
    [alice, _], [_, bob] = fleet.callers("new"), fleet.callers("new", name="bob")
    hers, his = alice.start("ask", kind="elicitation"), bob.start("ask", kind="elicitation")
    [key] = alice.until(hers, status="input_required")["inputRequests"]
    bob.until(his, status="input_required")
    bob.ask("tasks/update", taskId=his, inputResponses={key: accept(answer="bob")})
    alice.ask("tasks/update", taskId=hers, inputResponses={key: accept(answer="alice")})
    assert json.loads(text(alice.result(hers))) == [accept(answer="alice")]
    assert bob.get(his)["status"] == "input_required"


def test_approval_is_asked_within_the_task(fleet, tag):
    here, there = fleet.callers("guarded")
    task = here.start("gate", file="/", tag=tag)
    [(key, question)] = there.until(task, status="input_required")["inputRequests"].items()
    assert tag in question["params"]["message"]
    assert fleet.runs(tag) == 0
    fields = question["params"]["requestedSchema"]["properties"]
    there.ask("tasks/update", taskId=task, inputResponses={key: accept(**dict.fromkeys(fields, True))})
    assert text(here.result(task)) == tag


@both_eras
def test_a_cancellation_reaches_the_server(fleet, server, gate, tag):
    here, there = fleet.callers(server)
    task = here.start("gate", file=str(gate), tag=tag)
    wait_for("the tool to start", lambda: fleet.runs(tag))
    there.ask("tasks/cancel", taskId=task)
    assert here.get(task)["status"] == "cancelled"
    wait_for("the cancellation", lambda: fleet.events(tag) == ["start", "cancelled"])


@pytest.mark.parametrize("method", ["tasks/get", "tasks/update", "tasks/cancel"])
def test_to_anyone_else_a_task_does_not_exist(fleet, method, gate, tag):
    owner = fleet.callers("old")[0]
    task = owner.start("gate", file=str(gate), tag=tag)
    unknown = owner.send(method, taskId="0" * len(task), inputResponses={})["error"]
    assert unknown["code"] == -32602
    for stranger in [fleet.callers("old", name="bob")[1], fleet.callers("new")[1]]:
        assert stranger.send(method, taskId=task, inputResponses={})["error"] == unknown
    gate.touch()
    assert text(owner.result(task)) == tag


def test_a_servers_error_fails_the_task_and_a_tools_error_completes_it(fleet):
    here, there = fleet.callers("old")
    error = there.until(here.start("fail"), status="failed")["error"]
    assert error == {"code": 1234, "message": "failed on purpose", "data": {"big": 2**64 + 1}}
    result = there.result(here.start("raw", json='{"content":[],"isError":true,"n":18446744073709551617}'))
    assert (result["isError"], result["n"]) == (True, 2**64 + 1)


def test_a_flood_of_progress_does_not_lose_the_result(fleet):
    here, there = fleet.callers("old")
    assert text(there.result(here.start("flood", count=3000, bytes=10))) == "done"


def test_task_timeout_takes_the_place_of_timeout(fleet, gate, tag):
    hasty, brief = fleet.callers("hasty")[0], fleet.callers("brief")[0]
    lasting = hasty.start("gate", file=str(gate))
    error = brief.until(brief.start("gate", file=str(gate), tag=tag), status="failed")["error"]
    assert error["data"]["reason"] == "timeout"
    gate.touch()
    assert text(hasty.result(lasting)) == "done"


def test_a_task_expires_and_so_does_all_that_it_stored(fleet):
    here, there = fleet.callers("old")
    before = set(fleet.redis_cli("keys", "*"))
    task = here.start("gate", file="/")
    life = there.until(task, status="completed")["ttlMs"]
    assert HOUR_MS < life <= 2 * HOUR_MS
    lives = {key: int(fleet.redis_cli("pttl", key)[0]) for key in set(fleet.redis_cli("keys", "*")) - before}
    assert all(left != -1 and left <= life + 60_000 for left in lives.values()), lives
    # Two hours pass.
    [record] = [key for key in lives if "task:" in key]
    fleet.redis_cli("pexpire", record, "0")
    assert there.send("tasks/get", taskId=task)["error"]["code"] == -32602


# Last, because it replaces the module's gateways.
def test_a_task_outlives_every_gateway(fleet, gate, tag):
    caller = Caller(f"{fleet.gateways[0].url}/mcp")
    working, asking = (
        caller.start("old_gate", file=str(gate), tag=tag),
        caller.start("new_ask", kind="elicitation"),
    )
    wait_for("the tool to start", lambda: fleet.runs(tag))
    unfinished = caller.start("old_gate", file=f"{gate}2", tag=f"{tag}2")
    for gateway in fleet.gateways:
        gateway.process.kill()
    gate.touch()
    wait_for("the tool to end", lambda: "finish" in fleet.events(tag))

    fleet.gateways = [fleet.gateway(), fleet.gateway()]
    caller = Caller(f"{fleet.gateways[1].url}/mcp")
    assert text(caller.result(working)) == tag
    [key] = caller.until(asking, status="input_required")["inputRequests"]
    caller.ask("tasks/update", taskId=asking, inputResponses={key: accept(answer="late")})
    assert json.loads(text(caller.result(asking))) == [accept(answer="late")]
    gate.with_name("gate2").touch()
    assert text(caller.result(unfinished)) == f"{tag}2"
    assert fleet.events(tag) == fleet.events(f"{tag}2") == ["start", "finish"]
