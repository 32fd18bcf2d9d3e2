"""An MCP server on loopback whose lists a test writes, changes, breaks and holds up."""

import json
import queue
import threading

from harness import rpc, wait_for
from tests.access.mocks import Handler, Mock
from tests.access.support import result_of

TOOLS, PROMPTS = "tools/list", "prompts/list"
RESOURCES, TEMPLATES = "resources/list", "resources/templates/list"
FIELDS = {TOOLS: "tools", PROMPTS: "prompts", RESOURCES: "resources", TEMPLATES: "resourceTemplates"}
KEYS = {TOOLS: "name", PROMPTS: "name", RESOURCES: "uri", TEMPLATES: "uriTemplate"}
PATIENCE = 15
"""Seconds. Less than the time between two routine readings of a list."""


def item(method, name, /, **rest):
    """A sound member of that list."""
    own = {
        TOOLS: {"inputSchema": {"type": "object"}},
        PROMPTS: {},
        RESOURCES: {"uri": f"note://{name}/1"},
        TEMPLATES: {"uriTemplate": f"note://{name}/{{id}}"},
    }
    return {"name": name, **own[method], **rest}


def items(method, *names):
    return [item(method, name) for name in names]


def listed(url, method):
    return result_of(rpc(url, method))[FIELDS[method]]


def names(url, method):
    """Sorted, and with any repeats."""
    return sorted(it["name"] for it in listed(url, method))


def await_lists(url, methods=FIELDS):
    """Each list is published by itself, so a server can be ready before they all are."""

    def has_items(method):
        return rpc(url, method).json().get("result", {}).get(FIELDS[method])

    wait_for(f"the lists of {url}", lambda: all(map(has_items, methods)), PATIENCE)


class Refusal(Exception):
    """Answers a request with a JSON-RPC error, or with an HTTP status and no body."""

    def __init__(self, *, code=-32603, status=None):
        self.code, self.status = code, status


class Announcing(Handler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        notices = queue.SimpleQueue()
        self.server.streams.append(notices)
        try:
            for notice in iter(notices.get, None):
                self.wfile.write(f"data: {json.dumps(notice)}\n\n".encode())
        except OSError:
            self.server.streams.remove(notices)


class Lister(Mock):
    """Speaks the handshake era. A call gives its arguments back.

    `lists` holds the items by method. A function in `pages` takes a cursor, and answers in their place.
    """

    def __init__(self, lists=None, instructions=None):
        super().__init__()
        self.RequestHandlerClass = Announcing
        self.lists = {method: items(method, "first") for method in FIELDS} | (lists or {})
        self.instructions = instructions
        self.pages, self.streams = {}, []
        self.released = threading.Event()
        self.config = {"url": f"{self.url}/mcp"}

    def __exit__(self, *_):
        self.released.set()
        for notices in list(self.streams):
            notices.put(None)
        super().__exit__()

    def handle_error(self, request, client_address):
        """mcpq may hang up on a request that was held."""

    def whole(self, method):
        return {FIELDS[method]: list(self.lists[method])}

    def hold(self, method):
        """From now on that list is not answered until `released` is set."""

        def page(cursor):
            self.released.wait()
            return self.whole(method)

        self.pages[method] = page

    def announce(self, method):
        notice = {"jsonrpc": "2.0", "method": f"notifications/{method.split('/')[0]}/list_changed"}
        for notices in list(wait_for("mcpq to listen", lambda: self.streams)):
            notices.put(notice)

    def asked(self, method):
        """The requests with that method, so far."""
        posts = [it for it in list(self.requests) if it.method == "POST"]
        return [it for it in posts if json.loads(it.body).get("method") == method]

    def answer(self, request):
        body = json.loads(request.body or "{}")
        if "id" not in body:
            return 202, None, {}
        reply = {"jsonrpc": "2.0", "id": body["id"]}
        try:
            return 200, reply | {"result": self.result(body["method"], body.get("params") or {})}, {}
        except Refusal as refusal:
            if refusal.status:
                return refusal.status, None, {}
            return 200, reply | {"error": {"code": refusal.code, "message": "Refused"}}, {}

    def result(self, method, params):
        if page := self.pages.get(method):
            return page(params.get("cursor"))
        match method:
            case _ if method in FIELDS:
                return self.whole(method)
            case "initialize":
                return {
                    "protocolVersion": "2025-11-25",
                    "capabilities": {it: {"listChanged": True} for it in ("tools", "prompts", "resources")},
                    "serverInfo": {"name": "lister", "version": "1"},
                } | ({"instructions": self.instructions} if self.instructions else {})
            case "tools/call":
                return self.call(params["name"], params.get("arguments", {}))
            case "prompts/get":
                return {"messages": [{"role": "user", "content": {"type": "text", "text": params["name"]}}]}
            case "resources/read":
                return {"contents": [{"uri": params["uri"], "text": params["uri"]}]}
            case "ping":
                return {}
        raise Refusal(code=-32601)

    def call(self, name, arguments):
        [tool] = [it for it in self.lists[TOOLS] if isinstance(it, dict) and it.get("name") == name]
        structured = {"structuredContent": arguments} if tool.get("outputSchema") else {}
        return {"content": [{"type": "text", "text": json.dumps(arguments)}], **structured}
