"""Two gateways and a worker on Redis, with the callers, the operator and the probe's ledger."""

import json
import os
import subprocess
import uuid
from collections.abc import Iterator, Mapping
from http.client import HTTPConnection
from typing import Any

from harness import Cluster, Node, Reply, http, rpc, wait_for
from harness.cluster import MCPQ

Message = dict[str, Any]

KEYS = {"alice": "alice-key-0123456789abcdef0123", "bob": "bob-key-0123456789abcdef012345"}
AUTH = {"keys": [{"name": name, "key": key} for name, key in KEYS.items()]}
STREAMING = {"Accept": "application/json, text/event-stream"}


def new_tag() -> str:
    return uuid.uuid4().hex


def signed(who: str = "alice") -> dict[str, str]:
    return {"Authorization": f"Bearer {KEYS[who]}"}


def call(
    gateway: Node,
    tool: str,
    arguments: Mapping[str, Any],
    who: str = "alice",
    path: str = "/mcp",
    headers: Mapping[str, str] | None = None,
) -> Message:
    """A call by a client that cannot be asked anything."""
    params = {"name": tool, "arguments": arguments}
    answer: Message = rpc(gateway.url + path, "tools/call", params, {**signed(who), **(headers or {})}).json()
    return answer


def listed(gateway: Node, path: str = "/mcp") -> dict[str, Message]:
    tools = rpc(gateway.url + path, "tools/list", headers=signed()).json()["result"]["tools"]
    return {tool["name"]: tool for tool in tools}


def stream(gateway: Node, message: Message, headers: Mapping[str, str]) -> Iterator[Message]:
    """Posts to /mcp, and gives the messages of the answer as they arrive."""
    connection = HTTPConnection(gateway.url.removeprefix("http://"), timeout=60)
    try:
        body = json.dumps({"jsonrpc": "2.0", **message})
        connection.request("POST", "/mcp", body, {"Content-Type": "application/json", **STREAMING, **headers})
        response = connection.getresponse()
        if "event-stream" not in response.headers.get("Content-Type", ""):
            yield json.loads(response.read())
        for line in response:
            if line.startswith(b"data:") and line[5:].strip():
                yield json.loads(line[5:])
    finally:
        connection.close()


def text(answer: Message) -> str:
    assert "content" in answer.get("result", {}), answer
    return str(answer["result"]["content"][0]["text"])


def refusal(answer: Message) -> str:
    """The reason of an error that says that the tool did not run."""
    assert answer.get("error", {}).get("data", {}).get("may_have_run") is False, answer
    return str(answer["error"]["data"]["reason"])


def admin(gateway: Node, path: str, body: Any = None, method: str | None = None) -> Reply:
    return http(f"{gateway.admin}/api/{path}", body, method=method)


def mcpq(*words: str, status: int = 0) -> str:
    """What a command prints."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("MCPQ_")}
    done = subprocess.run([MCPQ, *words], capture_output=True, text=True, timeout=60, env=env)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def operate(gateway: Node, *words: str, status: int = 0) -> str:
    return mcpq(*words, "--admin-url", gateway.admin, status=status)


def metric(node: Node, series: str) -> float:
    lines = http(f"{node.admin}/metrics").text.splitlines()
    [value] = [line.removeprefix(series) for line in lines if line.startswith(f"{series} ")]
    return float(value)


class Site:
    """Each of `servers` is the same probe, with settings of its own."""

    def __init__(self, cluster: Cluster, servers: Mapping[str, Message], **config: Any) -> None:
        self.cluster, self.ledger = cluster, cluster.folder / "ledger.jsonl"
        probe = cluster.http_server("probe", "--ledger", str(self.ledger))
        self.config = {"auth": AUTH, "servers": {name: probe | it for name, it in servers.items()}, **config}
        cluster.configure(self.config)
        cluster.redis()
        self.worker = cluster.node("worker")
        self.gateways = [self.start_gateway(), self.start_gateway()]

    def start_gateway(self) -> Node:
        gateway = self.cluster.node("gateway")

        def serves_all() -> bool:
            paths = [f"{gateway.url}/servers/{name}/mcp" for name in self.config["servers"]]
            return all(rpc(path, "ping", headers=signed()).is_from_known_server() for path in paths)

        wait_for("the servers", serves_all, 90)
        return gateway

    def runs(self, tag: str) -> int:
        """How often a call with that tag has reached the server."""
        events = map(json.loads, self.ledger.read_text().split("\n")[:-1])
        return sum(event["event"] == "start" and event["tag"] == tag for event in events)

    def waiting(self, tag: str) -> list[Message]:
        """The requests for approval with that tag."""
        return [it for it in admin(self.gateways[1], "approvals").json() if tag in it["arguments"]]

    def tell_redis(self, *words: str) -> None:
        command = ["redis-cli", "-u", str(self.cluster.redis_url), *words]
        subprocess.run(command, check=True, capture_output=True, timeout=60)
