"""A recording HTTP server, and mcpq as a command."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from harness import Cluster, rpc
from harness.cluster import MCPQ
from harness.process import PATH

ENVIRONMENT = {"PATH": PATH}


@dataclass
class Received:
    method: str
    target: str
    headers: Message
    body: str


@dataclass
class Answer:
    body: bytes = b"ok"
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=lambda: {"Content-Type": "text/plain"})

    @classmethod
    def json(cls, value: Any, status: int = 200) -> "Answer":
        return cls(json.dumps(value).encode(), status, {"Content-Type": "application/json"})


@dataclass
class Recorder:
    url: str
    requests: list[Received]


@contextmanager
def recording(answer: Callable[[Received], Answer]) -> Iterator[Recorder]:
    requests: list[Received] = []

    class Handler(BaseHTTPRequestHandler):
        def respond(self) -> None:
            body = self.rfile.read(int(self.headers["Content-Length"] or 0)).decode()
            received = Received(self.command, self.path, self.headers, body)
            requests.append(received)
            reply = answer(received)
            self.send_response(reply.status)
            for name, value in {**reply.headers, "Content-Length": str(len(reply.body))}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(reply.body)

        do_GET = do_POST = do_PUT = do_DELETE = respond

        def log_message(self, format: str, *args: Any) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield Recorder(f"http://127.0.0.1:{server.server_port}", requests)
        finally:
            server.shutdown()


def serve(cluster: Cluster, config: Mapping[str, Any], env: Mapping[str, str] | None = None) -> str:
    """Starts Redis, a worker and a gateway, and gives the gateway's base URL."""
    cluster.configure(config)
    cluster.redis()
    cluster.node("worker", env=env)
    gateway = cluster.node("gateway")
    cluster.await_servers(gateway, list(config["servers"]))
    return gateway.url


def mcpq(
    folder: Path, *words: str | Path, stdin: str = "", env: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [MCPQ, *words],
        cwd=folder,
        env={**ENVIRONMENT, **(env or {})},
        input=stdin,
        capture_output=True,
        text=True,
        timeout=60,
    )


def python(code: str, *words: str) -> list[str]:
    return [sys.executable, "-ISc", code, *words]


def result(url: str, method: str, **params: Any) -> Any:
    reply = rpc(f"{url}/mcp", method, params).json()
    assert "result" in reply, reply
    return reply["result"]


def call(url: str, tool: str, /, **arguments: Any) -> Any:
    return result(url, "tools/call", name=tool, arguments=arguments)


def text(outcome: Any, failed: bool = False) -> Any:
    """The lone text of a tool's result."""
    assert outcome.get("isError", False) == failed, outcome
    [block] = outcome["content"]
    return block["text"]


def is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)
        return Path(f"/proc/{pid}/stat").read_text().rsplit(") ", 1)[1][0] != "Z"
    except (ProcessLookupError, FileNotFoundError):
        return False
