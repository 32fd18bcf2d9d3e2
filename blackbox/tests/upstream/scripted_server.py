"""An MCP server on any transport that answers each call as its arguments say.

| Argument | The server |
|---|---|
| `tag` | Runs the call, notes the tag in `runs`, and gives it back |
| `refuse` | Answers with that `status`, `body` and `headers` instead; with `times`, only so often |
| `say` | Answers with that text, under the `type` and in the `framing` that the call names |

In a text, `<id>` stands for the request's id. In a refusal, `<key>` and `<url>` are its credential and URL.
"""

import json
import queue
import secrets
import sys
import threading
import time
from dataclasses import dataclass
from email.message import Message
from itertools import pairwise
from urllib.parse import urlencode

from harness import BLACKBOX, wait_for
from tests.access.support import call, text_of
from tests.upstream.network_servers import EVENT_STREAM, Server, arguments_of, message_of

CALL = "tools/call"
TOOLS = [
    {"name": "write", "inputSchema": {"type": "object"}},
    {"name": "read", "inputSchema": {"type": "object"}, "annotations": {"readOnlyHint": True}},
]
KNOWN_CAPABILITIES = {
    "2025-06-18": {"experimental", "roots", "sampling", "elicitation"},
    "2024-11-05": {"experimental", "roots", "sampling"},
}


def error_for(message, code, text):
    return {"jsonrpc": "2.0", "id": message.get("id"), "error": {"code": code, "message": text}}


def unknown_capabilities(message, revision):
    """What a strict server of that revision does not know in an `initialize`."""
    declared = message["params"]["capabilities"]
    inner = [f"{name}.{it}" for name in ["sampling", "elicitation"] for it in declared.get(name, {})]
    return inner + sorted(set(declared) - KNOWN_CAPABILITIES[revision])


def respond(message, revision="2025-11-25"):
    """The sound response to a request. A server of an older revision is strict about capabilities."""
    is_stateless = revision == "2026-07-28"
    capabilities = {"tools": {"listChanged": not is_stateless}}
    match message["method"]:
        case "server/discover" if is_stateless:
            result = {"supportedVersions": [revision], "capabilities": capabilities}
        case "initialize" if not is_stateless:
            if revision in KNOWN_CAPABILITIES and (unknown := unknown_capabilities(message, revision)):
                return error_for(message, -32602, f"Unrecognized field {unknown[0]}")
            info = {"name": "scripted", "version": "1"}
            result = {"protocolVersion": revision, "capabilities": capabilities, "serverInfo": info}
        case "ping":
            result = {}
        case "tools/list":
            result = {"tools": TOOLS}
        case "tools/call":
            result = {"content": [{"type": "text", "text": message["params"]["arguments"].get("tag", "")}]}
        case _:
            return error_for(message, -32601, "Method not found")
    result |= {"resultType": "complete"} if is_stateless else {}
    return {"jsonrpc": "2.0", "id": message["id"], "result": result}


def output_for(message, revision):
    """The bytes that answer a request."""
    text = message.get("params", {}).get("arguments", {}).get("say")
    if text is None:
        return json.dumps(respond(message, revision)).encode()
    return text.replace("<id>", json.dumps(message["id"])).encode()


@dataclass
class Seen:
    """A request. `method` is that of its message or, without one, that of HTTP."""

    at: float
    method: str
    path: str
    query: dict
    headers: Message
    message: dict
    arguments: dict

    @property
    def session(self):
        return self.headers["Mcp-Session-Id"] or self.query.get("session")


class Scripted(Server):
    """Speaks `http`, `sessionless`, `stateless` or `sse` at `path`, and answers 404 elsewhere.

    `intercept` sees each request first, and may give its status, body and headers.
    """

    def __init__(self, kind="http", intercept=None, path="/mcp", revision="2025-11-25"):
        super().__init__()
        self.kind, self.path = kind, path
        self.revision = "2026-07-28" if kind == "stateless" else revision
        self.intercept = intercept or (lambda seen: None)
        self.seen, self.runs, self.sessions, self.streams = [], [], set(), {}
        self.handshakes = 0
        self.unknown_session = 404, None, {}
        self.closed = threading.Event()

    def __exit__(self, *_):
        self.closed.set()
        for stream in list(self.streams.values()):
            stream.put(None)
        super().__exit__()

    def asked(self, method):
        return [it for it in list(self.seen) if it.method == method]

    def tries(self, tag):
        return [it for it in self.asked(CALL) if it.arguments.get("tag") == tag]

    def await_asked(self, method, count):
        wait_for(f"{count} of {method}", lambda: len(self.asked(method)) >= count)
        return self.asked(method)[:count]

    def answer(self, request):
        message, arguments = message_of(request), arguments_of(request)
        method = message.get("method", request.method)
        seen = Seen(
            time.monotonic(), method, request.path, request.query, request.headers, message, arguments
        )
        self.seen.append(seen)
        if answer := self.intercept(seen):
            return answer
        if self.kind == "sse":
            return self.over_sse(seen)
        if seen.path != self.path:
            return 404, None, {}
        if seen.session and seen.session not in self.sessions:
            return self.unknown_session
        if not message:
            return 405, None, {}
        return self.refusal(seen) or self.over_http(seen)

    def refusal(self, seen):
        refuse = seen.arguments.get("refuse")
        if not refuse or len(self.tries(seen.arguments["tag"])) > refuse.get("times", sys.maxsize):
            return None
        body = refuse.get("body", "").replace("<id>", json.dumps(seen.message["id"]))
        body = body.replace("<key>", seen.headers["Authorization"] or seen.headers["X-Api-Key"] or "")
        body = body.replace("<url>", f"{seen.path}?{urlencode(seen.query)}")
        return refuse["status"], body.encode(), refuse.get("headers", {})

    def run(self, seen):
        self.handshakes += seen.method == "initialize"
        if seen.method == CALL:
            self.runs.append(seen.arguments.get("tag"))
        return output_for(seen.message, self.revision)

    def open_session(self):
        self.sessions.add(session := secrets.token_hex(8))
        return session

    def over_http(self, seen):
        if "id" not in seen.message:
            return 202, None, {}
        body = self.run(seen)
        headers = {"Content-Type": seen.arguments.get("type", "application/json")}
        if seen.method == "initialize" and self.kind == "http" and "result" in json.loads(body):
            headers["Mcp-Session-Id"] = self.open_session()
        match seen.arguments.get("framing"):
            case "chunked":
                body = iter([body])
            case "bytewise":
                body = iter([bytes([it]) for it in body])
            case "left open":
                body = self.left_open(body)
        return 200, body, headers

    def left_open(self, body):
        yield body
        self.closed.wait()

    def over_sse(self, seen):
        if seen.path == self.path:
            return (200, self.events(), EVENT_STREAM) if seen.method == "GET" else (405, None, {})
        if seen.path != self.path.rpartition("/")[0] + "/messages":
            return 404, None, {}
        if seen.session not in self.sessions:
            return self.unknown_session
        if refusal := self.refusal(seen):
            return refusal
        if "id" in seen.message:
            lines = b"".join(b"data: %b\n" % line for line in self.run(seen).split(b"\n"))
            self.streams[seen.session].put(b"event: message\n%b\n" % lines)
        return 202, b"Accepted", {"Content-Type": "text/plain"}

    def events(self):
        session = self.open_session()
        stream = self.streams[session] = queue.SimpleQueue()
        yield f"event: endpoint\ndata: messages?session={session}\n\n".encode()
        yield from iter(stream.get, None)


def child(revision="2025-11-25"):
    """The configuration of this server on stdio."""
    arguments = ["-m", "tests.upstream.scripted_server", revision]
    return {"command": sys.executable, "args": arguments, "env": {"PYTHONPATH": str(BLACKBOX)}}


def new_tag():
    return secrets.token_hex(6)


def works(url, session=None):
    """Whether a plain call gets its own answer. Fails with the error, if it gets one."""
    tag = new_tag()
    return text_of(call(url, "write", session, tag=tag)) == tag


def error_of(reply):
    assert "error" in reply.json(), reply.text
    return reply.json()["error"]


def gaps(requests):
    """The seconds between requests. Load makes them longer, so only a lower bound is safe to assert."""
    return [later.at - earlier.at for earlier, later in pairwise(requests)]


if __name__ == "__main__":
    for request in map(json.loads, sys.stdin):
        if "id" in request and "method" in request:
            sys.stdout.buffer.write(output_for(request, sys.argv[1]) + b"\n")
            sys.stdout.buffer.flush()
