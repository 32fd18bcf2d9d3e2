"""What the access tests share: credentials, requests of each era, streams and the probe's ledger."""

import json
import subprocess
import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

import jwt

from harness import http, rpc, wait_for
from harness.cluster import MCPQ

ISSUER = "https://id.test"
SECRET = "a-shared-secret-that-is-long-enough-for-every-hmac-algorithm-here"
JWT = {"issuer": ISSUER, "audience": "mcpq", "secret": SECRET}
EVENTS = {"Accept": "application/json, text/event-stream"}
HELLO = {"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": {"name": "test", "version": "1"}}


def claims_of(**claims):
    """Those of a good token. `None` leaves one out."""
    good = {"iss": ISSUER, "aud": "mcpq", "sub": "ann", "exp": int(time.time()) + 3600}
    return {name: value for name, value in (good | claims).items() if value is not None}


def token(key=SECRET, algorithm="HS256", kid=None, **claims):
    payload = json.dumps(claims_of(**claims)).encode()
    return jwt.PyJWS().encode(payload, key, algorithm, {"kid": kid} if kid else None)


def bearer(credential):
    return {"Authorization": f"Bearer {credential}"}


def keys(**accesses):
    """`auth.keys`, where each key is its name followed by `-key`."""
    return [{"name": name, "key": f"{name}-key", **access} for name, access in accesses.items()]


def key(name):
    return {"X-API-Key": f"{name}-key"}


def message(method, params=None):
    return {"jsonrpc": "2.0", "id": 1, "method": method, "params": params or {}}


def stateless(method, params=None, capabilities=None):
    """The body and the headers of a request in the stateless era."""
    params = params or {}
    meta = {
        "io.modelcontextprotocol/protocolVersion": "2026-07-28",
        "io.modelcontextprotocol/clientCapabilities": capabilities or {},
    }
    headers = {"MCP-Protocol-Version": "2026-07-28", "Mcp-Method": method}
    if subject := params.get("name") or params.get("uri") or params.get("taskId"):
        headers["Mcp-Name"] = subject
    return message(method, params | {"_meta": meta}), headers


def session(url, credential, **hello):
    """Opens a session, and gives the header that names it."""
    reply = rpc(url, "initialize", HELLO | hello, credential)
    assert reply.status == 200, reply.text
    return {"Mcp-Session-Id": reply.headers["Mcp-Session-Id"]}


def call(url, tool, credential=None, **arguments):
    return rpc(url, "tools/call", {"name": tool, "arguments": arguments}, credential)


def result_of(reply):
    assert reply.status == 200 and "result" in reply.json(), reply.text
    return reply.json()["result"]


def text_of(reply):
    return result_of(reply)["content"][0]["text"]


def reason_of(reply):
    return reply.json().get("error", {}).get("data", {}).get("reason")


def tools(url, credential=None):
    return {tool["name"] for tool in result_of(rpc(url, "tools/list", None, credential))["tools"]}


class Stream:
    """A response that is read event by event. Use it in a `with`."""

    def __init__(self, url, headers, body=None):
        parts = urlsplit(url)
        self.connection = HTTPConnection(parts.netloc, timeout=60)
        headers = {"Content-Type": "application/json", **EVENTS, **headers}
        self.connection.request("POST" if body else "GET", parts.path, body and json.dumps(body), headers)
        self.response = self.connection.getresponse()
        self.status, self.headers = self.response.status, self.response.headers

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.response.close()
        self.connection.close()

    def events(self):
        event = {}
        for line in self.response:
            name, _, value = line.decode().rstrip("\r\n").partition(":")
            if name:
                event[name] = value.strip()
            elif event:
                yield event
                event = {}

    def until(self, text):
        """The first event whose data holds `text`."""
        return next(event for event in self.events() if text in event.get("data", ""))


def probe(cluster, *flags):
    return cluster.stdio_server("probe", "--ledger", str(cluster.folder / "ledger"), *flags)


def ledger(cluster, event="start"):
    """The tags of the calls for which the probe has written that event."""
    lines = (cluster.folder / "ledger").read_text().split("\n")[:-1]
    return [entry.get("tag") for entry in map(json.loads, lines) if entry["event"] == event]


def run(cluster, config, env=None):
    """Gateway and worker in one process, which listens once its servers are listed."""
    cluster.configure(config)
    node = cluster.node("run", env=env)
    await_servers(node, config, env)
    return node


def spread(cluster, config, env=None):
    """Redis, a worker and two gateways. Gives the gateways."""
    cluster.configure(config)
    cluster.redis()
    cluster.node("worker", env=env)
    gateways = [cluster.node("gateway", env=env) for _ in range(2)]
    await_servers(gateways[0], config, env)
    return gateways


def await_servers(node, config, env=None):
    def ready():
        reply = http(f"{node.admin}/api/status", None, bearer((env or {}).get("MCPQ_ADMIN_TOKEN")))
        servers = reply.json()["servers"] if reply.status == 200 else []
        return {it["name"] for it in servers if it["workers_ready"]} >= set(config.get("servers", {}))

    wait_for("every server", ready, 90)


def mcpq(*words):
    return subprocess.run([MCPQ, *words], capture_output=True, text=True, timeout=60)
