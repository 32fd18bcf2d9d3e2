"""Servers that make tasks themselves, in either era's form."""

import pytest

from harness import wait_for
from tests.tasks.support import accept, text


@pytest.fixture(scope="module")
def fleet(idle_fleet):
    own = idle_fleet.http_server("conformance", "--tasks", "--era", "stateless")
    idle_fleet.own = idle_fleet.processes[-1]
    servers = {
        "own": own,
        "child": idle_fleet.stdio_server("conformance", "--tasks", "--era", "stateless"),
        "listed": own | {"tasks": ["test_tool_with_task"]},
        "everything": {"command": "mcp-server-everything", "args": ["stdio"], "era": "handshake"},
    }
    idle_fleet.start(servers)
    return idle_fleet


@pytest.mark.parametrize("server", ["own", "child"])
def test_a_servers_task_is_seen_through_under_an_id_of_mcpqs(fleet, server):
    here, there = fleet.callers(server)
    assert text(here.call("greet", name="you")) == "Hello, you!"
    task = here.start("confirm_delete", filename="a.txt")
    assert not task.startswith("own-")
    [key] = there.until(task, status="input_required")["inputRequests"]
    assert fleet.callers(server, name="bob")[0].send("tasks/get", taskId=task)["error"]["code"] == -32602
    there.ask("tasks/update", taskId=task, inputResponses={key: accept(confirm=True)})
    assert text(here.result(task)) == "Deleted a.txt"


def test_its_status_shows_and_a_cancellation_reaches_it(fleet, tag):
    here, there = fleet.callers("own")
    task = here.start("slow_compute", seconds=600, label=tag)
    wait_for("the server's message", lambda: f"Computing {tag}" in there.get(task).get("statusMessage", ""))
    there.ask("tasks/cancel", taskId=task)
    assert fleet.own.expect("cancelled own-")


def test_a_question_before_the_servers_task_belongs_to_mcpqs(fleet):
    here, there = fleet.callers("listed")
    task = here.start("test_tool_with_task")
    [key] = there.until(task, status="input_required")["inputRequests"]
    there.ask("tasks/update", taskId=task, inputResponses={key: accept(name="you")})
    assert text(here.result(task)) == "Hello, you!"


def test_a_tool_that_needs_a_task_of_2025_serves_any_client(fleet, background):
    waiting = background(
        fleet.callers("everything", capabilities={})[0].call, "simulate-research-query", topic="tides"
    )
    here, there = fleet.callers("everything")
    task = here.start("simulate-research-query", topic="winds")
    assert "winds" in text(there.result(task))
    assert "tides" in text(waiting.result(60))
