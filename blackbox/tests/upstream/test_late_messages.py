"""What a server says after a request has been answered reaches the session that it is meant for, once."""

import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_for
from tests.access.support import message
from tests.upstream.instance_support import Session, deploy, text, typescript_server
from tests.upstream.state_support import Listener, at, listen, state_server

PROGRESS, COMPLETE = "notifications/progress", "notifications/elicitation/complete"
RELATED = "io.modelcontextprotocol/related-task"
OPENS_URLS = {"elicitation": {"url": {}}}
TASK_TOOLS = ["plain_report", "sdk_report", "sdk_report_by_queue"]


@pytest.fixture(scope="module")
def gateways(shared):
    servers = {
        "plain": state_server(tasks=["report"]),
        "common": state_server(),
        "own": state_server(isolation="session", era="handshake"),
        "sdk": typescript_server(program="state_task_server") | {"era": "handshake"},
    }
    # One worker, so that the calls of all sessions meet in one child.
    return deploy(shared, {"servers": servers})[0]


@pytest.fixture
def session(gateways):
    with Session(f"{gateways[0].url}/mcp", OPENS_URLS) as session:
        yield session


@pytest.fixture
def other(gateways):
    with Session(f"{gateways[0].url}/mcp", OPENS_URLS) as session:
        yield session


class Task:
    """Reports twice at once, a third time on `go_on`, and ends on `finish`."""

    def __init__(self, session, tool, folder, token="mine"):
        self.token = token
        self.step, self.end = (folder / f"{token}-{name}" for name in ("step", "end"))
        arguments = {"steps": [None, None, str(self.step)], "gate": str(self.end)}
        meta = {"progressToken": token}
        self.id = session.ask("tools/call", name=tool, arguments=arguments, task={}, _meta=meta)["task"][
            "taskId"
        ]
        self.go_on, self.finish = self.step.touch, self.end.touch

    def reports(self, *steps):
        meta = {RELATED: {"taskId": self.id}}
        return [{"progressToken": self.token, "progress": step, "_meta": meta} for step in steps]

    def result_stream(self, session):
        return Listener(session.url, session.headers, message("tasks/result", {"taskId": self.id}))


def flush(session, stream):
    """Sends a notification to the stream and waits for it, so that what was under way has arrived."""
    method = "notifications/prompts/list_changed"
    count = len(stream.of(method))
    session.call("own_add", kind="prompts", name=uuid.uuid4().hex)
    stream.expect(method, count + 1)


def progress_in_responses(session):
    return [it for it in session.heard if it.get("method") == PROGRESS]


@pytest.mark.parametrize("gateway", [0, 1], ids=["same gateway", "other gateway"])
@pytest.mark.parametrize("tool", TASK_TOOLS)
def test_a_tasks_progress_arrives_once_on_the_sessions_stream(gateways, session, tmp_path, tool, gateway):
    with listen(at(gateways[gateway], session)) as stream:
        task = Task(session, tool, tmp_path)
        stream.expect(PROGRESS, 2)
        with task.result_stream(at(gateways[1], session)) as waiting:
            task.go_on()
            stream.expect(PROGRESS, 3)
            task.finish()
            assert text(waiting.response()["result"]) == "report"
        flush(session, stream)
    assert stream.of(PROGRESS) == task.reports(1, 2, 3)
    assert waiting.of(PROGRESS) + progress_in_responses(session) == []


@pytest.mark.parametrize("token", ["mine", 7])
@pytest.mark.parametrize("tool", TASK_TOOLS)
def test_without_a_stream_the_result_carries_the_progress_from_the_start(
    gateways, session, tmp_path, tool, token
):
    task = Task(session, tool, tmp_path, token)
    with task.result_stream(at(gateways[1], session)) as waiting:
        waiting.expect(PROGRESS, 2)
        task.go_on()
        waiting.expect(PROGRESS, 3)
        task.finish()
        assert text(waiting.response()["result"]) == "report"
    assert waiting.of(PROGRESS) == task.reports(1, 2, 3)
    assert progress_in_responses(session) == []


def test_no_report_is_repeated_or_lost_when_the_stream_opens_midway(gateways, session, tmp_path):
    task = Task(session, "plain_report", tmp_path)
    with task.result_stream(session) as waiting:
        waiting.expect(PROGRESS, 2)
        with listen(at(gateways[1], session)) as stream:
            task.go_on()
            wait_for("the third report", lambda: len(waiting.of(PROGRESS) + stream.of(PROGRESS)) >= 3, 15)
            task.finish()
            waiting.response()
            flush(session, stream)
    assert waiting.of(PROGRESS) + stream.of(PROGRESS) == task.reports(1, 2, 3)


def test_no_report_is_repeated_or_lost_when_the_stream_closes_midway(gateways, session, tmp_path):
    with listen(at(gateways[1], session)) as stream:
        task = Task(session, "plain_report", tmp_path)
        stream.expect(PROGRESS, 2)
    with task.result_stream(session) as waiting:
        task.go_on()
        task.finish()
        waiting.response()
    # A report may be on its way to the stream as that closes, so only repeats are ruled out.
    assert stream.of(PROGRESS) + waiting.of(PROGRESS) in (task.reports(1, 2), task.reports(1, 2, 3))


def test_a_second_request_for_the_result_goes_on_to_the_end(gateways, session, tmp_path):
    task = Task(session, "plain_report", tmp_path)
    with task.result_stream(session) as abandoned:
        abandoned.expect(PROGRESS, 2)
    with task.result_stream(at(gateways[1], session)) as waiting:
        task.go_on()
        wait_for("the third report", lambda: task.reports(3)[0] in waiting.of(PROGRESS), 15)
        task.finish()
        assert text(waiting.response()["result"]) == "report"


def test_progress_follows_the_stream_from_gateway_to_gateway(gateways, session, tmp_path):
    """There are many moves, because the close of each stream races with the opening of the next."""
    steps, heard = [tmp_path / str(n) for n in range(60)], []
    arguments = {"steps": list(map(str, steps)), "gate": str(tmp_path / "end")}
    session.ask("tools/call", name="plain_report", arguments=arguments, task={}, _meta={"progressToken": 1})
    for n, step in enumerate(steps):
        with listen(at(gateways[n % 2], session)) as stream:
            step.touch()
            heard += stream.expect(PROGRESS)
    (tmp_path / "end").touch()
    assert [it["progress"] for it in heard] == list(range(1, 61))


@pytest.mark.parametrize("tool", TASK_TOOLS)
def test_two_sessions_that_use_one_token_each_get_their_own_progress(session, other, tmp_path, tool):
    with listen(session) as mine, listen(other) as theirs:
        tasks = [Task(it, tool, tmp_path) for it in (session, other)]
        tasks[0].go_on()
        for stream in (mine, theirs):
            stream.expect(PROGRESS, 3)
        tasks[0].finish()
        for task, client, stream in zip(tasks, (session, other), (mine, theirs), strict=True):
            client.ask("tasks/result", taskId=task.id)
            flush(client, stream)
            assert stream.of(PROGRESS) == task.reports(1, 2, 3)


def by_question(session, server, id):
    assert session.call(f"{server}_visit", id=id) == "accept"


def by_error(session, server, id):
    params = {"name": f"{server}_require_visit", "arguments": {"ids": [f"{id}-before", id]}}
    error = session.send("tools/call", params)["error"]
    assert (error["code"], error["data"]["elicitations"][1]["elicitationId"]) == (-32042, id)


def completions_in_responses(session):
    return [it["params"] for it in session.heard if it.get("method") == COMPLETE]


@pytest.mark.parametrize("server", ["common", "own"])
@pytest.mark.parametrize("elicit", [by_question, by_error])
def test_the_end_of_an_elicitation_reaches_its_session_after_the_call(
    gateways, session, other, tmp_path, server, elicit
):
    ended = {"elicitationId": uuid.uuid4().hex}
    with listen(at(gateways[1], session)) as mine, listen(other) as theirs:
        session.call(f"{server}_notify", method=COMPLETE, params=ended, gate=str(tmp_path / "gate"))
        elicit(session, server, ended["elicitationId"])
        (tmp_path / "gate").touch()
        mine.expect(COMPLETE)
        flush(session, mine)
        flush(other, theirs)
    assert (mine.of(COMPLETE), theirs.of(COMPLETE)) == ([ended], [])


@pytest.mark.parametrize("elicit", [by_question, by_error])
def test_the_end_of_an_elicitation_passes_by_another_sessions_running_call(
    gateways, session, other, tmp_path, elicit
):
    ended = {"elicitationId": uuid.uuid4().hex}
    gate, started, release = (tmp_path / name for name in ("gate", "started", "release"))
    with listen(at(gateways[1], session)) as mine, listen(other) as theirs, ThreadPoolExecutor() as pool:
        session.call("common_notify", method=COMPLETE, params=ended, gate=str(gate))
        elicit(session, "common", ended["elicitationId"])
        call = pool.submit(other.call, "common_hold", started=str(started), gate=str(release))
        try:
            wait_for("the other call", started.exists)
            gate.touch()
            assert mine.expect(COMPLETE) == [ended]
        finally:
            release.touch()
        call.result()
        flush(other, theirs)
    assert theirs.of(COMPLETE) + completions_in_responses(other) == []


def test_the_end_of_an_elicitation_during_its_call_arrives_once(session):
    id = uuid.uuid4().hex
    with listen(session) as stream:
        session.call("common_visit", id=id, complete=True)
        flush(session, stream)
    assert completions_in_responses(session) + stream.of(COMPLETE) == [{"elicitationId": id}]


def test_the_end_of_an_elicitation_that_nobody_was_given_reaches_nobody(session):
    with listen(session) as stream:
        session.call("common_notify", method=COMPLETE, params={"elicitationId": "unheard-of"})
        flush(session, stream)
    assert completions_in_responses(session) + stream.of(COMPLETE) == []
