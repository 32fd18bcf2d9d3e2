"""One gated server behind mcpq, and callers who send a call now and read its answer later."""

import itertools
import json
import select
import subprocess
from contextlib import ExitStack
from functools import cached_property
from http.client import HTTPConnection
from urllib.parse import urlsplit

from harness import Cluster, http, rpc, wait_for
from tests.access.support import key, keys
from tests.bounds.share_server import Gated
from tests.operations.support import samples

LAYOUTS = ["memory", "redis"]
OTHERS = [f"other{number}" for number in range(16)]
AUTH = {"keys": keys(**dict.fromkeys(["ann", "bob", "cy", *OTHERS], {}))}


def credential(who):
    return key(who) if who else {}


def endpoint(gateway):
    return f"{gateway.url}/servers/s/mcp"


def queue_of(gateway):
    """How many calls wait, and how many run."""
    found = samples(gateway.admin)
    return tuple(found.get(f'mcpq_queue_{it}{{server="s"}}', 0) for it in ["depth", "running"])


def names(gateway, kind, who="ann"):
    """Of the `tools` or `prompts` that a gateway lists."""
    listed = rpc(endpoint(gateway), f"{kind}/list", None, credential(who)).json().get("result", {})
    return {it["name"] for it in listed.get(kind, [])}


def outcomes(calls):
    return [call.outcome for call in calls]


def tags(calls):
    return [call.tag for call in calls]


class Call:
    """Is sent at once, with its tag as its id."""

    def __init__(self, url, headers, tool, tag, params=None, **arguments):
        self.tag, parts = tag, urlsplit(url)
        params = {"name": tool, "arguments": {"tag": tag, **arguments}, **(params or {})}
        body = json.dumps({"jsonrpc": "2.0", "id": tag, "method": "tools/call", "params": params})
        self.connection = HTTPConnection(parts.netloc, timeout=30)
        self.connection.request("POST", parts.path, body, {"Content-Type": "application/json", **headers})

    def is_answered(self):
        if "answer" in vars(self):
            return True
        poll = select.poll()
        poll.register(self.connection.sock, select.POLLIN)
        return bool(poll.poll(0))

    @cached_property
    def answer(self):
        try:
            return json.loads(self.connection.getresponse().read())
        except TimeoutError:
            raise TimeoutError(f"{self.tag} has had no answer") from None
        finally:
            self.connection.close()

    @property
    def outcome(self):
        """`ok` for the call's own result, or else the reason or the message of its error."""
        if error := self.answer.get("error"):
            return error.get("data", {}).get("reason", error["message"])
        assert self.answer["result"]["content"][0]["text"].strip() == self.tag, self.answer
        return "ok"

    @property
    def may_have_run(self):
        return self.answer["error"]["data"]["may_have_run"]


class Site(Cluster):
    """Serves `server` as `s`, from `mcpq run` or from a worker and two gateways, each under a memory cap."""

    def __init__(self, folder, layout):
        super().__init__(folder)
        self.layout, self.stack = layout, ExitStack()
        self.server = self.stack.enter_context(Gated())
        self._numbers, self._turns = {}, itertools.count()

    def __exit__(self, *failure):
        with self.stack:
            super().__exit__(*failure)

    def start(self, server=None, auth=AUTH, **settings):
        self.settings = settings | ({"auth": auth} if auth else {})
        self.define(**server or {})
        if self.layout == "memory":
            self.gateways = [self.node("run")]
            self.worker = self.gateways[0]
        else:
            self.redis()
            self.worker = self.node("worker")
            self.gateways = [self.node("gateway") for _ in range(2)]
        self.await_workers(1)
        return self.server

    def await_workers(self, count):
        """Goes by the metrics, since a request that is refused would leave an audit record."""

        def serves(gateway):
            found = samples(gateway.admin)
            is_listed = found.get('mcpq_catalog_tools{server="s"}')
            return is_listed and found.get('mcpq_workers_ready{server="s"}') == count

        wait_for(f"{count} workers", lambda: all(map(serves, self.gateways)), 90)

    def define(self, **server):
        """Writes the configuration, with these settings for the server."""
        self.configure({"servers": {"s": self.server.config | {"timeout": "5m"} | server}, **self.settings})

    @property
    def gateway(self):
        """Each in turn."""
        return self.gateways[next(self._turns) % len(self.gateways)]

    @property
    def url(self):
        return endpoint(self.gateway)

    def tag(self, who):
        """`ann-0`, `ann-1` and so on."""
        return f"{who}-{next(self._numbers.setdefault(who, itertools.count()))}"

    def send(self, who, tool="hold", headers=None, params=None, **arguments):
        call = Call(self.url, credential(who) | (headers or {}), tool, self.tag(who), params, **arguments)
        self.stack.callback(call.connection.close)
        return call

    def queue(self, who, count=1, **options):
        """Sends each call once the one before has been accepted or refused. No call may end meanwhile."""
        return [self._queue_one(who, **options) for _ in range(count)]

    def _queue_one(self, who, **options):
        before, call = self.held(), self.send(who, **options)
        wait_for(f"{call.tag} to be accepted or refused", lambda: call.is_answered() or self.held() > before)
        return call

    def held(self):
        """How many calls wait or run."""
        return sum(queue_of(self.gateways[0]))

    def await_held(self, count):
        wait_for(f"{count} calls to wait or run", lambda: self.held() == count)

    def submit(self, who):
        """Submits `hold` as a task, and gives a function that reads the task."""
        before, body = self.held(), {"arguments": {"tag": self.tag(who)}}
        reply = http(f"{self.gateway.url}/servers/s/tools/hold/tasks", body, key(who))
        assert reply.status == 202, reply.text
        self.await_held(before + 1)
        path = f"/servers/s/tasks/{reply.json()['taskId']}"
        return lambda: http(self.gateway.url + path, None, key(who)).json()

    def tell_redis(self, *words):
        command = ["redis-cli", "-u", self.redis_url, *words]
        return subprocess.run(command, check=True, capture_output=True, text=True, timeout=60).stdout.strip()
