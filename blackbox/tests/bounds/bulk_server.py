"""A server that takes and gives values of any size. Usage: bulk_server.py stdio|http LEDGER [PADDING]

Over HTTP, /json answers MCP with JSON and /events with an event stream, and /plain is `work` without MCP.
PADDING is the length of each tool's description.
"""

import itertools
import json
import os
import queue
import random
import sys
import threading
import time
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

UNANSWERED = "the question was refused"

question_ids = itertools.count()
answers = {}


def filler(seed, size):
    """Text in which a piece that is lost, repeated or out of place shows."""
    return random.Random(seed).randbytes(size // 2).hex()


def digest(text):
    return f"{len(text)}:{zlib.crc32(text.encode())}"


def ask(send, text):
    asked = next(question_ids)
    answers[asked] = queue.Queue()
    params = {"messages": [{"role": "user", "content": {"type": "text", "text": text}}], "maxTokens": 1}
    send({"id": asked, "method": "sampling/createMessage", "params": params})
    return answers[asked].get().get("result", {}).get("content", {}).get("text")


def work(send, token, tag, text="", size=0, ms=0, gate="", reports=0, report_size=0, question_size=0, **_):
    """Gives the digest of `text`, or of the answer to its question, and then `size` bytes."""

    def report(progress, message):
        params = {"progressToken": token, "progress": progress, "message": message}
        if token is not None:
            send({"method": "notifications/progress", "params": params})

    os.write(ledger, f"{json.dumps({'event': 'start', 'tag': tag})}\n".encode())
    if gate:
        report(0, "waiting")
        while not os.path.exists(gate):
            time.sleep(0.05)
    time.sleep(ms / 1000)
    for step in range(reports):
        report(step + 1, "p" * report_size)
    if question_size:
        text = ask(send, filler(f"question {tag}", question_size))
    return UNANSWERED if text is None else f"{digest(text)} {filler(tag, size)}"


def respond(request, send):
    params = request.get("params", {})
    match request["method"]:
        case "initialize":
            about = {"name": "bulk", "version": "1"}
            result = {"protocolVersion": "2025-11-25", "capabilities": {"tools": {}}, "serverInfo": about}
        case "tools/list":
            tool = {"description": filler("tool", padding), "inputSchema": {"type": "object"}}
            result = {"tools": [{"name": name, **tool} for name in ("work", "cached", "task")]}
        case "tools/call":
            text = work(send, params.get("_meta", {}).get("progressToken"), **params["arguments"])
            result = {"content": [{"type": "text", "text": text}]}
        case "ping":
            result = {}
        case _:
            return send({"id": request["id"], "error": {"code": -32601, "message": "no such method"}})
    send({"id": request["id"], "result": result})


def is_request(message):
    """Passes an answer on to the call that waits for it."""
    if "method" not in message:
        answers[message["id"]].put(message)
    return "method" in message and "id" in message


def encode(message):
    return json.dumps({"jsonrpc": "2.0", **message}).encode()


def serve_stdio():
    lock = threading.Lock()

    def send(message):
        line = encode(message) + b"\n"
        with lock:
            sys.stdout.buffer.write(line)
            sys.stdout.buffer.flush()

    for request in filter(is_request, map(json.loads, sys.stdin.buffer)):
        threading.Thread(target=respond, args=(request, send), daemon=True).start()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.whole(405)

    def do_POST(self):
        message = json.loads(self.body())
        if self.path == "/plain":
            self.whole(200, work(None, None, **message).encode(), "text/plain")
        elif not is_request(message):
            self.whole(202)
        elif self.path == "/json":
            respond(message, lambda it: "method" in it or self.whole(200, encode(it)))
        else:
            self.begin(200, {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"})
            respond(message, lambda it: self.chunk(b"data: %b\n\n" % encode(it)))
            self.chunk(b"")

    def body(self):
        if "Content-Length" in self.headers:
            return self.rfile.read(int(self.headers["Content-Length"]))
        chunks = iter(lambda: self.rfile.read(int(self.rfile.readline(), 16) + 2)[:-2], b"")
        return b"".join(chunks)

    def begin(self, status, headers):
        self.send_response(status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()

    def whole(self, status, body=b"", media_type="application/json"):
        self.begin(status, {"Content-Type": media_type, "Content-Length": len(body)})
        self.wfile.write(body)

    def chunk(self, data):
        self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data))

    def log_message(self, *_):
        pass


class Listener(ThreadingHTTPServer):
    request_queue_size = 1024


if __name__ == "__main__":
    ledger = os.open(sys.argv[2], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    padding = int(sys.argv[3]) if sys.argv[3:] else 8
    if sys.argv[1] == "stdio":
        serve_stdio()
    else:
        listener = Listener(("127.0.0.1", 0), Handler)
        print(f"http://127.0.0.1:{listener.server_port}", flush=True)
        listener.serve_forever()
