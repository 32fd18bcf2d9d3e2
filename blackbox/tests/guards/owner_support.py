"""Children that say what a test tells them to, and callers whose requests run in the background."""

import contextlib
import itertools
import json
import os
import signal
import socket
import sys
import threading
import uuid
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from urllib.parse import urlsplit

from harness import http, wait_for
from tests.access.support import EVENTS, message, stateless
from tests.upstream.instance_support import Session

PATIENCE = 20
LOG, PROGRESS = "notifications/message", "notifications/progress"
COMPLETE = "notifications/elicitation/complete"
ERAS = ["handshake", "stateless"]
ABLE = {"sampling": {}, "elicitation": {"form": {}, "url": {}}, "roots": {"listChanged": True}}
METHODS = {"sampling": "sampling/createMessage", "elicitation": "elicitation/create", "roots": "roots/list"}


def until(what, probe):
    return wait_for(what, probe, PATIENCE)


def new_tag(owner="tag"):
    return f"{owner}-{uuid.uuid4().hex}"


def page(id):
    return {"mode": "url", "elicitationId": id, "url": f"https://example.com/{id}", "message": id}


def question(kind, words="words"):
    said = {"role": "user", "content": {"type": "text", "text": words}}
    params = {
        "sampling": {"messages": [said], "maxTokens": 9},
        "elicitation": {"message": words, "requestedSchema": {"type": "object", "properties": {}}},
        "roots": {"_meta": {"words": words}},
    }
    return {"method": METHODS[kind], "params": params[kind]}


def answer(method, words):
    return {
        METHODS["sampling"]: {"role": "assistant", "model": "m", "content": {"type": "text", "text": words}},
        METHODS["elicitation"]: {"action": "accept", "content": {"words": words}},
        METHODS["roots"]: {"roots": [{"uri": f"file:///{words}"}]},
    }[method]


def replace(path, text):
    """Changes a file in one step."""
    fresh = path.with_name(f"{path.name}.new")
    fresh.write_text(text)
    fresh.replace(path)


def reconfigure(cluster, config, nodes):
    replace(cluster.config, json.dumps(config))
    for node in nodes:
        node.process.popen.send_signal(signal.SIGHUP)


class Puppet:
    """A server of owner_server.py, with all of its instances."""

    def __init__(self, folder, **settings):
        self.folder = folder / new_tag("puppet")
        self.folder.mkdir()
        (self.folder / "heard").touch()
        arguments = ["-IS", str(Path(__file__).with_name("owner_server.py")), str(self.folder)]
        self.config = {"command": sys.executable, "args": arguments, "era": "handshake", **settings}

    def heard(self):
        return [json.loads(line) for line in (self.folder / "heard").read_text().split("\n")[:-1]]

    def started(self, tag):
        calls = (it for it in self.heard() if it.get("method") == "tools/call")
        return next((Held(self, it) for it in calls if it["params"]["arguments"].get("tag") == tag), None)

    def held(self, tag):
        return until(f"the call {tag} to start", lambda: self.started(tag))


@dataclass
class Held:
    """A call as the child sees it, through which the child can be made to speak, also after its end."""

    puppet: Puppet
    request: dict

    def send(self, **members):
        pipe = os.open(self.puppet.folder / str(self.request["pid"]), os.O_WRONLY | os.O_NONBLOCK)
        os.write(pipe, json.dumps({"jsonrpc": "2.0", **members}).encode() + b"\n")
        os.close(pipe)

    def finish(self, words="done"):
        self.send(id=self.request["id"], result={"content": [{"type": "text", "text": words}]})

    def require_visit(self, id):
        error = {"code": -32042, "message": "Sign in first", "data": {"elicitations": [page(id)]}}
        self.send(id=self.request["id"], error=error)

    def log(self, words):
        self.send(method=LOG, params={"level": "error", "data": words})

    def progress(self, words, step=1):
        token = self.request["params"]["_meta"]["progressToken"]
        self.send(method=PROGRESS, params={"progressToken": token, "progress": step, "message": words})

    def complete(self, id):
        self.send(method=COMPLETE, params={"elicitationId": id})

    def ask(self, question, id=None):
        """Gives the response that the child got."""
        id = id or new_tag("question")
        self.send(id=id, **question)
        return until(f"a response to {id}", lambda: [it for it in self.puppet.heard() if it.get("id") == id])[
            0
        ]

    def settle(self):
        """Returns once the worker has read all that the child has said."""
        self.ask({"method": "ping"})

    def is_cancelled(self):
        notices = (it for it in self.puppet.heard() if it.get("method") == "notifications/cancelled")
        own = (self.request["pid"], self.request["id"])
        return any((it["pid"], it["params"]["requestId"]) == own for it in notices)


class Exchange:
    """One HTTP request, whose messages gather in `heard`. `react` is called with each."""

    def __init__(self, url, headers, body=None, react=lambda message: None):
        parts = urlsplit(url)
        self.heard, self.status, self.last_event, self.react = [], None, None, react
        self.connection = HTTPConnection(parts.netloc, timeout=120)
        headers = {"Content-Type": "application/json", **EVENTS, **headers}
        self.connection.request("POST" if body else "GET", parts.path, body and json.dumps(body), headers)
        self.socket = self.connection.sock
        self.reader = threading.Thread(target=self.read, daemon=True)
        self.reader.start()

    def read(self):
        with contextlib.suppress(OSError, HTTPException), contextlib.closing(self.connection):
            response = self.connection.getresponse()
            self.status = response.status
            is_stream = "event-stream" in response.headers.get("Content-Type", "")
            for line in response if is_stream else [b"data:" + response.read()]:
                if line.startswith(b"id:"):
                    self.last_event = line[3:].strip().decode()
                if line.startswith(b"data:") and line[5:].strip():
                    self.heard.append(json.loads(line[5:]))
                    self.react(self.heard[-1])

    def opened(self):
        assert until("a stream to open", lambda: self.status) == 200, self.heard
        return self

    def expect(self, words):
        return until(f"{words} to arrive", lambda: [it for it in self.heard if words in json.dumps(it)])[0]

    def ended(self):
        """All of its messages, once mcpq has ended it."""
        self.reader.join(PATIENCE)
        assert not self.reader.is_alive(), f"still open, after {self.heard}"
        return self.heard

    def response(self):
        return self.ended()[-1]

    def close(self):
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.reader.join(PATIENCE)


class Caller:
    """A client of either era that answers each question with its name. Use it in a `with`."""

    def __init__(self, url, name, credential, era="handshake", capabilities=ABLE):
        self.url, self.name, self.era, self.capabilities = url, name, era, capabilities
        self.headers, self.exchanges, self.ids = credential, [], itertools.count(1)
        if era == "handshake":
            session = Session(url, capabilities, credential)
            session.send("logging/setLevel", {"level": "debug"})
            self.headers = session.headers

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for exchange in self.exchanges:
            exchange.close()
        if self.era == "handshake":
            with contextlib.suppress(OSError):
                http(self.url, None, self.headers, "DELETE")

    def answer(self, method):
        return answer(method, self.name)

    def react(self, it):
        if "method" in it and "id" in it:
            http(
                self.url,
                {"jsonrpc": "2.0", "id": it["id"], "result": self.answer(it["method"])},
                self.headers,
            )

    def open(self, body=None, headers=None, url=None):
        self.exchanges.append(Exchange(url or self.url, self.headers | (headers or {}), body, self.react))
        return self.exchanges[-1]

    def listen(self, url=None):
        if self.era == "handshake":
            return self.open(url=url).opened()
        return self.open(
            *stateless("subscriptions/listen", {"notifications": {"toolsListChanged": True}})
        ).opened()

    def request(self, method, params):
        # All callers use the same ids and tokens, so that only mcpq keeps them apart.
        id = next(self.ids)
        body, headers = message(method, params | {"_meta": {}}), {}
        if self.era == "stateless":
            body, headers = stateless(method, params, self.capabilities)
            body["params"]["_meta"]["io.modelcontextprotocol/logLevel"] = "debug"
        body["params"]["_meta"]["progressToken"] = id
        exchange = self.open(body | {"id": id}, headers)
        exchange.id, exchange.params = id, params
        return exchange

    def start(self, tool, **arguments):
        return self.request("tools/call", {"name": tool, "arguments": arguments})

    def retry(self, exchange):
        """Answers the `input_required` with which an exchange has ended."""
        result = exchange.response()["result"]
        answers = {key: self.answer(it["method"]) for key, it in result["inputRequests"].items()}
        more = {"inputResponses": answers, "requestState": result["requestState"]}
        return self.request("tools/call", exchange.params | more)

    def call(self, tool, **arguments):
        """The last response, after any rounds of questions."""
        exchange = self.start(tool, **arguments)
        while exchange.response().get("result", {}).get("resultType") == "input_required":
            exchange = self.retry(exchange)
        return exchange.response()

    def value(self, tool, **arguments):
        return json.loads(words_of(self.call(tool, **arguments)))

    def hold(self, puppet):
        """Starts a call that waits, and gives it as the caller and as the child see it."""
        tag = new_tag(self.name)
        return self.start("hold", tag=tag), puppet.held(tag)

    def ended_call(self, puppet):
        exchange, held = self.hold(puppet)
        held.finish()
        assert words_of(exchange.response()) == "done"
        return held

    def cancel(self, exchange):
        if self.era == "handshake":
            self.notify("notifications/cancelled", requestId=exchange.id)
        else:
            exchange.close()

    def notify(self, method, url=None, **params):
        reply = http(url or self.url, {"jsonrpc": "2.0", "method": method, "params": params}, self.headers)
        assert reply.status == 202, reply.text

    def heard(self):
        return [it for exchange in self.exchanges for it in exchange.heard]

    def transcript(self):
        return json.dumps(self.heard())


def words_of(response):
    assert "content" in response.get("result", {}), response
    return response["result"]["content"][0]["text"]
