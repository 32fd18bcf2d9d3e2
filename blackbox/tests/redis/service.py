"""Two gateways and their workers on a store, the clients that call them, and the probe's ledger."""

import itertools
import json
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from http.client import HTTPConnection
from typing import Any, Self

from harness import Node, Reply, http, rpc, wait_for
from tests.redis.servers import Store

Message = dict[str, Any]

ACCEPT = {"Accept": "application/json, text/event-stream"}
BURST = 4
"""How many calls of `count` the whole cluster allows."""


def endpoint(gateway: Node) -> str:
    return f"{gateway.url}/servers/probe/mcp"


def call(
    gateway: Node, tool: str, session: dict[str, str] | None = None, **arguments: Any
) -> Iterator[Message]:
    """Sends a call at once, with its tag as id and progress token, and gives messages as they arrive."""
    tag = arguments["tag"]
    params = {"name": tool, "arguments": arguments, "_meta": {"progressToken": tag}}
    body = json.dumps({"jsonrpc": "2.0", "id": tag, "method": "tools/call", "params": params})
    connection = HTTPConnection(gateway.url.removeprefix("http://"), timeout=60)
    headers = {"Content-Type": "application/json", **ACCEPT, **(session or {})}
    connection.request("POST", "/servers/probe/mcp", body, headers)

    def messages() -> Iterator[Message]:
        try:
            response = connection.getresponse()
            if "event-stream" not in response.headers.get("Content-Type", ""):
                yield from map(json.loads, filter(None, [response.read()]))
            for line in response:
                if line.startswith(b"data:") and line[5:].strip():
                    yield json.loads(line[5:])
        finally:
            connection.close()

    return messages()


def answer(messages: Iterator[Message]) -> Message:
    """Reads to the end, and gives the one answer."""
    answers = [message for message in messages if "method" not in message]
    assert len(answers) == 1, answers
    return answers[0]


def text(message: Message) -> str:
    assert "result" in message, message
    return message["result"]["content"][0]["text"]


def send(gateway: Node, session: dict[str, str], **message: Any) -> Reply:
    return http(endpoint(gateway), {"jsonrpc": "2.0", **message}, {**ACCEPT, **session})


class Service:
    def __init__(self, store: Store, workers: int = 1, shards: int = 1, **server: Any) -> None:
        self.cluster = cluster = store.cluster
        self.ledger = cluster.folder / "ledger.jsonl"
        probe = cluster.http_server("probe", "--ledger", str(self.ledger))
        cluster.configure(
            {
                "redis": {**store.settings(), "shards": shards},
                "servers": {"probe": {**probe, "timeout": "45s", **server}},
                "rate_limits": [{"per": "global", "rate": "1/h", "burst": BURST, "tools": ["probe_count"]}],
            }
        )
        self.gateways = [cluster.node("gateway") for _ in range(2)]
        self.workers = [cluster.node("worker") for _ in range(workers)]
        for gateway in self.gateways:
            cluster.await_servers(gateway, ["probe"], workers)

    def tags(self, event: str) -> list[str]:
        lines = self.ledger.read_text().split("\n")[:-1]
        return [entry.get("tag") for entry in map(json.loads, lines) if entry["event"] == event]

    def await_event(self, event: str, tag: str) -> None:
        wait_for(f"{event} of {tag} in the ledger", lambda: tag in self.tags(event))

    def open_session(self) -> dict[str, str]:
        """Gives the session's headers. Each half of the handshake goes to another gateway."""
        hello = {
            "protocolVersion": "2025-11-25",
            "capabilities": {"elicitation": {}},
            "clientInfo": {"name": "test", "version": "1"},
        }
        reply = rpc(endpoint(self.gateways[0]), "initialize", hello)
        assert reply.status == 200, reply.text
        session = {"Mcp-Session-Id": reply.headers["Mcp-Session-Id"], "MCP-Protocol-Version": "2025-11-25"}
        assert send(self.gateways[1], session, method="notifications/initialized").status == 202
        return session

    def check_session(self, name: str) -> None:
        """Takes a session through progress, a question, a cancellation and its end, across the gateways."""
        one, other = self.gateways
        session = self.open_session()

        *progress, last = call(other, "sleep", session, ms=30, steps=3, tag=f"{name}-progress")
        assert [message["params"]["progress"] for message in progress] == [1, 2, 3]
        assert text(last) == f"{name}-progress"

        asking = call(one, "ask", session, kind="elicitation", tag=f"{name}-question")
        question, accepted = next(asking), {"action": "accept", "content": {"answer": name}}
        assert question.get("method") == "elicitation/create", question
        assert send(other, session, id=question["id"], result=accepted).status == 202
        assert json.loads(text(answer(asking))) == [accepted]

        tag = f"{name}-cancelled"
        running = call(one, "gate", session, file=str(self.cluster.folder / "never"), tag=tag)
        assert next(running)["method"] == "notifications/progress"
        send(other, session, method="notifications/cancelled", params={"requestId": tag})
        self.await_event("cancelled", tag)
        assert not any("result" in message for message in running)

        assert http(endpoint(other), headers=session, method="DELETE").status in (200, 204)
        params = {"name": "echo", "arguments": {"text": "late"}}
        assert send(one, session, id=1, method="tools/call", params=params).status == 404

    def check_rate_limit(self) -> None:
        gateways = self.gateways * BURST
        replies = [rpc(endpoint(gateway), "tools/call", {"name": "count"}) for gateway in gateways]
        assert [reply.status for reply in replies] == [200] * BURST + [429] * BURST
        assert replies[-1].json()["error"]["data"]["reason"] == "rate_limited"


class Load:
    """Light, steady calls of a tool that is not retry-safe, and one that lasts as long as the `with`."""

    CALLERS = 4
    CALLS_EACH = 2000
    PACE = 0.03

    def __init__(self, service: Service) -> None:
        self.service = service
        self.answers: dict[str, Message] = {}
        self._streaks = [0] * self.CALLERS
        self._callers: list[Future[None]] = []
        self._stop = threading.Event()
        self._pool = ThreadPoolExecutor(self.CALLERS)
        self._gate = service.cluster.folder / "gate"

    def __enter__(self) -> Self:
        gateway, session = self.service.gateways[0], self.service.open_session()
        self._slow = call(gateway, "gate", session, file=str(self._gate), tag="slow")
        self.service.await_event("start", "slow")
        self._callers = [self._pool.submit(self._run, index) for index in range(self.CALLERS)]
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._stop.set()
        self._gate.touch()
        self._pool.shutdown()
        if not failure:
            for caller in self._callers:
                caller.result()
            self.answers["slow"] = answer(self._slow)
            self._reconcile()

    def await_successes(self) -> None:
        """Waits until every caller has had ten results in a row, all from now on."""
        self._streaks = [0] * self.CALLERS

        def steady() -> bool:
            for caller in filter(Future.done, self._callers):
                caller.result()
            return min(self._streaks) >= 10

        wait_for("calls to succeed", steady, 60)

    def _run(self, index: int) -> None:
        gateways = itertools.cycle(self.service.gateways)
        for number in range(self.CALLS_EACH):
            if self._stop.wait(self.PACE):
                return
            tag, streaks = f"{index}-{number}", self._streaks
            self.answers[tag] = reply = answer(call(next(gateways), "sleep", ms=20, tag=tag))
            streaks[index] = streaks[index] + 1 if "result" in reply else 0

    def _reconcile(self) -> None:
        started = self.service.tags("start")
        assert sorted(started) == sorted(set(started)), "a call ran twice"
        for tag, reply in self.answers.items():
            assert reply["id"] == tag
            if "result" in reply:
                assert text(reply) == tag and tag in started
            else:
                # A timeout would be a call that was lost with nobody noticing.
                assert reply["error"]["data"]["reason"] in ("unavailable", "outcome_unknown"), reply
                assert reply["error"]["data"]["may_have_run"] or tag not in started, reply
