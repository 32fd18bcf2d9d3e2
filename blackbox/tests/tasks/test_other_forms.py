"""Tasks as 2025-11-25 has them, and over plain HTTP."""

import json
from pathlib import Path

import pytest

from harness import http, rpc, wait_for
from tests.tasks.support import KEYS, accept, bearer, messages, stream, text

RELATED = "io.modelcontextprotocol/related-task"
OF_2025 = bearer() | {"MCP-Protocol-Version": "2025-11-25"}


@pytest.fixture(scope="module")
def fleet(idle_fleet):
    idle_fleet.start({"p": idle_fleet.probe("--era", "handshake") | {"tasks": ["sleep", "gate", "ask"]}})
    return idle_fleet


@pytest.fixture(scope="module")
def urls(fleet):
    return [gateway.url for gateway in fleet.gateways]


@pytest.fixture(scope="module")
def sdk(fleet):
    base = fleet.haproxy(fleet.gateways)

    def run(tool, arguments, *mode):
        params = json.dumps({"name": tool, "arguments": arguments})
        script = Path(__file__).with_name("sdk-client.mjs")
        process = fleet.spawn("sdk", ["node", script, f"{base}/mcp", KEYS["alice"], params, *mode])
        return json.loads(process.expect(r"seen (.*)\n")[1])

    return run


def test_the_sdk_polls_a_task_to_its_result(sdk, fleet, tag):
    created, *_, last = sdk("p_sleep", {"ms": 50, "tag": tag})["steps"]
    assert (created["type"], created["task"]["status"]) == ("taskCreated", "working")
    assert text(last["result"]) == tag
    assert last["result"]["_meta"][RELATED] == {"taskId": created["task"]["taskId"]}
    assert fleet.runs(tag) == 1


def test_the_sdk_answers_a_tasks_questions(sdk):
    seen = sdk("p_ask", {"kind": "elicitation", "rounds": 2})
    created, *_, last = seen["steps"]
    assert json.loads(text(last["result"])) == [accept(answer="yes")] * 2
    assert [it["_meta"][RELATED] for it in seen["questions"]] == [{"taskId": created["task"]["taskId"]}] * 2


def test_the_sdk_cancels_a_task(sdk, gate):
    *_, status, last = sdk("p_gate", {"file": str(gate)}, "cancel")["steps"]
    assert (status["task"]["status"], last["type"]) == ("cancelled", "error")


def start_of_2025(url, tool, **arguments):
    reply = rpc(f"{url}/mcp", "tools/call", {"name": tool, "arguments": arguments, "task": {}}, OF_2025)
    return {"taskId": reply.json()["result"]["task"]["taskId"]}


def test_a_client_of_2025_that_does_not_ask_gets_a_result(urls):
    reply = rpc(f"{urls[0]}/mcp", "tools/call", {"name": "p_sleep", "arguments": {"ms": 1}}, OF_2025)
    assert text(reply.json()["result"]) == "done"


def test_the_server_is_not_asked_for_a_task(urls):
    task = start_of_2025(urls[0], "p_request")
    result = rpc(f"{urls[1]}/mcp", "tasks/result", task, OF_2025).json()["result"]
    assert "task" not in json.loads(text(result))["params"]


def test_tasks_result_waits_for_the_end_and_for_the_owner_only(urls, gate, tag, background):
    task = start_of_2025(urls[0], "p_gate", file=str(gate), tag=tag)
    waiting = background(rpc, f"{urls[1]}/mcp", "tasks/result", task, OF_2025)
    for method in ("tasks/get", "tasks/result", "tasks/cancel"):
        assert rpc(f"{urls[1]}/mcp", method, task, OF_2025 | bearer("bob")).json()["error"]["code"] == -32602
    assert not waiting.done()
    gate.touch()
    assert text(waiting.result(30).json()["result"]) == tag
    assert rpc(f"{urls[0]}/mcp", "tasks/cancel", task, OF_2025).json()["error"]["code"] == -32602
    assert rpc(f"{urls[0]}/mcp", "tasks/list", {}, OF_2025).json()["error"]["code"] == -32601


def test_a_cancellation_ends_the_wait_of_tasks_result(urls, gate):
    task = start_of_2025(urls[0], "p_gate", file=str(gate))
    request = {"jsonrpc": "2.0", "id": 1, "method": "tasks/result", "params": task}
    headers = OF_2025 | {"Accept": "application/json, text/event-stream"}
    with stream(f"{urls[1]}/mcp", request, headers) as response:
        rpc(f"{urls[0]}/mcp", "tasks/cancel", task, OF_2025)
        assert [it["error"]["code"] for it in messages(response)] == [-32602]


def submit(url, tool, **arguments):
    reply = http(f"{url}/tools/{tool}/tasks", {"arguments": arguments}, bearer())
    assert reply.status == 202, reply.text
    return reply.json()["taskId"]


def poll(url, status):
    return wait_for(status, lambda: (it := http(url, headers=bearer()).json())["status"] == status and it)


@pytest.mark.parametrize(("base", "tool"), [("", "p_echo"), ("/servers/p", "echo")])
def test_any_tool_can_be_submitted_and_polled(urls, base, tool, tag):
    task = submit(urls[0] + base, tool, text=tag)
    assert text(poll(f"{urls[1]}{base}/tasks/{task}", "completed")["result"]) == tag


def test_a_submission_is_checked_like_any_call(urls):
    def status(tool, headers):
        return http(f"{urls[0]}/tools/{tool}/tasks", {"arguments": {}}, headers).status

    assert [status("p_echo", bearer()), status("p_absent", bearer()), status("p_count", {})] == [
        400,
        404,
        401,
    ]


def test_a_watcher_sees_each_change_until_the_end(urls, gate, tag):
    task = submit(urls[0], "p_gate", file=str(gate), tag=tag)
    with stream(f"{urls[1]}/tasks/{task}/events") as response:
        states = messages(response)
        assert next(it for it in states if "statusMessage" in it)["statusMessage"] == f"{tag} (1/3)"
        gate.touch()
        *_, last = states
    assert (last["status"], text(last["result"])) == ("completed", tag)


def test_delete_cancels_and_a_watcher_that_leaves_does_not(fleet, urls, gate, tag):
    task = submit(urls[0], "p_gate", file=str(gate), tag=tag)
    with stream(f"{urls[0]}/tasks/{task}/events") as response:
        next(it for it in messages(response) if "statusMessage" in it)
    with stream(f"{urls[0]}/tasks/{task}/events") as response:
        states = messages(response)
        assert next(states)["status"] == "working"
        reply = http(f"{urls[1]}/tasks/{task}", headers=bearer(), method="DELETE")
        assert reply.json()["status"] == "cancelled"
        assert [it["status"] for it in states][-1] == "cancelled"
    wait_for("the cancellation", lambda: fleet.events(tag) == ["start", "cancelled"])


@pytest.mark.parametrize(("method", "suffix"), [("GET", ""), ("DELETE", ""), ("GET", "/events")])
def test_anothers_task_is_not_found(urls, method, suffix):
    task = submit(urls[0], "p_echo", text="mine")
    assert http(f"{urls[1]}/tasks/{task}{suffix}", headers=bearer("bob"), method=method).status == 404


# Last, because it ends the module's worker.
def test_a_task_whose_worker_dies_is_run_again_only_if_that_is_safe(fleet, urls, gate, tag):
    unsafe = submit(urls[0], "p_gate", file=str(gate), tag=tag)
    safe = submit(urls[0], "p_gate_safe", file=str(gate), tag=f"{tag}safe")
    wait_for("both to start", lambda: fleet.runs(tag) and fleet.runs(f"{tag}safe"))
    fleet.workers[0].process.kill()
    gate.touch()
    fleet.node("worker")
    error = poll(f"{urls[1]}/tasks/{unsafe}", "failed")["error"]
    assert (error["data"]["reason"], error["data"]["may_have_run"]) == ("outcome_unknown", True)
    assert text(poll(f"{urls[1]}/tasks/{safe}", "completed")["result"]) == f"{tag}safe"
    assert (fleet.runs(tag), fleet.runs(f"{tag}safe")) == (1, 2)
