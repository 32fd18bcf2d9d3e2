"""Calls with idempotency keys, the routes that carry them, and gateways before probes that count runs."""

import itertools
import json
import secrets
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from http.client import HTTPConnection
from urllib.parse import urlsplit

from harness import http, wait_for
from tests.access.support import EVENTS, HELLO, Stream, key, keys, message, session
from tests.bounds.support import Peak

HEADER = "Idempotency-Key"
META = "mcpq/idempotency-key"
STATELESS = "2026-07-28"
TOPOLOGIES = ["memory", "redis", "sharded"]

LONE_ROUTES = [
    "session",
    "sessionless",
    "stateless",
    "sse",
    "server",
    "toolset",
    "tools-call",
    "execute",
    "value",
    "root",
]
"""On these the header is the key of the request's one call."""
GROUP_ROUTES = ["batch", "openai", "responses", "anthropic"]
"""On these it covers each of several calls, by its id."""
ROUTES = [*LONE_ROUTES, "task", *GROUP_ROUTES]

request_ids = itertools.count(100)


def new_tag():
    return secrets.token_hex(8)


def stateless_meta():
    return {
        "io.modelcontextprotocol/protocolVersion": STATELESS,
        "io.modelcontextprotocol/clientCapabilities": {"elicitation": {"form": {}}},
    }


@dataclass(frozen=True)
class Call:
    server: str
    tool: str
    arguments: dict
    key: str | None
    """For the header."""
    who: str = "ann"
    meta: dict = field(default_factory=dict)
    answers: dict = field(default_factory=dict)
    """The members that make it a later round."""
    id: str = "call_1"
    """Its id in a group."""

    @property
    def name(self):
        return f"{self.server}_{self.tool}"

    @property
    def tag(self):
        return self.arguments["tag"]

    @property
    def headers(self):
        return key(self.who) | ({} if self.key is None else {HEADER: self.key})

    def but(self, **changes):
        return replace(self, **changes)

    def with_other_arguments(self):
        return self.but(arguments=self.arguments | {"tag": new_tag()})

    def with_key_in_meta(self):
        return self.but(key=None, meta=self.meta | {META: self.key})

    def request(self, id, name=None, meta=None):
        params = {"name": name or self.name, "arguments": self.arguments, **self.answers}
        meta = self.meta | (meta or {})
        return message("tools/call", params | ({"_meta": meta} if meta else {})) | {"id": id}


class Probes:
    """A probe of each era, `old` and `new`, with one ledger. Each call made here has a new tag and key."""

    def __init__(self, cluster):
        self.folder, self.ledger = cluster.folder, cluster.folder / "ledger"
        self.ledger.touch()
        self.old, self.new = (
            cluster.http_server("probe", "--ledger", str(self.ledger), "--era", era)
            for era in ["handshake", "stateless"]
        )
        self.gates = []

    def call(self, tool, server="old", **arguments):
        return Call(server, tool, arguments | {"tag": new_tag()}, new_tag())

    def quick(self, server="old"):
        """A call that is not retry-safe, and gives its tag."""
        return self.call("sleep", server, ms=0)

    def gated(self, server="old", **arguments):
        """The same, but it runs until it is released."""
        self.gates.append(self.folder / new_tag())
        return self.call("gate", server, file=str(self.gates[-1]), **arguments)

    def release(self, call):
        (self.folder / call.arguments["file"]).touch()

    def release_all(self):
        while self.gates:
            self.gates.pop().touch()

    def events(self, call):
        lines = self.ledger.read_text().split("\n")[:-1]
        return [json.loads(line)["event"] for line in lines if call.tag in line]

    def runs(self, call):
        return self.events(call).count("start")

    def await_event(self, call, event):
        wait_for(f"the ledger to have {event}", lambda: event in self.events(call))


def outcome_of(response):
    """The text of a result, a whole result that has none, or an error."""
    if "error" in response:
        return response["error"]
    result = response.get("result", response)
    return result["content"][0]["text"] if isinstance(result, dict) and "content" in result else result


class Sent:
    """A request that has been written, and whose answer is read only when it is asked for."""

    def __init__(self, url, body, headers):
        parts = urlsplit(url)
        self.id = body.get("id") if isinstance(body, dict) else None
        self.connection, self.response = HTTPConnection(parts.netloc, timeout=60), None
        target = parts._replace(scheme="", netloc="").geturl()
        headers = {"Content-Type": "application/json", **EVENTS, **headers}
        self.connection.request("POST", target, json.dumps(body).encode(), headers)

    def begun(self):
        """Waits for the response's head, which a stream has once its call was taken."""
        self.response = self.response or self.connection.getresponse()
        return self

    def messages(self):
        response = self.begun().response
        if "event-stream" in response.headers.get("Content-Type", ""):
            bodies = (line[5:] for line in response if line.startswith(b"data:"))
        else:
            bodies = [response.read()]
        for body in map(json.loads, filter(bytes.strip, bodies)):
            yield from body if isinstance(body, list) else [body]

    def outcome(self):
        response = next(it for it in self.messages() if "method" not in it)
        assert "error" in response or response.get("id") == self.id, response
        return outcome_of(response)

    def close(self):
        if self.response:
            self.response.close()
        self.connection.close()


class SentTask(Sent):
    def __init__(self, gateway, call):
        super().__init__(
            f"{gateway.url}/tools/{call.name}/tasks", {"arguments": call.arguments}, call.headers
        )
        self.gateway, self.credential = gateway, key(call.who)
        [self.answer] = self.messages()

    def outcome(self):
        def ended():
            task = http(f"{self.gateway.url}/tasks/{self.answer['taskId']}", None, self.credential).json()
            return task.get("status") != "working" and task

        return outcome_of(self.answer if "error" in self.answer else wait_for("the task to end", ended))


class SentGroup(Sent):
    """Calls in one request, which has the headers of the first."""

    def __init__(self, gateway, route, calls, query=""):
        self.route, self.calls, headers = route, calls, calls[0].headers
        if route == "batch":
            path, body = "/mcp", [it.request(it.id) for it in calls]
            headers |= session(gateway.url + path, key(calls[0].who), protocolVersion="2025-03-26")
        else:
            path = "/anthropic/tool_calls" if route == "anthropic" else "/openai/tool_calls"
            body = [self.function_call(it) for it in calls]
        super().__init__(gateway.url + path + query, body, headers)

    def function_call(self, call):
        function = {"name": call.name, "arguments": json.dumps(call.arguments)}
        return {
            "openai": {"type": "function", "id": call.id, "function": function},
            "responses": {"type": "function_call", "call_id": call.id, **function},
            "anthropic": {"type": "tool_use", "id": call.id, "name": call.name, "input": call.arguments},
        }[self.route]

    def outcomes(self):
        """In the order of the calls. A function's error has only a message."""
        items = [it for it in self.messages() if "method" not in it]
        if "error" in items[0] and items[0].get("id") is None:
            return [items[0]["error"]] * len(self.calls)
        if self.route == "batch":
            found = {it["id"]: outcome_of(it) for it in items}
        elif self.route == "anthropic":
            found = {}
            for block in items[0]["content"]:
                text = block["content"] if isinstance(block["content"], str) else outcome_of(block)
                found[block["tool_use_id"]] = {"message": text} if block.get("is_error") else text
        else:
            id, text = ("tool_call_id", "content") if self.route == "openai" else ("call_id", "output")
            found = {it[id]: {"message": it[text]} if it[text][:7] == "Error: " else it[text] for it in items}
        return [found[it.id] for it in self.calls]

    def outcome(self):
        [outcome] = self.outcomes()
        return outcome


class SentOverSse:
    """A call in an HTTP+SSE session of its own."""

    def __init__(self, gateway, call):
        self.stream, self.id = Stream(f"{gateway.url}/sse", key(call.who)), next(request_ids)
        self.url = gateway.url + self.stream.until("sessionId")["data"]
        hello = message("initialize", HELLO | {"protocolVersion": "2024-11-05"})
        assert http(self.url, hello, key(call.who)).status == 202
        self.stream.until("serverInfo")
        self.reply = http(self.url, call.request(self.id), call.headers)

    def outcome(self):
        if self.reply.status != 202:
            return outcome_of(self.reply.json())
        messages = (json.loads(it["data"]) for it in self.stream.events() if it.get("data"))
        return outcome_of(next(it for it in messages if it.get("id") == self.id))

    def close(self):
        self.stream.__exit__()


def send(gateway, route, call, headers=None):
    id, path, headers = next(request_ids), "/mcp", call.headers | (headers or {})
    body = call.request(id)
    match route:
        case "sse":
            return SentOverSse(gateway, call)
        case "task":
            return SentTask(gateway, call)
        case _ if route in GROUP_ROUTES:
            return SentGroup(gateway, route, [call])
        case "session":
            headers = session(gateway.url + path, key(call.who)) | headers
        case "sessionless":
            pass
        case "stateless":
            body = call.request(id, meta=stateless_meta())
            headers |= {"MCP-Protocol-Version": STATELESS, "Mcp-Method": "tools/call", "Mcp-Name": call.name}
        case "server":
            path, body = f"/servers/{call.server}/mcp", call.request(id, name=call.tool)
        case "toolset":
            path = "/toolsets/all/mcp"
        case "tools-call":
            path = "/mcp/tools/call"
        case "execute":
            path, body = "/api/tools/execute", {"toolName": call.name, "parameters": call.arguments}
        case "value":
            path, body = f"/tools/{call.name}/call", {"arguments": call.arguments}
        case "root":
            path, body = "/", message(call.name, call.arguments) | {"id": id}
        case _:
            raise ValueError(route)
    return Sent(gateway.url + path, body, headers)


class Site:
    """One process, or Redis with a worker and two gateways. Requests go to each gateway in turn."""

    def __init__(self, cluster, topology, servers, auth=True, **config):
        self.cluster, self.servers, self.requests = cluster, list(servers), ExitStack()
        if topology == "sharded":
            config["redis"] = {"shards": 3}
            servers = {name: server | {"partitions": 3} for name, server in servers.items()}
        if auth:
            config["auth"] = {"keys": keys(ann={}, bob={})}
        cluster.configure({"servers": servers, "toolsets": {"all": {"tools": ["*"]}}, **config})
        if topology == "memory":
            self.gateways = [self.start("run")]
        else:
            cluster.redis()
            self.worker = cluster.node("worker")
            self.gateways = [self.start("gateway") for _ in range(2)]
        self.peaks = [Peak(it) for it in self.gateways]
        self.turns = itertools.cycle(self.gateways)

    def start(self, role, *flags):
        node = self.cluster.node(role, *flags)

        def serves(name):
            return http(f"{node.url}/servers/{name}/mcp/tools/list", None, key("ann")).status == 200

        wait_for("the servers", lambda: all(map(serves, self.servers)), 90)
        return node

    def keep(self, sent):
        self.requests.callback(sent.close)
        return sent

    def send(self, call, route="stateless", gateway=None, headers=None):
        return self.keep(send(gateway or next(self.turns), route, call, headers))

    def join(self, call, session=None):
        """Sends a call that cannot end yet, and waits until it has been taken."""
        return self.send(call, "session", headers=session).begun()

    def send_group(self, calls, route, query=""):
        return self.keep(SentGroup(next(self.turns), route, calls, query))

    def outcome(self, call, route="stateless", **more):
        sent = self.send(call, route, **more)
        outcome = sent.outcome()
        sent.close()
        return outcome

    def session(self, who="ann"):
        return session(f"{next(self.turns).url}/mcp", key(who))

    def cancel(self, id, headers, meta=None):
        params = {"requestId": id} | ({"_meta": meta} if meta else {})
        notification = {"jsonrpc": "2.0", "method": "notifications/cancelled", "params": params}
        reply = http(f"{next(self.turns).url}/mcp", notification, EVENTS | headers)
        assert reply.status == 202, reply.text
