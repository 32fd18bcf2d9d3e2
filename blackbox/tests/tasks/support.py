"""Callers of the stateless era, event streams, and a look at what the probe and Redis hold."""

import json
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPResponse
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from harness import Cluster, Node, http, wait_for

STATELESS = "2026-07-28"
EXTENSION = "io.modelcontextprotocol/tasks"
TAKES_TASKS: Mapping[str, Any] = {"elicitation": {}, "extensions": {EXTENSION: {}}}
KEYS = {name: f"{name}-0123456789abcdef0123456789abcdef" for name in ("alice", "bob", "carol")}
AUTH = {
    "keys": [
        {"name": "alice", "key": KEYS["alice"]},
        {"name": "bob", "key": KEYS["bob"]},
        {"name": "carol", "key": KEYS["carol"], "tools": ["nothing"]},
    ]
}


def bearer(name: str = "alice") -> dict[str, str]:
    return {"Authorization": f"Bearer {KEYS[name]}"}


def text(result: Any) -> str:
    [block] = result["content"]
    return str(block["text"])


def accept(**content: Any) -> dict[str, Any]:
    return {"action": "accept", "content": content}


@dataclass
class Caller:
    """A stateless-era client of one endpoint."""

    url: str
    name: str = "alice"
    capabilities: Mapping[str, Any] = field(default_factory=lambda: TAKES_TASKS)
    headers: Mapping[str, str] = field(default_factory=dict)

    def request(self, method: str, **params: Any) -> tuple[dict[str, Any], dict[str, str]]:
        """The body and the headers."""
        meta = {
            **params.pop("_meta", {}),
            "io.modelcontextprotocol/protocolVersion": STATELESS,
            "io.modelcontextprotocol/clientCapabilities": self.capabilities,
            "io.modelcontextprotocol/clientInfo": {"name": "tests", "version": "1"},
        }
        headers = {"MCP-Protocol-Version": STATELESS, "Mcp-Method": method, "Accept": "application/json"}
        if subject := params.get("name", params.get("taskId")):
            headers["Mcp-Name"] = subject
        body = {"jsonrpc": "2.0", "id": 1, "method": method, "params": {**params, "_meta": meta}}
        return body, {**headers, **bearer(self.name), **self.headers}

    def send(self, method: str, **params: Any) -> Any:
        """Gives the JSON-RPC response."""
        return http(self.url, *self.request(method, **params)).json()

    def ask(self, method: str, **params: Any) -> Any:
        response = self.send(method, **params)
        assert "result" in response, response
        return response["result"]

    def tools(self) -> Any:
        return self.send("tools/list").get("result", {}).get("tools")

    def call(self, tool: str, **arguments: Any) -> Any:
        return self.ask("tools/call", name=tool, arguments=arguments)

    def start(self, tool: str, **arguments: Any) -> str:
        task = self.call(tool, **arguments)
        assert task["resultType"] == "task", task
        return str(task["taskId"])

    def get(self, task: str) -> Any:
        return self.ask("tasks/get", taskId=task)

    def until(self, task: str, **wanted: str) -> Any:
        """Polls until the task has those members."""

        def reached() -> Any:
            state = self.get(task)
            if wanted.items() <= {key: str(value) for key, value in state.items()}.items():
                return state
            assert state["status"] in ("working", "input_required"), state
            return None

        return wait_for(f"a task with {wanted}", reached)

    def result(self, task: str) -> Any:
        return self.until(task, status="completed")["result"]


class Fleet(Cluster):
    """A cluster on Redis whose probes write to one ledger."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.ledger = folder / "ledger.jsonl"
        self.ledger.touch()
        self.gateways: list[Node] = []
        self.workers: list[Node] = []
        self.servers: list[str] = []

    def probe(self, *flags: str) -> dict[str, Any]:
        return self.http_server("probe", "--ledger", str(self.ledger), *flags)

    def start(self, servers: Mapping[str, Any], workers: int = 1, **settings: Any) -> None:
        self.redis()
        self.configure({"servers": servers, "auth": AUTH, **settings})
        self.servers = list(servers)
        self.workers = [self.node("worker") for _ in range(workers)]
        self.gateways = [self.gateway(), self.gateway()]

    def gateway(self, *flags: str) -> Node:
        node = self.node("gateway", *flags)
        self.await_servers(node, self.servers, len(self.workers))
        for server in self.servers:
            wait_for(f"the tools of {server}", Caller(f"{node.url}/servers/{server}/mcp").tools)
        return node

    def callers(self, server: str, **options: Any) -> list[Caller]:
        """The same client at each gateway."""
        return [Caller(f"{it.url}/servers/{server}/mcp", **options) for it in self.gateways]

    def events(self, tag: str) -> list[str]:
        entries = map(json.loads, self.ledger.read_text().split("\n")[:-1])
        return [entry["event"] for entry in entries if entry.get("tag") == tag]

    def runs(self, tag: str) -> int:
        return self.events(tag).count("start")

    def redis_cli(self, *command: str) -> list[str]:
        program = ["redis-cli", "-u", str(self.redis_url), *command]
        return subprocess.run(program, capture_output=True, text=True, check=True).stdout.split()


@contextmanager
def stream(url: str, body: Any = None, headers: Mapping[str, str] | None = None) -> Iterator[HTTPResponse]:
    """A response whose body has not been read."""
    parts = urlsplit(url)
    connection = HTTPConnection(parts.netloc, timeout=30)
    try:
        method, payload = ("GET", None) if body is None else ("POST", json.dumps(body))
        headers = {"Content-Type": "application/json", **bearer(), **(headers or {})}
        connection.request(method, parts.path, payload, headers)
        yield connection.getresponse()
    finally:
        connection.close()


def messages(response: HTTPResponse) -> Iterator[Any]:
    """The data of each event, as it arrives."""
    for line in response:
        if line.startswith(b"data:") and line[5:].strip():
            yield json.loads(line[5:])
