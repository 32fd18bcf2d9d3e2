"""The result cache, with two gateways and two workers."""

import json
import re
import subprocess

import pytest

from harness import http, rpc, wait_for
from harness.cluster import MCPQ
from tests.tasks.support import accept, bearer, text


@pytest.fixture(scope="module")
def fleet(idle_fleet):
    probe = idle_fleet.probe("--era", "handshake")

    def cached(**settings):
        tools = ["echo", "raw", "gate", "fail", "big", "ask", "headers"]
        return probe | {"cache": {"tools": tools, "ttl": "10m", **settings}}

    servers = {
        "own": cached(max_size=2000),
        "shared": cached(shared=True) | {"forward_headers": ["X-Key"]},
        "brief": cached(ttl="200ms"),
        "small": cached(max_entries=3),
        "guarded": cached(shared=True) | {"approval": ["echo"]},
        "limited": cached(),
        "tasks": cached() | {"tasks": ["echo"]},
        "new": cached() | idle_fleet.probe("--era", "stateless"),
    }
    limit = {"per": "global", "rate": "1/h", "burst": 2, "tools": ["limited_*"]}
    idle_fleet.start(servers, workers=2, rate_limits=[limit])
    return idle_fleet


def lookups(fleet, server, result):
    pages = "".join(http(f"{gateway.admin}/metrics").text for gateway in fleet.gateways)
    lines = re.findall(r"^mcpq_cache_lookups_total\{(.*)\} (\d+)$", pages, re.MULTILINE)
    return sum(int(count) for labels, count in lines if f'"{server}"' in labels and f'"{result}"' in labels)


def hinted(**hints):
    return json.dumps({"content": [], **hints})


@pytest.mark.parametrize("server", ["own", "new"])
def test_a_result_is_shared_by_all_gateways(fleet, server, tag):
    here, there = fleet.callers(server)
    hits = lookups(fleet, server, "hit")
    assert here.call("echo", text="a", tag=tag) == there.call("echo", text="a", tag=tag)
    assert (fleet.runs(tag), lookups(fleet, server, "hit")) == (1, hits + 1)


def test_only_the_listed_tools_are_cached(fleet, tag):
    for caller in fleet.callers("own"):
        caller.call("sleep", ms=0, tag=tag)
    assert fleet.runs(tag) == 2


def test_arguments_are_compared_in_canonical_form(fleet, tag):
    def call(arguments):
        body = f'{{"arguments": {{{arguments}, "tag": "{tag}"}}}}'
        assert http(f"{fleet.gateways[0].url}/tools/own_echo/call", body, bearer()).status == 200
        return fleet.runs(tag)

    assert call('"text":"a","n":{"x":1,"y":[1,2]}') == 1
    assert call('"n": { "y": [1, 2], "x": 1 }, "text": "\\u0061"') == 1
    assert call('"text":"a","n":{"x":1,"y":[2,1]}') == 2
    # One floating-point number stands for both of these.
    assert call('"text":"a","n":18446744073709551617') == 3
    assert call('"text":"a","n":18446744073709551618') == 4


def test_a_cached_result_keeps_its_bytes(fleet, tag):
    arguments = {"json": '{"content":[],"n":[1.50,1e2,18446744073709551617]}', "tag": tag}
    call = {"name": "own_raw", "arguments": arguments}
    first, second = (rpc(f"{it.url}/mcp", "tools/call", call, bearer()).text for it in fleet.gateways)
    assert "[1.50,1e2,18446744073709551617]" in second
    assert (first, fleet.runs(tag)) == (second, 1)


@pytest.mark.parametrize(("server", "runs"), [("own", 2), ("shared", 1)])
def test_callers_share_results_only_when_configured_to(fleet, server, runs, tag):
    for name in ("alice", "bob", "alice", "bob"):
        fleet.callers(server, name=name)[0].call("echo", text="a", tag=tag)
    assert fleet.runs(tag) == runs


def test_forwarded_credentials_divide_even_a_shared_cache(fleet, tag):
    for key in ("one", "two", "one", "two"):
        result = fleet.callers("shared", headers={"X-Key": key})[0].call("headers", tag=tag)
        assert json.loads(text(result))["x-key"] == key
    assert fleet.runs(tag) == 2


def test_policy_comes_first(fleet, tag):
    fleet.callers("shared")[0].call("echo", text="secret", tag=tag)
    carol = fleet.callers("shared", name="carol")[1]
    assert "error" in carol.send("tools/call", name="echo", arguments={"text": "secret", "tag": tag})


def test_approval_comes_first(fleet, tag):
    call = {"name": "echo", "arguments": {"text": "secret", "tag": tag}}

    def answered(caller, action):
        asked = caller.ask("tools/call", **call)
        [(key, question)] = asked["inputRequests"].items()
        fields = dict.fromkeys(question["params"]["requestedSchema"]["properties"], True)
        answers = {key: {"action": action, "content": fields}}
        return caller.send("tools/call", **call, requestState=asked["requestState"], inputResponses=answers)

    here, there = fleet.callers("guarded")
    assert text(answered(here, "accept")["result"]) == "secret"
    assert answered(there, "decline")["error"]["data"]["reason"] == "denied"
    mute = fleet.callers("guarded", capabilities={})[0]
    assert mute.send("tools/call", **call)["error"]["data"]["reason"] == "approval_required"
    assert text(answered(there, "accept")["result"]) == "secret"
    assert fleet.runs(tag) == 1


@pytest.mark.parametrize(
    ("server", "tool", "arguments", "runs"),
    [
        ("own", "fail", {}, 2),
        ("own", "raw", {"json": hinted(isError=True)}, 2),
        ("own", "big", {"bytes": 2000}, 2),
        ("own", "big", {"bytes": 1000}, 1),
        ("own", "raw", {"json": hinted(ttlMs=0)}, 2),
        ("own", "raw", {"json": hinted(ttlMs=-5)}, 2),
        ("own", "raw", {"json": hinted(ttlMs=600_000, cacheScope="private")}, 1),
        ("shared", "raw", {"json": hinted(ttlMs=600_000, cacheScope="private")}, 2),
        ("shared", "raw", {"json": hinted(ttlMs=600_000, cacheScope="public")}, 1),
    ],
)
def test_what_is_kept(fleet, server, tool, arguments, runs, tag):
    for caller in fleet.callers(server):
        caller.send("tools/call", name=tool, arguments={**arguments, "tag": tag})
    assert fleet.runs(tag) == runs


def test_a_public_hint_does_not_share_a_result(fleet, tag):
    for name in ("alice", "bob"):
        fleet.callers("own", name=name)[0].call("raw", json=hinted(cacheScope="public"), tag=tag)
    assert fleet.runs(tag) == 2


@pytest.mark.parametrize(("server", "hint"), [("brief", 600_000), ("own", 200)])
def test_the_shorter_of_ttl_and_the_servers_hint_counts(fleet, server, hint, tag):
    caller = fleet.callers(server)[0]
    wait_for(
        "a second run", lambda: caller.call("raw", json=hinted(ttlMs=hint), tag=tag) and fleet.runs(tag) > 1
    )


@pytest.mark.parametrize("server", ["own", "new"])
def test_a_result_that_depends_on_answers_is_not_kept(fleet, server, tag):
    call = {"name": "ask", "arguments": {"kind": "elicitation", "tag": tag}}
    for caller, word in zip(fleet.callers(server), ["one", "two"], strict=True):
        asked = caller.ask("tools/call", **call)
        answers = dict.fromkeys(asked["inputRequests"], accept(answer=word))
        result = caller.ask("tools/call", **call, requestState=asked["requestState"], inputResponses=answers)
        assert json.loads(text(result)) == [accept(answer=word)]


def test_identical_calls_in_flight_run_once(fleet, gate, tag, background):
    misses = lookups(fleet, "own", "miss")
    calls = [background(it.call, "gate", file=str(gate), tag=tag) for it in fleet.callers("own") * 5]
    wait_for("all to miss", lambda: lookups(fleet, "own", "miss") == misses + 10 and fleet.runs(tag))
    gate.touch()
    assert [text(call.result(30)) for call in calls] == [tag] * 10
    assert fleet.runs(tag) == 1


def test_when_the_running_call_is_cancelled_another_takes_over(fleet, gate, tag):
    def submit():
        body = {"arguments": {"file": str(gate), "tag": tag}}
        return f"{url}/tasks/{http(f'{url}/tools/own_gate/tasks', body, bearer()).json()['taskId']}"

    url = fleet.gateways[0].url
    first = submit()
    wait_for("the tool to start", lambda: fleet.runs(tag))
    second = submit()
    http(first, headers=bearer(), method="DELETE")
    wait_for("the second run", lambda: fleet.runs(tag) == 2)
    gate.touch()
    assert text(wait_for("the result", lambda: http(second, headers=bearer()).json().get("result"))) == tag


def test_a_task_finds_a_cached_result(fleet, tag):
    for caller in fleet.callers("tasks"):
        assert text(caller.result(caller.start("echo", text="a", tag=tag))) == "a"
    assert fleet.runs(tag) == 1


def test_a_hit_counts_against_rate_limits(fleet, tag):
    call = {"name": "echo", "arguments": {"text": "a", "tag": tag}}
    first, second, third = (fleet.callers("limited")[0].send("tools/call", **call) for _ in range(3))
    assert (first, fleet.runs(tag)) == (second, 1)
    assert third["error"]["data"]["reason"] == "rate_limited"


def test_the_number_of_entries_is_bounded(fleet):
    for word in map(str, range(20)):
        assert text(fleet.callers("small")[0].call("echo", text=word)) == word
    assert 1 <= len(fleet.redis_cli("keys", "*cache:small:*")) <= 3


def test_invalidation_by_tool_and_by_server(fleet, tag):
    def runs():
        fleet.callers("own")[0].call("echo", text="a", tag=f"{tag}1")
        fleet.callers("own")[0].call("big", bytes=1, tag=f"{tag}2")
        fleet.callers("shared")[0].call("echo", text="a", tag=f"{tag}3")
        return [fleet.runs(f"{tag}{n}") for n in (1, 2, 3)]

    admin = fleet.gateways[1].admin
    assert runs() == [1, 1, 1]
    assert http(f"{admin}/api/cache/invalidate", {"server": "own", "tool": "echo"}).status == 200
    assert runs() == [2, 1, 1]
    subprocess.run([MCPQ, "invalidate", "own", "--admin-url", admin], check=True, cwd=fleet.folder)
    assert runs() == runs() == [3, 2, 1]
    assert http(f"{admin}/api/cache/invalidate", {"server": "absent"}).status == 404


def test_a_call_that_was_running_at_an_invalidation_leaves_nothing(fleet, gate, tag, background):
    here, there = fleet.callers("own")
    call = background(here.call, "gate", file=str(gate), tag=tag)
    wait_for("the tool to start", lambda: fleet.runs(tag))
    http(f"{fleet.gateways[1].admin}/api/cache/invalidate", {"server": "own"})
    gate.touch()
    call.result(30)
    there.call("gate", file=str(gate), tag=tag)
    assert fleet.runs(tag) == 2


def test_a_changed_definition_is_another_tool(cluster):
    cache = {"tools": ["test_changing_tool"], "ttl": "10m"}
    cluster.configure(
        {"servers": {"c": cluster.stdio_server("conformance", "--era", "handshake") | {"cache": cache}}}
    )
    node = cluster.node("run")
    cluster.gateways = [node]
    cluster.await_servers(node, ["c"])

    def call(tool):
        assert http(f"{node.url}/tools/c_{tool}/call", {"arguments": {}}).status == 200

    for edition in (1, 2):
        before = http(f"{node.url}/mcp/tools/list").text
        call("test_trigger_tool_change")
        wait_for("the new definition", lambda old=before: http(f"{node.url}/mcp/tools/list").text != old)
        call("test_changing_tool")
        call("test_changing_tool")
        assert (lookups(cluster, "c", "miss"), lookups(cluster, "c", "hit")) == (edition, edition)
