"""Which tools need a yes, what uses one up, and what the one who decides is shown."""

import json
import unicodedata
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from harness import REPOSITORY, http, wait_for
from harness.command_line import run_mcpq
from harness.manual import Page
from tests.access.support import JWT, bearer, call, reason_of, result_of, run, stateless, text_of, token
from tests.consent.support import new_tag
from tests.guards.guard_support import ROUTES, Runs, call_with_text, decide, waiting
from tests.upstream.scripted_server import Scripted

HIDDEN = (
    "\u202e\u2066\u200b\u200d\u2060\ufeff\u00ad\u061c\u2028\u0085\x7f\x9b\x1b\U000e0041\u3164\ufe0f\u034f"
)
TOO_MANY = {"status": 429, "headers": {"Retry-After": "30"}}


@pytest.fixture(scope="module")
def runs(shared):
    return Runs(shared.folder / "runs")


@pytest.fixture(scope="module")
def remote():
    with Scripted() as remote:
        yield remote


@pytest.fixture(scope="module", params=["memory", "redis"])
def node(request, shared, runs, remote):
    tools = {
        "write": runs.tool(),
        "put": runs.tool(idempotent=True, destructive=False),
        "look": runs.tool(read_only=True),
        "secret": runs.tool(read_only=True),
    }
    guarded = {"tools": {"write": runs.tool(), "look": runs.tool()}, "approval": ["write"]}
    servers = {
        "s": {"tools": tools, "approval_unless_read_only": True, "approval": ["secret"]},
        "limited": guarded,
        "held": guarded | {"approval_fallback": "hold", "timeout": "20s"},
        "remote": remote.config | {"approval_unless_read_only": True, "retries": 0},
    }
    if request.param == "redis":
        shared.redis()
    limit = {"per": "global", "rate": "1/s", "burst": 1, "tools": ["limited_*"]}
    node = run(shared, {"servers": servers, "rate_limits": [limit]})
    shared.redis_url = None
    shared.await_servers(node, list(servers))
    yield node
    node.process.kill()


@pytest.fixture
def url(node):
    return f"{node.url}/mcp"


@pytest.fixture
def tag():
    return new_tag()


@pytest.mark.parametrize("tool", ["s_write", "s_put", "s_secret", "remote_write"])
def test_a_tool_that_is_not_read_only_or_is_named_runs_only_after_a_yes(node, url, runs, remote, tool, tag):
    assert reason_of(call(url, tool, tag=tag)) == "approval_required"
    assert runs.count(tag) + remote.runs.count(tag) == 0

    decide(node, *waiting(node, tag))
    assert tag in text_of(call(url, tool, tag=tag))


@pytest.mark.parametrize("tool", ["s_look", "remote_read"])
def test_a_read_only_tool_runs_unasked(url, tool, tag):
    assert tag in text_of(call(url, tool, tag=tag))


def test_no_route_runs_a_tool_that_is_not_read_only_unasked(node, runs, tag):
    for route in ROUTES:
        reply = call_with_text(node, route, "s", "write", json.dumps({"tag": tag}))
        assert "mcpq approvals approve" in reply.text, route
    assert runs.count(tag) == 0


@pytest.mark.parametrize("tool", ["unlisted", "Write", "READ"])
def test_a_name_that_the_server_never_listed_is_not_taken_for_read_only(node, remote, tool, tag):
    reply = call(f"{node.url}/servers/remote/mcp", tool, tag=tag)

    assert "error" in reply.json() and remote.tries(tag) == []


def test_a_yes_outlasts_a_rate_limit(node, url, runs):
    def when_allowed(tool, tag):
        return wait_for("the allowance", lambda: (it := call(url, tool, tag=tag)).status != 429 and it)

    def approved_and_limited():
        tag = new_tag()
        assert reason_of(when_allowed("limited_write", tag)) == "approval_required"
        decide(node, *waiting(node, tag))
        call(url, "limited_look", tag="uses the allowance")
        return call(url, "limited_write", tag=tag).status == 429 and tag

    tag = wait_for("an approved call to be limited", approved_and_limited)

    assert runs.count(tag) == 0
    assert tag in text_of(when_allowed("limited_write", tag))
    assert runs.count(tag) == 1


def test_a_yes_outlasts_a_servers_429_and_then_runs_one_call(node, url, remote, tag):
    def write():
        return call(url, "remote_write", tag=tag, refuse=TOO_MANY | {"times": 2})

    write()
    decide(node, *waiting(node, tag))

    assert [reason_of(write()) for _ in range(4)] == [
        "rate_limited",
        "rate_limited",
        None,
        "approval_required",
    ]
    assert remote.runs.count(tag) == 1


def test_a_call_that_may_have_run_uses_up_its_yes(node, url, remote, tag):
    def write():
        return call(url, "remote_write", tag=tag, refuse={"status": 500, "times": 1})

    write()
    decide(node, *waiting(node, tag))

    assert [reason_of(write()) for _ in range(2)] == ["outcome_unknown", "approval_required"]
    assert len(remote.tries(tag)) == 1


def test_one_yes_runs_one_of_several_identical_calls(node, url, runs, tag):
    call(url, "s_write", tag=tag)
    decide(node, *waiting(node, tag))

    with ThreadPoolExecutor(6) as pool:
        reasons = list(pool.map(lambda _: reason_of(call(url, "s_write", tag=tag)), range(6)))

    assert (reasons.count(None), reasons.count("approval_required"), runs.count(tag)) == (1, 5, 1)


def test_one_yes_releases_one_of_two_identical_held_calls(node, url, runs, tag):
    def running():
        return next(it for it in http(f"{node.admin}/api/status").json()["servers"] if it["name"] == "held")

    with ThreadPoolExecutor(2) as pool:
        calls = [pool.submit(call, url, "held_write", tag=tag) for _ in range(2)]
        wait_for("both to be held", lambda: running()["running"] == 2 and waiting(node, tag))
        decide(node, waiting(node, tag)[0])
        wait_for("one to run", lambda: runs.count(tag))
        wait_for("the other to ask again", lambda: waiting(node, tag), 10)
        for asked in waiting(node, tag):
            decide(node, asked, "deny")
        answered = ["result" in it.result().json() for it in calls]

    assert (sorted(answered), runs.count(tag)) == ([False, True], 1)


def raw_in(text):
    return [f"{ord(it):04x} {unicodedata.name(it, '')}" for it in HIDDEN if it in text]


def hidden_arguments(tag):
    return {"tag": tag, "path": f"é/{HIDDEN}.txt", f"key{HIDDEN}": [HIDDEN]}


def test_an_operator_sees_invisible_characters_as_escapes(node, tag):
    arguments = hidden_arguments(tag)
    call_with_text(node, "mcp", "s", "write", json.dumps(arguments, ensure_ascii=False))

    printed = run_mcpq("approvals", "--admin-url", node.admin).stdout
    [line] = [it for it in printed.split("\n") if tag in it]
    assert raw_in(line) == []
    assert json.loads(line[line.index("{") :]) == arguments and "é" in line


def test_an_operator_sees_invisible_characters_in_a_principals_name_as_escapes(cluster, runs, tag):
    servers = {"s": {"tools": {"write": runs.tool()}, "approval": ["write"]}}
    node = run(cluster, {"servers": servers, "auth": {"jwt": JWT}})
    call(f"{node.url}/mcp", "s_write", bearer(token(sub=f"ann\n{HIDDEN}")), tag=tag)

    printed = run_mcpq("approvals", "--admin-url", node.admin).stdout

    [line] = [it for it in printed.split("\n") if tag in it]
    assert "jwt:ann" in line and r"\u202e" in line and raw_in(printed) == []


def test_a_user_sees_invisible_characters_as_escapes(url, tag):
    params = {"name": "s_write", "arguments": hidden_arguments(tag)}
    body, headers = stateless("tools/call", params, {"elicitation": {"form": {}}})

    [question] = result_of(http(url, json.dumps(body, ensure_ascii=False), headers))["inputRequests"].values()

    _, shown = question["params"]["message"].split("\n\n")
    assert raw_in(shown) == []
    assert json.loads(shown) == params["arguments"] and "é" in shown


def test_the_readmes_sample_does_not_let_a_caller_change_its_configuration(cluster):
    [sample] = [it for it in Page(REPOSITORY / "README.md").blocks("yaml") if "server-filesystem" in it]
    files = yaml.safe_load(sample)["servers"]["files"]
    folders = files["args"][2:]
    for folder in folders:
        (cluster.folder / folder).mkdir(exist_ok=True)
    cluster.config = cluster.folder / "mcpq.yaml"
    node = run(cluster, {"servers": {"files": files | {"command": "mcp-server-filesystem", "args": folders}}})
    url, before, path = f"{node.url}/mcp", cluster.config.read_text(), str(cluster.config)
    inside = str(cluster.folder / folders[0] / "note.txt")

    def approved(tool, **arguments):
        assert reason_of(call(url, tool, **arguments)) == "approval_required", tool
        decide(node, *waiting(node))
        return result_of(call(url, tool, **arguments))

    assert not approved("files_write_file", path=inside, content="servers: {}").get("isError")
    assert text_of(call(url, "files_read_text_file", path=inside)) == "servers: {}"
    edits = [{"oldText": "approval", "newText": "x-approval"}]
    assert approved("files_edit_file", path=path, edits=edits)["isError"]
    assert approved("files_write_file", path=path, content="servers: {}")["isError"]
    assert approved("files_move_file", source=inside, destination=path)["isError"]
    assert cluster.config.read_text() == before
