"""A task's status follows its client's revision, and a server's own task ids stay behind mcpq."""

import json
import uuid

import pytest

from harness import http, wait_for
from tests.access.mocks import Mock
from tests.tasks.support import TAKES_TASKS
from tests.upstream.instance_support import (
    ELICITS,
    STATELESS,
    Session,
    Stateless,
    deploy,
    elicited,
    text,
    typescript_server,
)

OWN_ID = "own-task-"
RELATED = "io.modelcontextprotocol/related-task"
ENDED = ("completed", "failed", "cancelled")
TIMES = {"createdAt": "2026-01-01T00:00:00Z", "lastUpdatedAt": "2026-01-01T00:00:00Z", "ttlMs": None}


class ExtensionServer(Mock):
    """Speaks the stateless era, and has tools like those of instance_task_server.mjs, as tasks of its own."""

    TOOLS = ["succeed", "refuse", "ask", "give_up", "forget"]

    def __init__(self):
        super().__init__()
        self.tools, self.answers = {}, {}
        self.config = {"url": f"{self.url}/mcp", "era": "stateless"}

    def answer(self, request):
        body = json.loads(request.body)
        outcome = self.outcome(body["method"], body.get("params", {}))
        member = {"error": outcome} if "code" in outcome else {"result": {"resultType": "complete"} | outcome}
        return 200, {"jsonrpc": "2.0", "id": body.get("id"), **member}, {}

    def outcome(self, method, params):
        match method:
            case "server/discover":
                capabilities = {"tools": {}, "extensions": TAKES_TASKS["extensions"]}
                return {"supportedVersions": [STATELESS], "capabilities": capabilities}
            case "tools/list":
                return {"tools": [{"name": name, "inputSchema": {"type": "object"}} for name in self.TOOLS]}
            case "tools/call":
                task = f"{OWN_ID}{uuid.uuid4()}"
                self.tools[task] = params["name"]
                return {"resultType": "task", "taskId": task, "status": "working", **TIMES}
            case "tasks/get" if self.tools[params["taskId"]] == "forget":
                return {"code": -32602, "message": f"Task not found: {params['taskId']}"}
            case "tasks/get":
                return {"taskId": params["taskId"], **TIMES, **self.state(params["taskId"])}
            case "tasks/update":
                self.answers[params["taskId"]] = params["inputResponses"]["name"]["content"]["answer"]
                return {}
        return {"code": -32601, "message": "Method not found"}

    def state(self, task):
        mark = {RELATED: {"taskId": task}}

        def completed(text, **rest):
            result = {"resultType": "complete", "content": [{"type": "text", "text": text}], **rest}
            return {"status": "completed", "result": result}

        match self.tools[task]:
            case "succeed":
                return completed("done", _meta={"kept": True, **mark})
            case "refuse":
                return completed("refused", isError=True)
            case "ask" if task in self.answers:
                return completed(self.answers[task])
            case "ask":
                schema = {"type": "object", "properties": {"answer": {"type": "string"}}}
                params = {"message": "name", "requestedSchema": schema, "_meta": mark}
                question = {"method": "elicitation/create", "params": params}
                return {"status": "input_required", "inputRequests": {"name": question}}
        error = {"code": -32603, "message": "Out of paper", "data": {"taskId": task}}
        return {"status": "failed", "error": error}


@pytest.fixture(scope="module")
def base(shared):
    with ExtensionServer() as extension:
        servers = {
            "sdk": typescript_server(program="instance_task_server"),
            "extension": extension.config,
            "probe": shared.stdio_server("probe") | {"tasks": ["raw"]},
        }
        yield shared.haproxy(deploy(shared, {"servers": servers})[0])


def await_end(get):
    return wait_for("the task to end", lambda: (state := get())["status"] in ENDED and state)


def call_of_2025(base, call):
    with Session(f"{base}/mcp", ELICITS) as session:
        session.ask("logging/setLevel", level="debug")
        return session.send("tools/call", call), session.heard


def task_of_2025(base, call):
    with Session(f"{base}/mcp", ELICITS) as session:
        session.ask("logging/setLevel", level="debug")
        task = {"taskId": session.ask("tools/call", **call, task={})["task"]["taskId"]}
        response = session.send("tasks/result", task)
        session.ask("tasks/get", **task)
        return response, session.heard


def stateless_call(base, call):
    client = Stateless(f"{base}/mcp", ELICITS)
    meta = {"io.modelcontextprotocol/logLevel": "debug"}
    return client.complete("tools/call", call | {"_meta": meta}), client.heard


def stateless_task(base, call):
    def get():
        state = client.ask("tasks/get", taskId=task)
        if answers := {key: elicited(it) for key, it in state.get("inputRequests", {}).items()}:
            client.ask("tasks/update", taskId=task, inputResponses=answers)
        return state

    client = Stateless(f"{base}/mcp", TAKES_TASKS)
    task = client.ask("tools/call", **call)["taskId"]
    return await_end(get), client.heard


def plain_task(base, call):
    task = http(f"{base}/tools/{call['name']}/tasks", {"arguments": call.get("arguments", {})}).json()
    state = await_end(lambda: http(f"{base}/tasks/{task['taskId']}").json())
    return state, [task, state]


# Each makes a call, and gives what holds its `result` or `error`, and all that it was sent.
MCP_CLIENTS = [call_of_2025, task_of_2025, stateless_call, stateless_task]
CLIENTS = [*MCP_CLIENTS, plain_task]
SERVERS = ["sdk", "extension"]

REFUSAL = {"content": [{"type": "text", "text": "refused"}], "isError": True}
REFUSING = {
    "an ordinary tool": {"name": "probe_raw", "arguments": {"json": json.dumps(REFUSAL)}},
    "a server's task of 2025": {"name": "sdk_refuse"},
    "a server's task in the extension": {"name": "extension_refuse"},
}


def assert_refusal(result):
    assert {name: result.get(name) for name in REFUSAL} == REFUSAL


@pytest.mark.parametrize("source", REFUSING)
def test_a_task_of_2025_fails_at_a_tool_error_and_still_gives_the_result(base, source):
    with Session(f"{base}/mcp") as session:
        task = {"taskId": session.ask("tools/call", **REFUSING[source], task={})["task"]["taskId"]}
        assert await_end(lambda: session.ask("tasks/get", **task))["status"] == "failed"
        result = session.ask("tasks/result", **task)
        assert_refusal(result)
        assert result["_meta"][RELATED] == task
        assert session.send("tasks/cancel", task)["error"]["code"] == -32602
        assert session.ask("tasks/get", **task)["status"] == "failed"


@pytest.mark.parametrize(
    "result",
    [{"isError": False}, {"structuredContent": {"isError": True}}],
    ids=["isError is false", "isError is in the data"],
)
def test_a_task_of_2025_without_a_tool_error_is_completed(base, result):
    call = {"name": "probe_raw", "arguments": {"json": json.dumps({"content": [], **result})}}
    _, heard = task_of_2025(base, call)
    assert heard[-1]["result"]["status"] == "completed"


@pytest.mark.parametrize("client", [stateless_task, plain_task])
@pytest.mark.parametrize("source", REFUSING)
def test_any_other_task_is_completed_by_a_tool_error(base, source, client):
    state, _ = client(base, REFUSING[source])
    assert state["status"] == "completed"
    assert_refusal(state["result"])


@pytest.mark.parametrize("client", CLIENTS)
@pytest.mark.parametrize("server", SERVERS)
def test_a_result_keeps_its_meta_but_not_the_servers_task_id(base, server, client):
    outcome, heard = client(base, {"name": f"{server}_succeed"})
    assert (text(outcome["result"]), outcome["result"]["_meta"]["kept"]) == ("done", True)
    assert OWN_ID not in json.dumps(heard)


@pytest.mark.parametrize("client", MCP_CLIENTS)
@pytest.mark.parametrize("server", SERVERS)
def test_a_question_comes_without_the_servers_task_id(base, server, client):
    outcome, heard = client(base, {"name": f"{server}_ask"})
    assert text(outcome["result"]) == "elicited name"
    assert OWN_ID not in json.dumps(heard)


@pytest.mark.parametrize("server", SERVERS)
def test_the_question_and_the_result_of_a_task_of_2025_name_mcpqs_task(base, server):
    response, heard = task_of_2025(base, {"name": f"{server}_ask"})
    [question] = [it["params"] for it in heard if it.get("method") == "elicitation/create"]
    task = {"taskId": heard[-1]["result"]["taskId"]}
    assert [it["_meta"][RELATED] for it in (question, response["result"])] == [task, task]


@pytest.mark.parametrize("client", [call_of_2025, stateless_call])
def test_notifications_come_without_the_servers_task_id(base, client):
    outcome, heard = client(base, {"name": "sdk_log"})
    assert text(outcome["result"]) == "logged"
    notices = [(it["method"], it["params"].get("data")) for it in heard if "method" in it]
    assert notices == [("notifications/message", "a line")]
    assert OWN_ID not in json.dumps(heard)


@pytest.mark.parametrize("client", CLIENTS)
@pytest.mark.parametrize("tool", ["give_up", "forget"])
@pytest.mark.parametrize("server", SERVERS)
def test_an_error_comes_without_the_servers_task_id(base, server, tool, client):
    outcome, heard = client(base, {"name": f"{server}_{tool}"})
    assert outcome["error"]["message"]
    assert OWN_ID not in json.dumps(heard)
