"""A client of either era that gives answers as they are on the wire.

The official clients drop members that they do not know and fill in defaults, which would hide differences.
"""

import contextlib
import itertools
import json
import os
import signal
import subprocess
from http.client import HTTPConnection
from urllib.parse import urlsplit

from harness import http
from harness.process import PATH

HANDSHAKE, STATELESS = "2025-11-25", "2026-07-28"
META = "io.modelcontextprotocol/"
KEY = "differential-0123456789abcdef0123456789"
INFO = {"name": "differential", "version": "1.0.0"}

# Some servers list tools by what the client can do, and a shared one is told that it can do everything.
CAPABILITIES = {
    "sampling": {},
    "elicitation": {"form": {}, "url": {}},
    "roots": {},
    "extensions": {f"{META}ui": {"mimeTypes": ["text/html;profile=mcp-app"]}},
}
ANSWERS = {
    "sampling/createMessage": {
        "role": "assistant",
        "model": "parrot",
        "content": {"type": "text", "text": "Polly"},
    },
    "elicitation/create": {"action": "accept", "content": {"name": "Ada"}},
    "roots/list": {"roots": []},
    "ping": {},
}


class Stdio:
    """A child, started from its entry in mcpq's configuration."""

    def __init__(self, config, log):
        with log.open("wb") as errors:
            self.child = subprocess.Popen(
                [config["command"], *config["args"]],
                cwd=config["cwd"],
                env={"PATH": PATH, **config["env"]},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                start_new_session=True,
            )
        self.log = log

    def send(self, message):
        self.child.stdin.write(json.dumps(message).encode() + b"\n")
        self.child.stdin.flush()

    def exchange(self, request):
        self.send(request)
        while line := self.child.stdout.readline():
            yield json.loads(line)
        raise EOFError(self.log.read_text())

    def close(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.child.pid, signal.SIGKILL)
        self.child.communicate()


class StreamableHttp:
    def __init__(self, url, revision):
        self.url, self.revision = url, revision
        self.headers = {
            "Accept": "application/json, text/event-stream",
            "Authorization": f"Bearer {KEY}",
            "Content-Type": "application/json",
            "MCP-Protocol-Version": revision,
        }

    def send(self, message):
        reply = http(self.url, message, self.headers)
        assert reply.status == 202, reply.text

    def exchange(self, request):
        headers, params, url = dict(self.headers), request["params"], urlsplit(self.url)
        if self.revision == STATELESS:
            headers["Mcp-Method"] = request["method"]
            if name := params.get("name", params.get("uri")):
                headers["Mcp-Name"] = name
        with contextlib.closing(HTTPConnection(url.netloc, timeout=90)) as connection:
            connection.request("POST", url.path, json.dumps(request), headers)
            response = connection.getresponse()
            if session := response.headers["Mcp-Session-Id"]:
                self.headers["Mcp-Session-Id"] = session
            if response.headers.get_content_type() == "application/json":
                yield json.load(response)
            for line in response:
                if line.startswith(b"data:") and (data := line.removeprefix(b"data:").strip()):
                    yield json.loads(data)
        raise EOFError(f"HTTP {response.status}, and no answer to {request}")

    def close(self):
        if "Mcp-Session-Id" in self.headers:
            http(self.url, None, self.headers, "DELETE")


class Client:
    def __init__(self, transport, revision):
        self.transport, self.revision, self.ids = transport, revision, itertools.count(1)
        self.greeting = self.open()

    def open(self):
        """Gives what the server says of itself."""
        if self.revision == STATELESS:
            opened = self.request("server/discover", {})
            assert STATELESS in opened.get("result", {}).get("supportedVersions", []), opened
            return opened["result"]
        hello = {"protocolVersion": HANDSHAKE, "capabilities": CAPABILITIES, "clientInfo": INFO}
        opened = self.request("initialize", hello)
        assert opened.get("result", {}).get("protocolVersion") == HANDSHAKE, opened
        self.transport.send({"jsonrpc": "2.0", "method": "notifications/initialized"})
        if "logging" in opened["result"]["capabilities"]:
            self.request("logging/setLevel", {"level": "info"})
        return opened["result"]

    def request(self, method, params):
        """Gives `result` or `error`, and as `heard` the questions and notifications that came before it."""
        if self.revision == STATELESS:
            meta = {
                f"{META}protocolVersion": STATELESS,
                f"{META}clientCapabilities": CAPABILITIES,
                f"{META}clientInfo": INFO,
                f"{META}logLevel": "info",
            }
            params = {**params, "_meta": meta | params.get("_meta", {})}
        heard, retry = [], {}
        while True:
            answer = self.round(method, params | retry, heard)
            result = answer.get("result", {})
            if result.get("resultType") != "input_required":
                return {**answer, "heard": heard}
            questions = result.get("inputRequests", {})
            heard += questions.values()
            retry = {"inputResponses": {key: ANSWERS[it["method"]] for key, it in questions.items()}}
            retry |= {"requestState": result["requestState"]} if "requestState" in result else {}

    def round(self, method, params, heard):
        request = {"jsonrpc": "2.0", "id": next(self.ids), "method": method, "params": params}
        for message in self.transport.exchange(request):
            assert message.pop("jsonrpc") == "2.0"
            number = message.pop("id", None)
            if "method" not in message:
                assert number == request["id"], message
                return message
            heard.append(message)
            if number is not None:
                self.transport.send({"jsonrpc": "2.0", "id": number, "result": ANSWERS[message["method"]]})
