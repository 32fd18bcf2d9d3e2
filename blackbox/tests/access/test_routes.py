"""Every route, at every kind of endpoint, with every kind of bad credential and then with a good one."""

import json
import secrets
from dataclasses import dataclass

import pytest

from harness import Reply, http, rpc, wait_for
from tests.access.support import (
    HELLO,
    JWT,
    Stream,
    bearer,
    key,
    keys,
    ledger,
    message,
    probe,
    session,
    spread,
    stateless,
    token,
)

ADMIN = "the-admin-token"
OWNER = key("owner")
TASKS = {"extensions": {"io.modelcontextprotocol/tasks": {}}}

REFUSED = {
    "none": ({}, 401),
    "empty": ({"X-API-Key": ""}, 401),
    "wrong key": (key("nobody"), 401),
    "wrong bearer": (bearer("owner-ke"), 401),
    "wrong scheme": ({"Authorization": "Basic owner-key"}, 401),
    "expired key": (key("expired"), 401),
    "expired token": (bearer(token(scope="all", exp=1)), 401),
    "foreign signature": (bearer(token("x" * 32, scope="all")), 401),
    "foreign issuer": (bearer(token(scope="all", iss="https://other.test")), 401),
    "foreign audience": (bearer(token(scope="all", aud="other")), 401),
    "the admin token": (bearer(ADMIN), 401),
    "no scope": (bearer(token()), 403),
}
# The token's subject is the name of the owner's key, which must not make it the owner.
WEAK = {"weak key": key("weak"), "weak token": bearer(token(sub="owner", scope="little"))}


@pytest.fixture(scope="module")
def gateways(shared):
    little = {"tools": ["probe_count"]}
    config = {
        "servers": {"probe": probe(shared)},
        "toolsets": {"set": {"tools": ["probe_*"]}},
        "audit": {"file": "audit.jsonl"},
        "auth": {
            "keys": keys(owner={}, weak=little, expired={"expires": "2020-01-01"}),
            "jwt": JWT | {"rules": [{"scope": "all"}, {"scope": "little"} | little]},
        },
    }
    return spread(shared, config, {"MCPQ_ADMIN_TOKEN": ADMIN})


@dataclass
class Door:
    """An endpoint. What the owner opens is on another gateway than the one that is then tried."""

    url: str
    other: str
    prefix: str

    def params(self, tag):
        return {"name": f"{self.prefix}echo", "arguments": {"text": "", "tag": tag}}


@pytest.fixture(params=["", "/servers/probe", "/toolsets/set"], ids=["merged", "server", "toolset"])
def door(request, gateways):
    return Door(*(it.url + request.param for it in gateways), "" if "servers" in request.param else "probe_")


def head(url, headers, body=None):
    """The status and headers of a stream that may never end."""
    with Stream(url, headers, body) as stream:
        return Reply(stream.status, stream.headers, "")


def modern(door, credential, *request):
    body, headers = stateless(*request)
    return http(f"{door.url}/mcp", body, headers | credential)


def with_own(door, credential):
    """The credential and a session of its own, if it can have one."""
    opened = rpc(f"{door.other}/mcp", "initialize", HELLO, credential).headers["Mcp-Session-Id"]
    return credential | (session(f"{door.other}/mcp", OWNER) if not opened else {"Mcp-Session-Id": opened})


def over_sse(door, path, credential, body):
    """Posts on a stream of the credential's own or, if it can open none, on the owner's."""
    opener = credential if head(door.other + path, credential).status == 200 else OWNER
    with Stream(door.other + path, opener) as stream:
        url = f"{door.url}{path}?{stream.until('sessionId')['data'].split('?')[1]}"
        assert http(url, message("initialize", HELLO), opener).status == 202
        stream.until("serverInfo")
        reply = http(url, body, credential)
        return Reply(200, reply.headers, stream.until("jsonrpc")["data"]) if reply.status == 202 else reply


def plain(path, body):
    def send(door, credential, params):
        name = params["name"]
        return http(door.url + path.format(tool=name), body(name, params["arguments"]), credential)

    return send


def as_mcp(name, arguments):
    return message("tools/call", {"name": name, "arguments": arguments})


def as_chat(name, arguments):
    return [{"id": "1", "type": "function", "function": {"name": name, "arguments": json.dumps(arguments)}}]


def as_response(name, arguments):
    return [{"type": "function_call", "call_id": "1", "name": name, "arguments": json.dumps(arguments)}]


PLAIN_CALLS = {
    "/mcp/tools/call": as_mcp,
    "/api/tools/execute": lambda name, arguments: {"toolName": name, "parameters": arguments},
    "/tools/{tool}/call": lambda _, arguments: {"arguments": arguments},
    "/tools/{tool}/tasks": lambda _, arguments: {"arguments": arguments},
    "/": message,
    "/openai/tool_calls": as_chat,
    "/anthropic/tool_calls": lambda name, it: [{"type": "tool_use", "id": "1", "name": name, "input": it}],
}
CALLS = {path: plain(path, body) for path, body in PLAIN_CALLS.items()} | {
    "responses": plain("/openai/tool_calls", as_response),
    "one-off": plain("/mcp", as_mcp),
    "trailing slash": plain("/mcp/", as_mcp),
    "batch": plain("/mcp", lambda *call: [as_mcp(*call)]),
    "session": lambda door, it, params: rpc(f"{door.url}/mcp", "tools/call", params, with_own(door, it)),
    "session task": lambda door, it, params: rpc(
        f"{door.url}/mcp", "tools/call", params | {"task": {}}, with_own(door, it)
    ),
    "stateless": lambda door, it, params: modern(door, it, "tools/call", params),
    "/sse": lambda door, it, params: over_sse(door, "/sse", it, message("tools/call", params)),
    "/mcp/sse": lambda door, it, params: over_sse(door, "/mcp/sse", it, message("tools/call", params)),
}

PLAIN_LISTS = ["/mcp/tools/list", "/api/tools/discover", "/openai/tools", "/anthropic/tools"]
LISTS = {path: lambda door, it, path=path: http(door.url + path, None, it) for path in PLAIN_LISTS} | {
    "one-off": lambda door, it: rpc(f"{door.url}/mcp", "tools/list", None, it),
    "session": lambda door, it: rpc(f"{door.url}/mcp", "tools/list", None, with_own(door, it)),
    "stateless": lambda door, it: modern(door, it, "tools/list"),
    "/sse": lambda door, it: over_sse(door, "/sse", it, message("tools/list")),
}

LISTEN, LISTEN_HEADERS = stateless("subscriptions/listen", {"notifications": {"toolsListChanged": True}})
OPENINGS = {
    "initialize": lambda door, it: rpc(f"{door.url}/mcp", "initialize", HELLO, it),
    "ping": lambda door, it: rpc(f"{door.url}/mcp", "ping", None, it),
    "discover": lambda door, it: modern(door, it, "server/discover"),
    "listen": lambda door, it: head(f"{door.url}/mcp", LISTEN_HEADERS | it, LISTEN),
    "/sse": lambda door, it: head(f"{door.url}/sse", it),
    "/mcp/sse": lambda door, it: head(f"{door.url}/mcp/sse", it),
    "/openapi.json": lambda door, it: http(f"{door.url}/openapi.json", None, it),
}


def refuse_all(send):
    for name, (credential, status) in REFUSED.items():
        reply = send(credential)
        assert reply.status == status, f"{name}: {reply.text}"
        assert reply.headers["WWW-Authenticate"].startswith("Bearer "), name


@pytest.mark.parametrize("route", CALLS)
def test_a_call_reaches_the_server_only_with_a_good_credential(shared, door, route):
    before, tag = ledger(shared), secrets.token_hex()
    refuse_all(lambda credential: CALLS[route](door, credential, door.params("refused")))
    for name, credential in WEAK.items():
        assert "may not use" in CALLS[route](door, credential, door.params("refused")).text, name

    reply = CALLS[route](door, OWNER, door.params(tag))
    assert reply.status in (200, 202), reply.text
    wait_for("the good call", lambda: tag in ledger(shared))
    assert ledger(shared) == [*before, tag]


@pytest.mark.parametrize("route", LISTS)
def test_a_list_holds_only_what_the_credential_may_use(door, route):
    refuse_all(lambda credential: LISTS[route](door, credential))
    for name, credential in WEAK.items():
        text = LISTS[route](door, credential).text
        assert f'"{door.prefix}count"' in text and "echo" not in text, name
    assert f'"{door.prefix}echo"' in LISTS[route](door, OWNER).text


@pytest.mark.parametrize("route", OPENINGS)
def test_nothing_opens_without_a_good_credential(door, route):
    refuse_all(lambda credential: OPENINGS[route](door, credential))
    assert OPENINGS[route](door, OWNER).status == 200


@pytest.mark.parametrize("route", ["post", "notify", "get", "resume", "delete"])
def test_a_session_answers_only_to_its_owner(door, route, tmp_path):
    url, named = f"{door.url}/mcp", session(f"{door.other}/mcp", OWNER)
    if route == "resume":
        params = {"name": f"{door.prefix}gate", "arguments": {"file": str(tmp_path / "go")}}
        body = message("tools/call", params | {"_meta": {"progressToken": 1}})
        with Stream(f"{door.other}/mcp", OWNER | named, body) as stream:
            named["Last-Event-ID"] = stream.until("progress")["id"]
        (tmp_path / "go").touch()

    def send(credential):
        headers = credential | named
        match route:
            case "post":
                return rpc(url, "tools/list", None, headers)
            case "notify":
                return http(url, {"jsonrpc": "2.0", "method": "notifications/initialized"}, headers)
            case "delete":
                return http(url, None, headers, "DELETE")
        return head(url, headers)

    refuse_all(send)
    assert [send(credential).status for credential in WEAK.values()] == [404, 404]
    assert send(OWNER).status == (202 if route == "notify" else 200)


TASK_ROUTES = {
    "/tasks/{task}": lambda door, it, task: http(f"{door.url}/tasks/{task}", None, it),
    "/tasks/{task}/events": lambda door, it, task: head(f"{door.url}/tasks/{task}/events", it),
    "delete": lambda door, it, task: http(f"{door.url}/tasks/{task}", None, it, "DELETE"),
    "tasks/result": lambda door, it, task: rpc(f"{door.url}/mcp", "tasks/result", {"taskId": task}, it),
    "tasks/get": lambda door, it, task: modern(door, it, "tasks/get", {"taskId": task}, TASKS),
    "tasks/cancel": lambda door, it, task: modern(door, it, "tasks/cancel", {"taskId": task}, TASKS),
    "tasks/update": lambda door, it, task: modern(
        door, it, "tasks/update", {"taskId": task, "inputResponses": {}}, TASKS
    ),
}


@pytest.mark.parametrize("route", TASK_ROUTES)
def test_a_task_answers_only_to_its_owner(shared, door, route):
    params = door.params(secrets.token_hex())
    task = http(f"{door.other}/tools/{params['name']}/tasks", params, OWNER).json()["taskId"]
    wait_for("the task", lambda: params["arguments"]["tag"] in ledger(shared, "finish"))

    refuse_all(lambda credential: TASK_ROUTES[route](door, credential, task))
    for name, credential in WEAK.items():
        reply = TASK_ROUTES[route](door, credential, task)
        assert reply.status == 404 or "unknown" in reply.json()["error"]["message"], name
    reply = TASK_ROUTES[route](door, OWNER, task)
    assert reply.status == 200 and '"error"' not in reply.text, reply.text


def test_the_tables_cover_every_route_that_the_gateway_describes(gateways):
    described = http(f"{gateways[0].url}/openapi.json", None, OWNER).json()["paths"]
    tried = {*CALLS, *LISTS, *OPENINGS, *TASK_ROUTES, "/health", "/healthz", "/readyz"}
    assert {path.replace("{name}", "{tool}").replace("{id}", "{task}") for path in described} <= tried


def test_probes_and_metrics_need_no_credential(gateways):
    node = gateways[0]
    urls = [node.url + path for path in ["/", "/health", "/healthz", "/readyz"]]
    urls += [node.admin + path for path in ["/healthz", "/readyz", "/metrics"]]
    assert {url: http(url).status for url in urls} == dict.fromkeys(urls, 200)


ECHO = {"server": "probe", "tool": "echo"}
NO_ID = "0" * 32


@pytest.mark.parametrize(
    ("method", "path", "body", "status"),
    [
        *[
            ("GET", path, None, 200)
            for path in ["status", "approvals", "grants", "pins", "switches", "audit", "activity"]
        ],
        ("POST", f"approvals/{NO_ID}/approve", {}, 404),
        ("POST", f"approvals/{NO_ID}/deny", {}, 404),
        ("POST", "grants", ECHO | {"principal": "weak", "duration": "1m"}, 200),
        ("DELETE", f"grants/{NO_ID}", None, 404),
        ("POST", "pins", ECHO | {"tool": "unknown"}, 404),
        ("POST", "switches", ECHO | {"on": True}, 200),
        ("POST", "cache/invalidate", ECHO, 200),
        ("POST", "mcp", as_mcp("probe_echo", {"text": "", "tag": "operator"}), 200),
    ],
)
def test_the_admin_api_takes_only_its_own_token(shared, gateways, method, path, body, status):
    url, before = f"{gateways[0].admin}/api/{path}", ledger(shared)
    others = [credential for name, (credential, _) in REFUSED.items() if name != "the admin token"]
    for credential in [*others, bearer("owner-key"), bearer(token(scope="all")), bearer("")]:
        assert http(url, body, credential, method).status == 401, credential

    reply = http(url, body, bearer(ADMIN), method)
    assert reply.status == status and (status == 200 or "there is no such" in reply.text), reply.text
    assert ledger(shared) == before + ["operator"] * (path == "mcp")
