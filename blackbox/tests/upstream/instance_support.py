"""Children whose starts are counted, and bare clients of each era that keep all that they are sent."""

import json
import shlex
import sys
from pathlib import Path

from harness import http, rpc
from tests.access.support import HELLO, Stream, message, result_of, stateless

HANDSHAKE, STATELESS = "2025-11-25", "2026-07-28"
ELICITS = {"elicitation": {}}
HERE = Path(__file__).parent


def python_server(*flags):
    return {"command": sys.executable, "args": [str(HERE / "instance_server.py"), *map(str, flags)]}


def typescript_server(*flags, program="instance_server"):
    return {"command": "node", "args": [str(HERE / f"{program}.mjs"), *flags]}


class Children:
    """Runs stdio servers behind a shell that notes each start, and that can hold it up."""

    def __init__(self, folder):
        self.folder = folder

    def gate(self, name):
        """The server does not start while this file exists."""
        return self.folder / f"{name}.gate"

    def counted(self, servers):
        return {name: self.wrap(name, config) for name, config in servers.items()}

    def wrap(self, name, config):
        starts = self.folder / f"{name}.starts"
        starts.touch()
        note = f"echo $$ >> {shlex.quote(str(starts))}"
        wait = f"while [ -e {shlex.quote(str(self.gate(name)))} ]; do sleep 0.1; done"
        script = f'{note}; {wait}; exec "$@"'
        return config | {"command": "sh", "args": ["-c", script, "sh", config["command"], *config["args"]]}

    def started(self, name):
        """The process ids, in order."""
        return [int(pid) for pid in (self.folder / f"{name}.starts").read_text().split()]


def deploy(cluster, config, workers=1, awaited=None):
    """Redis, workers and two gateways. Gives the gateways and the workers."""
    cluster.configure(config)
    cluster.redis()
    gateways = [cluster.node("gateway") for _ in range(2)]
    nodes = [cluster.node("worker") for _ in range(workers)]
    for gateway in gateways:
        cluster.await_servers(gateway, list(config["servers"]) if awaited is None else awaited, workers)
    return gateways, nodes


def endpoint(node, server):
    return f"{node.url}/servers/{server}/mcp"


def text(result):
    assert not result.get("isError"), result
    return result["content"][0]["text"]


def elicited(question):
    return {"action": "accept", "content": {"answer": f"elicited {question['params']['message']}"}}


def messages(stream):
    return (json.loads(event["data"]) for event in stream.events() if event.get("data"))


class BareClient:
    """`heard` holds each message from mcpq."""

    def __init__(self, url, capabilities=None, headers=None):
        self.url, self.capabilities, self.headers = url, capabilities or {}, headers or {}
        self.heard = []

    def exchange(self, body, headers, url=None):
        """Gives the response, and answers the questions that come before it."""
        with Stream(url or self.url, headers | self.headers, body) as stream:
            is_stream = stream.headers["Content-Type"].startswith("text/event-stream")
            for it in messages(stream) if is_stream else [json.load(stream.response)]:
                self.heard.append(it)
                if "method" not in it:
                    return it
                if "id" in it:
                    http(self.url, {"jsonrpc": "2.0", "id": it["id"], "result": elicited(it)}, self.headers)
        raise AssertionError(f"no response to {body}")

    def ask(self, method, **params):
        response = self.send(method, params)
        assert "result" in response, response
        return response["result"]

    def call(self, tool, **arguments):
        response = self.complete("tools/call", {"name": tool, "arguments": arguments})
        assert "result" in response, response
        return text(response["result"])


class Session(BareClient):
    def __init__(self, url, capabilities=None, headers=None, revision=HANDSHAKE):
        super().__init__(url, capabilities, headers)
        hello = HELLO | {"protocolVersion": revision, "capabilities": self.capabilities}
        reply = rpc(url, "initialize", hello, self.headers)
        assert result_of(reply)["protocolVersion"] == revision
        own = {"Mcp-Session-Id": reply.headers["Mcp-Session-Id"], "MCP-Protocol-Version": revision}
        self.headers = self.headers | own
        http(url, {"jsonrpc": "2.0", "method": "notifications/initialized"}, self.headers)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        http(self.url, None, self.headers, "DELETE")

    def send(self, method, params):
        return self.exchange(message(method, params) | {"id": len(self.heard)}, {})

    complete = send


class Stateless(BareClient):
    def send(self, method, params, url=None):
        body, headers = stateless(method, params, self.capabilities)
        body["params"]["_meta"] |= params.get("_meta", {})
        return self.exchange(body, headers, url)

    @staticmethod
    def retry(params, result):
        """The parameters that answer an `input_required` result."""
        answers = {key: elicited(question) for key, question in result["inputRequests"].items()}
        return params | {"inputResponses": answers, "requestState": result["requestState"]}

    def complete(self, method, params):
        """Retries for as long as there are questions."""
        response = self.send(method, params)
        while response.get("result", {}).get("resultType") == "input_required":
            response = self.send(method, self.retry(params, response["result"]))
        return response
