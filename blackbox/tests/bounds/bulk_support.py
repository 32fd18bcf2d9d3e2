"""Calls with large values, the clients that make them, and a cluster that runs them on bulk_server.py."""

import itertools
import json
import select
import socket
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

from harness import Cluster, http, wait_for
from tests.access.support import EVENTS, HELLO, message, session
from tests.bounds.bulk_link import Link
from tests.bounds.bulk_server import digest, filler
from tests.operations.support import samples
from tests.redis.servers import Store
from tests.tasks.support import AUTH, Caller, bearer

KB, MB = 1000, 1000_000
PROGRAM = str(Path(__file__).with_name("bulk_server.py"))

WHOLE = "whole"
REFUSED = ("overloaded", False)
REPLACED = ("overloaded", True)

_numbers = itertools.count()


class Job:
    """A call that sends `sent` bytes, and asks for `size` bytes. Its tag is also its id."""

    def __init__(self, sent=0, size=0, tool="work", **arguments):
        self.tag, self.sent, self.size, self.tool = f"job-{next(_numbers)}", sent, size, tool
        self._arguments = {name: str(it) if isinstance(it, Path) else it for name, it in arguments.items()}

    @property
    def text(self):
        return filler(f"text {self.tag}", self.sent)

    @property
    def arguments(self):
        return {"tag": self.tag, "text": self.text, "size": self.size, **self._arguments}

    @property
    def request(self):
        params = {"name": self.tool, "arguments": self.arguments, "_meta": {"progressToken": self.tag}}
        return message("tools/call", params) | {"id": self.tag}

    def outcome(self, answer):
        """WHOLE, or the reason and `may_have_run` of mcpq's error, or else how the answer begins."""
        if data := answer.get("error", {}).get("data"):
            return data.get("reason"), data.get("may_have_run")
        expected = [{"type": "text", "text": f"{digest(self.text)} {filler(self.tag, self.size)}"}]
        return WHOLE if answer.get("result", {}).get("content") == expected else str(answer)[:300]

    def run(self, url, headers=None):
        """Gives the outcome."""
        with Exchange(url, self.request, headers) as exchange:
            return self.outcome(exchange.answer())

    def submit(self, url):
        """Gives the response to a stateless-era client that takes tasks."""
        return Caller(url).send("tools/call", name=self.tool, arguments=self.arguments)


def run_all(jobs, url, headers=None, at_once=None):
    """Counts the outcomes."""
    with ThreadPoolExecutor(at_once or len(jobs)) as pool:
        return Counter(pool.map(lambda job: job.run(url, headers), jobs))


def tally(jobs, answers):
    """Takes one answer for each job, in any order, and counts the outcomes."""
    waiting = {job.tag: job for job in jobs}
    outcomes = Counter(waiting.pop(it["id"]).outcome(it) for it in itertools.islice(answers, len(jobs)))
    return outcomes + Counter(unanswered=len(waiting))


def ended(url, task):
    """The task, once it has its result or its error."""

    def state():
        found = Caller(url).get(task)
        return found["status"] != "working" and found

    return wait_for("the task to end", state, 60)


def open_session(url, revision="2025-11-25"):
    """Alice's headers for calls that are answered with a stream."""
    named = session(url, bearer(), protocolVersion=revision, capabilities={"sampling": {}})
    return named | EVENTS | {"MCP-Protocol-Version": revision}


class Exchange:
    """A request, by default Alice's, whose response is read only on demand. Use it in a `with`."""

    def __init__(self, url, body=None, headers=None, narrow=False):
        parts = urlsplit(url)
        self._connection = HTTPConnection(parts.netloc)
        self._connection.sock = self._socket = socket.socket()
        self._response = None
        if narrow:
            # Otherwise the two ends' kernels take megabytes off the gateway's hands.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
        self._socket.settimeout(90)
        self._socket.connect((parts.hostname, parts.port))
        headers = {"Content-Type": "application/json", **bearer(), **(headers or {})}
        self._connection.request("POST" if body else "GET", parts.path, body and json.dumps(body), headers)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        if self._response:
            self._response.close()
        self._connection.close()

    def has_begun(self):
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        return bool(poll.poll(0))

    @property
    def response(self):
        self._response = self._response or self._connection.getresponse()
        return self._response

    def field(self, name):
        """The next value of a field of the event stream, or None at its end."""
        start = f"{name}:".encode()
        values = (line[len(start) :].strip() for line in self.response if line.startswith(start))
        return next((it.decode() for it in values if it), None)

    def messages(self):
        is_stream = "event-stream" in self.response.headers.get("Content-Type", "")
        texts = iter(lambda: self.field("data"), None) if is_stream else [self.response.read()]
        for found in map(json.loads, texts):
            yield from found if isinstance(found, list) else [found]

    def answers(self):
        return (it for it in self.messages() if "method" not in it)

    def answer(self):
        return next(self.answers())


class SseClient(Exchange):
    """Alice on HTTP+SSE."""

    def __init__(self, gateway, narrow=False):
        super().__init__(f"{gateway.url}/servers/bulk/sse", None, EVENTS, narrow)
        self.gateway, self._path = gateway, self.field("data")
        self.post(message("initialize", HELLO | {"protocolVersion": "2024-11-05"}))
        assert "result" in self.answer()

    def post(self, body, gateway=None):
        reply = http((gateway or self.gateway).url + self._path, body, bearer())
        assert reply.status == 202, reply.text


def endpoint(gateway, server="bulk"):
    return f"{gateway.url}/servers/{server}/mcp"


def stdio_server(ledger, *words):
    return {"command": sys.executable, "args": [PROGRAM, "stdio", str(ledger), *words], "era": "handshake"}


class Site(Cluster):
    """Runs the servers `bulk` and `other`. Redis admits its processes by the manual's ACL line."""

    def __init__(self, folder):
        super().__init__(folder)
        self.ledger, self.gate = folder / "ledger", folder / "gate"
        self.ledger.touch()
        self.store = Store(self, "redis")
        self.held = ExitStack()
        """Links and exchanges that last as long as the test."""

    def __exit__(self, *failure):
        try:
            assert self.store.denials() == [], "the documented ACL is too narrow"
        finally:
            super().__exit__(*failure)
            self.held.close()

    def source(self, kind):
        if kind == "stdio":
            return stdio_server(self.ledger)
        url = self.spawn("bulk", [sys.executable, PROGRAM, "http", self.ledger]).expect(r"(http://\S+)\n")[1]
        if kind != "declared":
            return {"url": f"{url}/{kind}", "era": "handshake"}
        arguments = {"tag": {}, "text": {}, "size": {"type": "integer"}, "gate": {"required": False}}
        action = {"url": f"{url}/plain", "body": {name: f"{{{name}}}" for name in arguments}}
        return {"tools": {"work": {"description": "Works.", "arguments": arguments, "http": action}}}

    def prepare(self, kind="stdio", server=None, **settings):
        terms = {"tasks": ["task"], "cache": {"tools": ["cached"], "ttl": "1h", "max_size": "2MiB"}}
        bulk = self.source(kind) | ({} if kind == "declared" else terms) | (server or {})
        servers = {"bulk": bulk, "other": stdio_server(self.ledger) | terms, **settings.pop("servers", {})}
        self.configure({"servers": servers, "auth": AUTH, "shutdown": {"timeout": "0s"}, **settings})

    def start_redis(self, *settings):
        self.redis_url = self.store.standalone().url()
        self.admin = self.store.nodes[0]
        if settings:
            self.admin("CONFIG", "SET", *settings)

    def link(self, records=False):
        return self.held.enter_context(Link(self.admin.port, records))

    def add(self, role, *flags, link=None):
        env = link and {"MCPQ_REDIS": self.redis_url.replace(f":{self.admin.port}", f":{link.port}")}
        return self.node(role, *flags, env=env)

    def start(self, *worker_flags, gateway_link=None, worker_link=None):
        """A gateway and a worker, which without Redis are one process."""
        if self.redis_url:
            self.worker = self.add("worker", *worker_flags, link=worker_link)
            self.gateway = self.add_gateway(gateway_link)
        else:
            self.gateway = self.worker = self._serving(self.add("run"))
        self.url = endpoint(self.gateway)

    def add_gateway(self, link=None):
        return self._serving(self.add("gateway", link=link))

    def _serving(self, gateway):
        for server in ("bulk", "other"):
            wait_for(f"the tools of {server}", Caller(endpoint(gateway, server)).tools)
        return gateway

    def send(self, body, headers=None, narrow=False):
        return self.held.enter_context(Exchange(self.url, body, headers, narrow))

    def runs(self, jobs):
        """How often a server has started each job."""
        counts = Counter(json.loads(line)["tag"] for line in self.ledger.read_text().split("\n")[:-1])
        return [counts[job.tag] for job in jobs]

    def await_started(self, jobs):
        wait_for(f"{len(jobs)} calls to start", lambda: all(self.runs(jobs)), 60)

    def occupy(self, slots, caller):
        """Takes that many of the slots of `bulk`, until the gate opens."""
        jobs = [Job(gate=self.gate) for _ in range(slots)]
        for job in jobs:
            self.send(job.request, bearer(caller))
        self.await_started(jobs)

    def queued(self):
        """The calls of `bulk` that are waiting or running."""
        found = samples(self.gateway.admin)
        return sum(found.get(f'mcpq_queue_{it}{{server="bulk"}}', 0) for it in ("depth", "running"))

    def await_queued(self, calls):
        wait_for(f"{calls} calls in the queue", lambda: self.queued() == calls, 60)

    def assert_bob_is_served(self, server):
        url, jobs = endpoint(self.gateway, server), [Job(), Job(sent=MB), Job(size=MB)]
        outcomes = [job.run(url, bearer("bob")) for job in jobs]
        assert outcomes == [WHOLE] * 3, outcomes
