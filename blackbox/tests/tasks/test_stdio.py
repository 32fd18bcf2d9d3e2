"""`mcpq stdio`, launched by the official Python client."""

import json
import subprocess
from functools import partial

import pytest
from mcp import Client, StdioServerParameters
from mcp.client.stdio import stdio_client

from clients.python import PythonClient, sample, wire
from harness import free_port, wait_for
from harness.cluster import MCPQ
from tests.tasks.support import KEYS, STATELESS, text

HANDSHAKE = "2025-11-25"
both_eras = pytest.mark.parametrize("revision", [HANDSHAKE, STATELESS])
both_servers = pytest.mark.parametrize("server", ["old", "new"])


def arguments(url):
    return ["stdio", "--url", f"{url}/mcp", "--header", f"Authorization: Bearer {KEYS['alice']}"]


class Launcher(PythonClient):
    def __init__(self, url, revision):
        transport = stdio_client(
            StdioServerParameters(command=str(MCPQ), args=arguments(url)), subprocess.DEVNULL
        )
        mode = "auto" if revision == STATELESS else "legacy"
        self.reports, self.heard = [], []
        self.client = Client(
            transport, mode=mode, sampling_callback=sample, message_handler=self.hear, read_timeout_seconds=60
        )

    async def hear(self, message):
        self.heard.append(wire(message)["method"])


@pytest.fixture(scope="module")
def fleet(idle_fleet):
    idle_fleet.start(
        {"old": idle_fleet.probe("--era", "handshake"), "new": idle_fleet.probe("--era", "stateless")}
    )
    return idle_fleet


@pytest.fixture(scope="module")
def base(fleet):
    return fleet.haproxy(fleet.gateways)


@pytest.fixture
def client(base, revision):
    with Launcher(base, revision) as client:
        assert client.revision == revision
        yield client


class Doomed:
    """A gateway that is killed and then started again at its address."""

    def __init__(self, fleet):
        self.start = partial(fleet.gateway, "--listen", f"127.0.0.1:{free_port()}")
        self.node = self.start()


@pytest.fixture
def doomed(fleet):
    doomed = Doomed(fleet)
    yield doomed
    doomed.node.process.kill()


@both_eras
@both_servers
def test_calls_progress_and_questions(client, server, tag):
    assert f"{server}_echo" in [tool["name"] for tool in client.tools()]
    assert text(client.call(f"{server}_echo", {"text": "żółw\n🐢"})) == "żółw\n🐢"
    assert text(client.call(f"{server}_sleep", {"ms": 30, "steps": 3}, "p")) == "done"
    wait_for("the progress", lambda: client.progress() == [(1, 3), (2, 3), (3, 3)])
    answers = json.loads(text(client.call(f"{server}_ask", {"kind": "sampling", "rounds": 2, "tag": tag})))
    assert [answer["content"]["text"] for answer in answers] == [f"sampled {tag}"] * 2


@pytest.mark.parametrize("revision", [STATELESS])
def test_arguments_are_mirrored_into_headers(client):
    client.tools()
    assert text(client.call("new_region", {"region": "north"})) == "north"


@both_eras
@both_servers
def test_a_cancellation_reaches_the_server(fleet, client, server, gate, tag):
    call = client.portal.start_task_soon(
        client.client.call_tool, f"{server}_gate", {"file": str(gate), "tag": tag}
    )
    wait_for("the tool to start", lambda: fleet.runs(tag))
    assert text(client.call(f"{server}_echo", {"text": "meanwhile"})) == "meanwhile"
    call.cancel()
    wait_for("the cancellation", lambda: fleet.events(tag) == ["start", "cancelled"])


def test_a_call_resumes_after_its_gateway_is_killed(fleet, doomed, gate, tag, background):
    with Launcher(doomed.node.url, HANDSHAKE) as client:
        call = background(client.call, "old_gate", {"file": str(gate), "tag": tag}, "p")
        wait_for("the first progress", client.progress)
        doomed.node.process.kill()
        gate.touch()
        doomed.node = doomed.start()
        assert text(call.result(60)) == tag
        wait_for("each report, once", lambda: client.progress() == [(1, 3), (2, 3), (3, 3)])
        assert fleet.events(tag) == ["start", "finish"]

        def announced():
            client.call("old_add_tool", {"name": f"added{len(client.tools())}"})
            return "notifications/tools/list_changed" in client.heard

        wait_for("the session's own stream to be back", announced)


def test_so_does_a_call_that_has_reported_nothing(fleet, doomed, gate, tag, background):
    with Launcher(doomed.node.url, HANDSHAKE) as client:
        call = background(client.call, "old_gate", {"file": str(gate), "tag": tag})
        wait_for("the tool to start", lambda: fleet.runs(tag))
        # A slow call that began later has ended, so the gateway has opened this one's stream.
        client.call("old_sleep", {"ms": 500})
        doomed.node.process.kill()
        doomed.node = doomed.start()
        gate.touch()
        assert text(call.result(60)) == tag
        assert fleet.events(tag) == ["start", "finish"]


def test_a_stateless_call_is_sent_again_and_runs_once(fleet, doomed, gate, tag, background):
    with Launcher(doomed.node.url, STATELESS) as client:
        call = background(client.call, "new_gate", {"file": str(gate), "tag": tag}, "p")
        wait_for("the first progress", client.progress)
        doomed.node.process.kill()
        later = background(client.call, "new_echo", {"text": "later"})
        doomed.node = doomed.start()
        gate.touch()
        assert text(call.result(60)) == tag
        assert text(later.result(60)) == "later"
        assert fleet.runs(tag) == 1


@pytest.mark.parametrize("revision", [HANDSHAKE])
def test_a_forgotten_session_is_opened_again(fleet, client, tag):
    sessions = fleet.redis_cli("keys", "*session*")
    assert sessions
    fleet.redis_cli("del", *sessions)
    assert f"sampled {tag}" in text(client.call("old_ask", {"kind": "sampling", "tag": tag}))
    assert fleet.runs(tag) == 1


def pipe(flags, *lines):
    done = subprocess.run([MCPQ, *flags], input="\n".join(lines), capture_output=True, text=True, timeout=60)
    assert done.returncode == 0
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_a_script_gets_its_answers_after_closing_its_end(base):
    ping = '{"jsonrpc":"2.0","id":7,"method":"ping"}'
    fault, answer = pipe(arguments(base), "not json", "", ping)
    assert (fault["error"]["code"], answer) == (-32700, {"jsonrpc": "2.0", "id": 7, "result": {}})
    [refusal] = pipe(arguments(base)[:3], ping)
    assert (refusal["id"], "error" in refusal) == (7, True)
