"""Sealing, its rotation, and planted secrets that must turn up nowhere."""

import base64
import re
import subprocess

import pytest

from harness import http, rpc, wait_for
from tests.access.mocks import Issuer, Mock, Upstream
from tests.access.support import (
    JWT,
    Stream,
    await_servers,
    bearer,
    call,
    ledger,
    mcpq,
    message,
    probe,
    result_of,
    session,
    stateless,
    text_of,
    token,
)

OLD, NEW = "old-planted-" + "a" * 32, "new-planted-" + "b" * 32
CALLER = {"X-API-Key": "planted-key", "X-Own": "planted-own"}


def watch_redis(cluster):
    """Starts Redis. Gives a function for every command that it has been sent, and a dump of its keys."""
    cluster.redis()
    command = ["redis-cli", "-u", cluster.redis_url]
    monitor = cluster.spawn("monitor", [*command, "monitor"])
    monitor.expect("OK")

    def contents():
        for words in ["config set rdbcompression no", "save", "echo the-end"]:
            subprocess.run([*command, *words.split()], check=True, capture_output=True)
        monitor.expect("the-end")
        return {"commands": monitor.output(), "dump": (cluster.folder / "dump.rdb").read_text("latin-1")}

    return contents


def submit(node, tool, arguments, headers=None):
    reply = http(f"{node.url}/tools/{tool}/tasks", {"arguments": arguments}, headers)
    assert reply.status == 202, reply.text
    return reply.json()["taskId"]


def finished(node, task, headers=None):
    def poll():
        reply = http(f"{node.url}/tasks/{task}", None, headers)
        return reply.json()["status"] != "working" and reply.text

    return wait_for("the task", poll)


def test_without_a_key_redis_holds_calls_in_the_clear(cluster):
    """Shows that the search below would find what it looks for."""
    contents = watch_redis(cluster)
    cluster.configure({"servers": {"probe": probe(cluster)}})
    node = cluster.node("run")
    cluster.await_servers(node, ["probe"])
    finished(node, submit(node, "probe_echo", {"text": "planted"}))
    assert all("planted" in text for text in contents().values())


def test_no_secret_turns_up_anywhere(cluster, serve, tmp_path):
    contents, collector, issuer, broken = (
        watch_redis(cluster),
        serve(Mock()),
        serve(Issuer()),
        serve(Issuer()),
    )
    broken.down = True
    picky = serve(
        Upstream(lambda request: ["headers"] if request.headers["X-Own"] == "planted-own" else None)
    )
    hostile = serve(Upstream(lambda _: None))
    client = {"client_id": "mcpq", "client_secret": "planted-client"}
    working = {
        "probe": probe(cluster, "--era", "handshake")
        | {"env": {"TOKEN": "planted-env"}, "cache": {"tools": ["echo"], "ttl": "5m"}, "approval": ["count"]},
        "picky": {"url": f"{picky.url}/mcp?key=planted-query", "forward_headers": ["X-Own"]}
        | {"headers": {"X-Static": "planted-static"}, "oauth": client | {"token_url": f"{issuer.url}/token"}},
    }
    failing = {
        "hostile": {"url": f"{hostile.url}/planted-path?key=planted-query", "bearer": "planted-bearer"},
        "tokenless": picky.config | {"oauth": client | {"token_url": f"{broken.url}/token?planted"}},
        "missing": {"command": "./no-such-program", "args": ["--token", "planted-argument"]},
    }
    secret = "planted-" + "j" * 32
    auth = {"keys": [{"name": "ci", "key": "planted-key"}], "jwt": JWT | {"secret": secret}}
    # Two calls are left parked, which a draining worker would wait for.
    config = {
        "servers": working | failing,
        "audit": {"file": "audit.jsonl"},
        "shutdown": {"timeout": "100ms"},
    }
    cluster.configure(config | {"auth": auth})
    env = {
        "MCPQ_ENCRYPTION_KEYS": NEW,
        "MCPQ_ADMIN_TOKEN": "planted-admin",
        "MCPQ_LOG": "trace",
        "OTEL_EXPORTER_OTLP_ENDPOINT": collector.url,
    }
    worker, gateway = cluster.node("worker", env=env), cluster.node("gateway", env=env)
    await_servers(gateway, {"servers": working}, env)
    url, tokens = f"{gateway.url}/mcp", [token(secret), token(secret, exp=1)]

    for _ in range(2):
        assert text_of(call(url, "probe_echo", CALLER, text="planted-text")) == "planted-text"
    assert "planted-static" in text_of(call(url, "picky_headers", CALLER))
    task = submit(gateway, "probe_sleep", {"ms": 1, "steps": 2, "tag": "planted-tag"}, CALLER)
    assert "planted-tag" in finished(gateway, task, CALLER)
    named = CALLER | session(url, CALLER)
    gate = {"name": "probe_gate", "arguments": {"file": str(tmp_path / "go"), "tag": "planted-tag"}}
    with Stream(url, named, message("tools/call", gate | {"_meta": {"progressToken": 1}})) as stream:
        stream.until("planted-tag")
        (tmp_path / "go").touch()
        stream.until('"result"')
    with Stream(f"{gateway.url}/sse", CALLER) as stream:
        relayed = message("tools/call", {"name": "probe_log", "arguments": {"tag": "planted-tag"}})
        http(gateway.url + stream.until("sessionId")["data"], relayed, CALLER)
        stream.until('"result"')
    for tool, arguments in [("probe_count", {}), ("probe_ask", {"kind": "elicitation"})]:
        params = {"name": tool, "arguments": arguments | {"tag": "planted-tag"}}
        body, headers = stateless("tools/call", params, {"elicitation": {}})
        assert result_of(http(url, body, headers | CALLER))["resultType"] == "input_required"
    # Last, because a child that has served two principals can ask neither.
    assert text_of(call(url, "probe_echo", bearer(tokens[0]), text="planted-text")) == "planted-text"

    wait_for("both failures", lambda: hostile.requests and broken.requests)
    errors = [
        rpc(url, "ping", None, bearer("planted-wrong")),
        rpc(url, "ping", None, bearer(tokens[1])),
        rpc(f"{url}?access_token=planted-wrong", "ping"),
        call(url, "probe_big", CALLER, bytes="planted-invalid"),
        call(url, "probe_count", CALLER, tag="planted-held"),
        http(url, '{"planted-malformed', CALLER),
        call(f"{gateway.url}/servers/picky/mcp", "headers", CALLER | {"X-Own": "planted-wrong"}),
        *[call(f"{gateway.url}/servers/{name}/mcp", "headers", CALLER) for name in failing],
        http(f"{gateway.admin}/api/status", None, bearer("planted-wrong")),
    ]
    assert all("error" in reply.json() for reply in errors)

    checked = mcpq("check", "--connect", "--config", cluster.config)
    places = {f"error {n}": f"{reply.headers}{reply.text}" for n, reply in enumerate(errors)}
    places["check"] = checked.stdout + checked.stderr
    for path in ["status", "activity"]:
        places[path] = http(f"{gateway.admin}/api/{path}", None, bearer("planted-admin")).text
    for role, node in [("gateway", gateway), ("worker", worker)]:
        places[f"{role} metrics"] = http(f"{node.admin}/metrics").text
    places |= contents()
    cluster.configure(config | {"auth": {"jwt": JWT | {"secret": "planted-short"}}})
    gateway.process.expect("previous settings stay")
    for role, node in [("gateway", gateway), ("worker", worker)]:
        node.process.terminate()
        places[f"{role} log"] = node.process.output()
    places |= {"traces": collector.transcript(), "audit": (cluster.folder / "audit.jsonl").read_text()}

    assert "x1:" in places["dump"]
    assert all(
        "probe" in places[name] for name in ["traces", "audit", "worker log", "worker metrics", "status"]
    )
    basic = base64.b64encode(b"mcpq:planted-client").decode()
    pattern = "|".join(map(re.escape, ["planted", basic, *tokens, *issuer.granted]))
    found = {
        name: re.findall(f".{{0,80}}(?:{pattern}).{{0,30}}", text)[:3]
        for name, text in places.items()
        if re.search(pattern, text)
    }
    assert found == {}


@pytest.mark.parametrize("before", [[], [OLD]], ids=["from no key", "from another key"])
def test_what_was_stored_under_the_old_key_is_served_under_the_new(cluster, before):
    def start(role, *keys):
        return cluster.node(role, env={"MCPQ_ENCRYPTION_KEYS": ",".join(keys)})

    cluster.redis()
    cluster.configure({"servers": {"probe": probe(cluster)}})
    worker, gateway = start("worker", *before), start("gateway", *before)
    cluster.await_servers(gateway, ["probe"])
    done = submit(gateway, "probe_echo", {"text": "done before"})
    finished(gateway, done)
    worker.process.terminate()
    waiting = submit(gateway, "probe_echo", {"text": "queued before", "tag": "waiting"})

    start("worker", NEW, *before)
    rotated = start("gateway", NEW, *before)
    assert "done before" in finished(rotated, done)
    assert "queued before" in finished(rotated, waiting)
    assert ledger(cluster).count("waiting") == 1

    retired = start("gateway", NEW)
    assert text_of(call(f"{retired.url}/mcp", "probe_echo", text="after")) == "after"
    assert http(f"{retired.url}/tasks/{done}").status == (404 if before else 200)


def test_processes_at_different_steps_of_a_rotation_work_together(cluster):
    cluster.redis()
    cluster.configure({"servers": {"probe": probe(cluster)}, "redis": {"encryption_keys": [OLD, NEW]}})
    cluster.node("worker")
    gateway = cluster.node("gateway", env={"MCPQ_ENCRYPTION_KEYS": NEW})
    cluster.await_servers(gateway, ["probe"])
    assert text_of(call(f"{gateway.url}/mcp", "probe_echo", text="mixed")) == "mixed"


def test_a_worker_without_the_key_runs_nothing_and_the_caller_is_told(cluster):
    cluster.redis()
    cluster.configure({"servers": {"probe": probe(cluster) | {"timeout": "1s"}}})
    worker = cluster.node("worker", env={"MCPQ_ENCRYPTION_KEYS": OLD})
    gateway = cluster.node("gateway", env={"MCPQ_ENCRYPTION_KEYS": NEW})
    cluster.await_servers(gateway, ["probe"])
    assert "reason" in call(f"{gateway.url}/mcp", "probe_echo", text="").json()["error"]["data"]
    worker.process.expect("sealed with a key that this process does not have")
    assert ledger(cluster) == []
