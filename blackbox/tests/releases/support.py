"""Processes of two builds on one Redis, and a client with a session."""

import json
from dataclasses import dataclass

from harness import http, wait_for
from tests.access.support import EVENTS, Stream, result_of, session
from tests.consent.support import admin
from tests.operations.support import samples
from tests.redis.servers import Store
from tests.releases.builds import NEW
from tests.tasks.support import AUTH, Caller, Fleet, bearer

SEALING_KEY = "a-key-that-seals-0123456789abcdef0123"
CANNOT_BE_ASKED = {}
CAN_BE_ASKED = {"elicitation": {}}


class Deployment(Fleet):
    """Redis admits its processes by the release's ACL line, so every test also shows that line to suffice."""

    def __init__(self, folder, release):
        super().__init__(folder)
        self.release, self.store, self.env = release, Store(self, "redis", release.source), {}

    def __exit__(self, *failure):
        try:
            assert self.store.denials() == [], "the release's ACL line is too narrow"
            # A process that cannot read a value skips it, which no caller need notice at once.
            new = [it for it in self.processes if it.popen.args[0] == NEW.binary]
            assert [it.log for it in new if "skipped a" in it.output()] == [], "this build skipped a value"
        finally:
            super().__exit__(*failure)

    def prepare(self, servers, **settings):
        """Starts Redis, and writes the one file that every build is given."""
        self.redis_url, self.servers = self.store.standalone().url(), list(servers)
        self.configure({"servers": servers, "auth": AUTH, "shutdown": {"timeout": "0s"}, **settings})

    def add_worker(self, build):
        """Waits until its servers are up and in the catalog, which a gateway loads before it is ready."""
        node = self.node("worker", env=self.env, binary=build.binary)
        self.workers.append(node)

        def serves(server):
            listed = [it for it in admin(node, "status").json()["servers"] if it["name"] == server]
            is_up = samples(node.admin).get(f'mcpq_server_up{{server="{server}"}}')
            return is_up and listed and listed[0]["tools"]

        wait_for(f"the servers {self.servers}", lambda: all(map(serves, self.servers)))
        return node

    def add_gateway(self, build):
        self.gateways.append(self.node("gateway", env=self.env, binary=build.binary))
        return self.gateways[-1]

    def stop(self, nodes):
        """Stops `gateways` or `workers`, as an operator would."""
        while nodes:
            assert nodes.pop().process.terminate() == 0

    def await_event(self, event, tag):
        wait_for(f"{event} of {tag} in the ledger", lambda: event in self.events(tag))


class Move(Deployment):
    """One gateway and one worker of the probe, first of one build and then of another."""

    def __init__(self, folder, release, before, after):
        super().__init__(folder, release)
        self.before, self.after = before, after

    def begin(self, server=None, era="handshake", **settings):
        self.prepare({"probe": self.probe("--era", era) | (server or {})}, **settings)
        self.add_worker(self.before)
        self.add_gateway(self.before)

    def replace_all(self):
        """No process of the first build is left to put anything back."""
        self.stop(self.gateways)
        self.stop(self.workers)
        self.add_worker(self.after)
        self.add_gateway(self.after)

    def replace_gateway(self):
        self.stop(self.gateways)
        self.add_gateway(self.after)

    @property
    def url(self):
        return endpoint(self.gateways[0])

    def caller(self, name="alice", **options):
        return Caller(self.url, name, **options)

    def operate(self, build, *words):
        return build.run(*words, "--admin-url", self.gateways[0].admin)

    def await_queued(self, calls):
        depth = 'mcpq_queue_depth{server="probe"}'
        wait_for(f"{calls} queued calls", lambda: samples(self.gateways[0].admin).get(depth) == calls)


def endpoint(gateway, server="probe"):
    return f"{gateway.url}/servers/{server}/mcp"


def messages(stream):
    """The messages of a stream, as they arrive."""
    return (json.loads(event["data"]) for event in stream.events() if event.get("data"))


def progress(found):
    return [it["params"]["progress"] for it in found if it.get("method") == "notifications/progress"]


def reason(response):
    return response.get("error", {}).get("data", {}).get("reason")


def tool_call(tool, **arguments):
    """The parameters of a call whose tag is also its progress token."""
    return {"name": tool, "arguments": arguments, "_meta": {"progressToken": arguments["tag"]}}


@dataclass
class Session:
    """A handshake-era client. Each request says which gateway's endpoint it goes to."""

    headers: dict[str, str]

    @classmethod
    def open(cls, url):
        named = session(url, bearer(), capabilities=CAN_BE_ASKED)
        opened = cls({**bearer(), **named, "MCP-Protocol-Version": "2025-11-25"})
        opened.tell(url, method="notifications/initialized")
        return opened

    def send(self, url, method, **params):
        return http(url, {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}, self.headers)

    def ask(self, url, method, **params):
        return result_of(self.send(url, method, **params))

    def tell(self, url, **message):
        """Sends a notification, or the answer to a question."""
        reply = http(url, {"jsonrpc": "2.0", **message}, self.headers | EVENTS)
        assert reply.status == 202, reply.text

    def call(self, url, tool, **arguments):
        """The stream of a call whose tag is also its id."""
        request = {"id": arguments["tag"], "method": "tools/call", "params": tool_call(tool, **arguments)}
        return Stream(url, self.headers, {"jsonrpc": "2.0", **request})

    def listen(self, url):
        return Stream(url, self.headers)

    def resume(self, url, event):
        return Stream(url, self.headers | {"Last-Event-ID": event["id"]})
