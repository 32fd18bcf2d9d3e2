"""An MCP server whose calls end when the test says so."""

import json
import threading
from collections import defaultdict

from harness import wait_for
from tests.upstream.network_servers import EVENT_STREAM, Server, message_of

FORM = {"type": "object", "properties": {"approve": {"type": "boolean"}}}


def event(message):
    return f"data: {json.dumps({'jsonrpc': '2.0', **message})}\n\n".encode()


class Gated(Server):
    """Each call gives back its `tag`. Use it in a `with`.

    | Tool | Ends |
    |---|---|
    | `quick` | At once |
    | `sleep` | After `seconds` |
    | `ask` | When its question has been answered |
    | Any other | When it is released |

    After `open`, no call sleeps or waits to be released.
    """

    request_queue_size = 256

    def __init__(self, tools=(), prompts=()):
        super().__init__()
        self.tools = ["quick", "sleep", "ask", "hold", "guarded", *tools]
        self.prompts = ["greet", *prompts]
        self.started, self.running, self.peak = [], [], 0
        self._lock, self._opened = threading.Lock(), threading.Event()
        self._gates = defaultdict(threading.Event)

    def __exit__(self, *_):
        self.open()
        super().__exit__()

    def open(self):
        with self._lock:
            self._opened.set()
            for gate in self._gates.values():
                gate.set()

    def release(self, tag):
        self._gate(tag).set()

    def await_started(self, count):
        wait_for(f"{count} calls to start", lambda: len(self.started) >= count)

    def step(self):
        """Ends the call that has run longest, and gives the tag of the one that takes its slot."""
        count = len(self.started)
        self.release(self.running[0])
        self.await_started(count + 1)
        return self.started[count]

    def handshakes(self):
        return [it for it in list(self.requests) if message_of(it).get("method") == "initialize"]

    def answer(self, request):
        if request.method != "POST":
            return 405, None, {}
        message = message_of(request)
        if "id" not in message:
            return 202, None, {}
        if "method" not in message:
            self.release(message["id"])
            return 202, None, {}
        params = message.get("params", {})
        if message["method"] == "tools/call" and params["name"] == "ask":
            return 200, self._ask(message["id"], params), EVENT_STREAM
        return 200, {"jsonrpc": "2.0", "id": message["id"], **self._outcome(message["method"], params)}, {}

    def _outcome(self, method, params):
        match method:
            case "initialize":
                result = {
                    "protocolVersion": "2025-11-25",
                    "capabilities": {"tools": {}, "prompts": {}},
                    "serverInfo": {"name": "gated", "version": "1"},
                }
            case "ping":
                result = {}
            case "tools/list":
                result = {"tools": [{"name": it, "inputSchema": {"type": "object"}} for it in self.tools]}
            case "prompts/list":
                result = {"prompts": [{"name": it} for it in self.prompts]}
            case "tools/call" if params["name"] in self.tools:
                result = self._run(params["name"], **params["arguments"])
            case "prompts/get" if params["name"] in self.prompts:
                result = {"messages": []}
            case "tools/call" | "prompts/get":
                return {"error": {"code": -32602, "message": f"Unknown name: {params['name']}"}}
            case _:
                return {"error": {"code": -32601, "message": "Method not found"}}
        return {"result": result}

    def _gate(self, tag):
        with self._lock:
            if self._opened.is_set():
                self._gates[tag].set()
            return self._gates[tag]

    def _run(self, tool, tag, seconds=0):
        with self._lock:
            self.running.append(tag)
            self.peak = max(self.peak, len(self.running))
            self.started.append(tag)
        if tool == "sleep":
            self._opened.wait(seconds)
        elif tool != "quick":
            self._gate(tag).wait()
        with self._lock:
            self.running.remove(tag)
        return {"content": [{"type": "text", "text": tag}]}

    def _ask(self, request_id, params):
        tag = params["arguments"]["tag"]
        question = {"message": tag, "requestedSchema": FORM}
        yield event({"id": tag, "method": "elicitation/create", "params": question})
        self._gate(tag).wait()
        yield event({"id": request_id, "result": self._run("quick", tag)})
