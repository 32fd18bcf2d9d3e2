"""A tool under `approval` runs only after a yes: from its user, an operator or a standing grant."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import http, wait_for
from tests.consent.support import (
    STREAMING,
    Site,
    admin,
    call,
    new_tag,
    operate,
    refusal,
    signed,
    stream,
    text,
)

YES = {"action": "accept", "content": {"approve": True}}
NOES = [
    {"action": "accept", "content": {"approve": False}},
    {"action": "accept", "content": {"approve": "true"}},
    {"action": "accept"},
    {"action": "decline", "content": {"approve": True}},
    {"action": "cancel"},
]


@pytest.fixture(scope="module")
def site(shared):
    held = {"approval": ["echo"], "approval_fallback": "hold"}
    servers = {
        "probe": {"approval": ["ech*", "hidden"]},
        "cached": {"approval": ["echo"], "cache": {"tools": ["echo"], "ttl": "5m"}},
        "held": held,
        "brief": held | {"timeout": "500ms"},
    }
    return Site(shared, servers, toolsets={"team": {"tools": ["probe_*"]}})


@pytest.fixture
def tag():
    return new_tag()


@pytest.fixture
def arguments(tag):
    return {"text": "hello", "tag": tag}


def stateless(gateway, arguments, who="alice", tool="probe_echo", **more):
    meta = {
        "io.modelcontextprotocol/protocolVersion": "2026-07-28",
        "io.modelcontextprotocol/clientInfo": {"name": "test", "version": "1"},
        "io.modelcontextprotocol/clientCapabilities": {"elicitation": {"form": {}}},
    }
    headers = {"MCP-Protocol-Version": "2026-07-28", "Mcp-Method": "tools/call", "Mcp-Name": tool}
    params = {"name": tool, "arguments": arguments, "_meta": meta, **more}
    [answer] = stream(gateway, {"id": 1, "method": "tools/call", "params": params}, signed(who) | headers)
    return answer


def retry(asked, answer):
    """The members that answer an `input_required` result."""
    [key] = asked["result"]["inputRequests"]
    return {"requestState": asked["result"]["requestState"], "inputResponses": {key: answer}}


def ask_stateless(site, arguments, answer):
    asked = stateless(site.gateways[0], arguments)
    [question] = asked["result"]["inputRequests"].values()
    assert site.runs(arguments["tag"]) == 0
    return question, stateless(site.gateways[1], arguments, **retry(asked, answer))


def ask_in_session(site, arguments, answer):
    one, other = site.gateways
    hello = {
        "protocolVersion": "2025-06-18",
        "capabilities": {"elicitation": {}},
        "clientInfo": {"name": "test", "version": "1"},
    }
    opening = {"jsonrpc": "2.0", "id": 0, "method": "initialize", "params": hello}
    session = signed() | {
        "Mcp-Session-Id": http(f"{other.url}/mcp", opening, signed()).headers["Mcp-Session-Id"]
    }
    params = {"name": "probe_echo", "arguments": arguments}
    messages = stream(one, {"id": 1, "method": "tools/call", "params": params}, session)
    question = next(messages)
    assert site.runs(arguments["tag"]) == 0
    reply = {"jsonrpc": "2.0", "id": question["id"], "result": answer}
    assert http(f"{other.url}/mcp", reply, session | STREAMING).status == 202
    [outcome] = messages
    return question, outcome


@pytest.mark.parametrize("ask", [ask_in_session, ask_stateless])
def test_the_user_is_shown_the_call_and_a_yes_runs_it_once(site, ask, arguments, tag):
    question, outcome = ask(site, arguments, YES)

    heading, shown = question["params"]["message"].split("\n\n")
    assert question["method"] == "elicitation/create"
    assert '"echo" of probe' in heading and json.loads(shown) == arguments
    assert (text(outcome), site.runs(tag)) == ("hello", 1)
    assert refusal(call(site.gateways[0], "probe_echo", arguments)) == "approval_required"


@pytest.mark.parametrize("answer", NOES, ids=json.dumps)
@pytest.mark.parametrize("ask", [ask_in_session, ask_stateless])
def test_anything_but_a_yes_denies_the_call(site, ask, answer, arguments, tag):
    _, outcome = ask(site, arguments, answer)

    assert (refusal(outcome), site.runs(tag)) == ("denied", 0)


def test_a_users_yes_fits_one_call_of_one_caller(site, arguments, tag):
    one, other = site.gateways
    yes = retry(stateless(one, arguments), YES)

    for wrong in [
        stateless(other, arguments | {"text": "goodbye"}, **yes),
        stateless(other, arguments, who="bob", **yes),
        stateless(other, arguments, tool="held_echo", **yes),
    ]:
        assert wrong["error"]["code"] == -32602
    unasked = stateless(other, arguments, inputResponses=yes["inputResponses"])
    assert (unasked["result"]["resultType"], site.runs(tag)) == ("input_required", 0)

    assert text(stateless(other, arguments, **yes)) == "hello"
    assert stateless(one, arguments, **yes)["error"]["code"] == -32602
    assert site.runs(tag) == 1


def test_other_tools_need_no_approval(site, tag):
    assert text(call(site.gateways[0], "probe_sleep", {"ms": 0, "tag": tag})) == tag


def test_no_route_runs_the_tool_unasked(site, arguments, tag):
    gateway = site.gateways[0]
    for tool, path in [
        ("echo", "/servers/probe/mcp"),
        ("probe_echo", "/toolsets/team/mcp"),
    ]:
        assert refusal(call(gateway, tool, arguments, path=path)) == "approval_required"
    assert "error" in call(gateway, "hidden", arguments, path="/servers/probe/mcp")
    params = {"name": "probe_echo", "arguments": arguments}
    function = {"name": "probe_echo", "arguments": json.dumps(arguments)}
    for path, body in [
        ("/mcp/tools/call", {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}),
        ("/api/tools/execute", {"toolName": "probe_echo", "parameters": arguments}),
        ("/tools/probe_echo/call", {"arguments": arguments}),
        ("/tools/probe_echo/tasks", {"arguments": arguments}),
        ("/openai/tool_calls", {"tool_calls": [{"id": "a", "type": "function", "function": function}]}),
    ]:
        assert "mcpq approvals approve" in http(gateway.url + path, body, signed()).text, path
    assert site.runs(tag) == 0


def test_an_operators_yes_fits_one_call_of_one_caller(site, arguments, tag):
    one, other = site.gateways
    refused = call(one, "probe_echo", arguments)
    call(other, "probe_echo", arguments)
    [request] = site.waiting(tag)
    assert f"mcpq approvals approve {request['id']}" in refused["error"]["message"]
    assert (request["principal"], request["server"], request["tool"]) == ("alice", "probe", "echo")
    assert json.loads(request["arguments"]) == arguments
    [line] = [line for line in operate(one, "approvals").splitlines() if tag in line]
    assert line.startswith(request["id"])

    operate(other, "approvals", "approve", request["id"])
    assert site.waiting(tag) == []
    for wrong in [
        call(one, "probe_echo", arguments | {"text": "hello "}),
        call(one, "probe_echo", arguments, who="bob"),
        call(one, "probe_echo", arguments, path="/toolsets/team/mcp"),
    ]:
        assert refusal(wrong) == "approval_required"

    reordered = dict(reversed(arguments.items()))
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda gateway: call(gateway, "probe_echo", reordered), site.gateways * 3))
    assert (sum("result" in it for it in answers), site.runs(tag)) == (1, 1)


def test_an_operators_no_denies_the_next_try(site, arguments, tag):
    one, other = site.gateways
    call(one, "probe_echo", arguments)
    [request] = site.waiting(tag)
    operate(other, "approvals", "deny", request["id"])

    assert (refusal(call(one, "probe_echo", arguments)), site.runs(tag)) == ("denied", 0)
    assert "no such request" in operate(one, "approvals", "approve", request["id"], status=1)


@pytest.mark.parametrize(("decision", "runs"), [("approve", 1), ("deny", 0)])
def test_a_held_call_waits_for_an_operator(site, arguments, tag, decision, runs):
    with ThreadPoolExecutor(1) as pool:
        held = pool.submit(call, site.gateways[0], "held_echo", arguments)
        [request] = wait_for("the request", lambda: site.waiting(tag))
        assert not held.done() and site.runs(tag) == 0
        assert admin(site.gateways[1], f"approvals/{request['id']}/{decision}", {}).status == 200
        answer = held.result()

    assert text(answer) == "hello" if runs else refusal(answer) == "denied"
    assert site.runs(tag) == runs


def test_a_held_call_ends_at_its_deadline(site, arguments, tag):
    assert call(site.gateways[0], "brief_echo", arguments)["error"]["data"]["reason"] == "timeout"
    assert site.runs(tag) == 0


def test_a_cached_result_needs_approval_too(site, arguments, tag):
    one, other = site.gateways
    for _ in range(2):
        assert refusal(call(one, "cached_echo", arguments)) == "approval_required"
        admin(other, f"approvals/{site.waiting(tag)[0]['id']}/approve", {})
        assert text(call(one, "cached_echo", arguments)) == "hello"


def test_arguments_too_long_to_show_are_refused(site, tag):
    answer = call(site.gateways[0], "probe_echo", {"text": "x" * 70_000, "tag": tag})

    assert (refusal(answer), site.waiting(tag)) == ("too_large", [])


def test_a_grant_covers_its_scope_until_it_is_revoked(site, arguments):
    one, other = site.gateways
    team = {"who": "bob", "path": "/toolsets/team/mcp"}
    added = operate(one, "grants", "add", "bob", "probe", "echo", "--toolset", "team", "--for", "1h")
    [grant] = admin(other, "grants").json()
    assert grant["id"] in added
    row = operate(other, "grants").splitlines()[1].split()
    assert row == [grant["id"], "bob", "team", "probe", "echo", grant["expires"]]

    for gateway in site.gateways:
        assert text(call(gateway, "probe_echo", arguments, **team)) == "hello"
        assert refusal(call(gateway, "probe_echo", arguments, who="bob")) == "approval_required"
        assert refusal(call(gateway, "probe_echo", arguments, path=team["path"])) == "approval_required"

    operate(one, "grants", "revoke", grant["id"])
    for gateway in [other, one]:
        assert refusal(call(gateway, "probe_echo", arguments, **team)) == "approval_required"
    assert admin(other, "grants").json() == []
    assert admin(other, f"grants/{grant['id']}", method="DELETE").status == 404


def test_a_grant_spares_the_question_until_it_expires(site, arguments):
    one, other = site.gateways
    grant = {"principal": "bob", "server": "probe", "tool": "echo"}
    admin(one, "grants", grant | {"duration": "1h"})
    assert text(stateless(other, arguments, who="bob")) == "hello"

    assert admin(one, "grants", grant | {"duration": "200ms"}).status == 200
    wait_for("the expiry", lambda: "error" in call(other, "probe_echo", arguments, who="bob"))
    assert refusal(call(one, "probe_echo", arguments, who="bob")) == "approval_required"
    assert admin(one, "grants").json() == []


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"duration": None}, 400),
        ({"duration": "0s"}, 400),
        ({"duration": "2y"}, 400),
        ({"principal": None}, 400),
        ({"tool": None}, 400),
        ({"forever": True}, 400),
        ({"server": "absent"}, 404),
        ({"tool": "probe_echo"}, 404),
    ],
    ids=str,
)
def test_a_faulty_grant_is_refused(site, change, status):
    grant = {"principal": "bob", "server": "probe", "tool": "echo", "duration": "1h"}
    reply = admin(site.gateways[0], "grants", grant | change)

    assert reply.status == status and reply.json()["error"]
    assert admin(site.gateways[0], "grants").json() == []
