"""A recording API on loopback, small descriptions of it, and calls to the tools that they become."""

import json
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from harness import Cluster, Node, rpc


@dataclass
class Request:
    method: str
    target: str
    headers: Message
    body: bytes


@dataclass
class Response:
    status: int = 200
    body: bytes = b"{}"
    media_type: str = "application/json"
    headers: dict[str, str] = field(default_factory=dict)


class Recorder(ThreadingHTTPServer):
    """Keeps every request. A route that gives `None` hangs up without an answer."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests: list[Request] = []
        self.routes: dict[str, Callable[[Request], Response | None]] = {}

    def reply(self, path: str, *responses: Response | None) -> None:
        """Answers with each in turn, and then with the last again."""
        rest = list(responses)
        self.routes[path] = lambda _: rest.pop(0) if len(rest) > 1 else rest[0]


class _Handler(BaseHTTPRequestHandler):
    server: Recorder

    def answer(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.command, self.requestline.split()[1], self.headers, body)
        self.server.requests.append(request)
        response = self.server.routes.get(request.target.split("?")[0], lambda _: Response())(request)
        if response:
            self.send_response(response.status)
            framing = {"Content-Type": response.media_type, "Content-Length": str(len(response.body))}
            for name, value in {**framing, "Connection": "close", **response.headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(response.body)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = answer

    def log_message(self, format: str, *args: Any) -> None:
        pass


@contextmanager
def recording() -> Iterator[Recorder]:
    with Recorder() as recorder:
        threading.Thread(target=recorder.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield recorder
        finally:
            recorder.shutdown()


def describe(paths: Mapping[str, Any], **rest: Any) -> dict[str, Any]:
    version = {} if "swagger" in rest else {"openapi": "3.0.3"}
    return {**version, "info": {"title": "Test", "version": "1"}, "paths": paths, **rest}


def operation(name: str, *parameters: Any, **rest: Any) -> dict[str, Any]:
    return {"operationId": name, "parameters": parameters, "responses": {}, **rest}


def parameter(name: str, place: str, **rest: Any) -> dict[str, Any]:
    return {"name": name, "in": place, "schema": {}, **rest}


def body(media_type: str, schema: Any, **rest: Any) -> dict[str, Any]:
    return {"required": True, "content": {media_type: {"schema": schema, **rest}}}


def fields(**properties: Any) -> dict[str, Any]:
    return {"type": "object", "properties": properties}


@dataclass
class Gateway:
    node: Node
    api: Recorder

    def ask(self, server: str, method: str, params: Any = None, **headers: str) -> Any:
        return rpc(f"{self.node.url}/servers/{server}/mcp", method, params, headers).json()

    def tools(self, server: str) -> dict[str, Any]:
        return list_tools(f"{self.node.url}/servers/{server}/mcp")

    def call(self, server: str, tool: str, arguments: Any = None, **headers: str) -> Any:
        """The JSON-RPC response. Afterwards the recorder holds the requests of this call alone."""
        self.api.requests.clear()
        return self.ask(server, "tools/call", {"name": tool, "arguments": arguments or {}}, **headers)

    def sent(self, server: str, tool: str, arguments: Any = None, **headers: str) -> Request:
        """The one request that a call makes."""
        response = self.call(server, tool, arguments, **headers)
        assert len(self.api.requests) == 1, response
        return self.api.requests[0]


def list_tools(url: str, headers: Mapping[str, str] | None = None) -> dict[str, Any]:
    tools, params = [], {}
    while True:
        page = rpc(url, "tools/list", params, headers).json()["result"]
        tools += page["tools"]
        if "nextCursor" not in page:
            named = {tool["name"]: tool for tool in tools}
            assert len(named) == len(tools)
            return named
        params = {"cursor": page["nextCursor"]}


@contextmanager
def serve(folder: Path, api: Recorder, servers: Mapping[str, Any], **rest: Any) -> Iterator[Gateway]:
    """A description given in place is written to a file. Each file's API is the recorder."""
    configured = {}
    for name, server in servers.items():
        source = server["openapi"]
        if isinstance(source, dict):
            (folder / f"{name}.json").write_text(json.dumps(source))
            source = f"{name}.json"
        base = {} if str(source).startswith("http://127.0.0.1:") else {"base_url": api.url}
        configured[name] = {**base, **server, "openapi": str(source)}
    with Cluster(folder) as cluster:
        cluster.configure({"servers": configured, **rest})
        node = cluster.node("run")
        cluster.await_servers(node, list(servers))
        yield Gateway(node, api)
