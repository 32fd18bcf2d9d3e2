"""What mcpq cannot read is refused or checked as far as it can be, and never switches a guard off."""

import json

import pytest

from harness import http, rpc
from harness.command_line import run_mcpq
from tests.access.support import call, key, keys, reason_of, result_of, run, text_of
from tests.consent.support import new_tag
from tests.guards.guard_support import ROUTES, Runs, call_with_text, envelope, waiting
from tests.upstream.scripted_server import Scripted

BROKEN = {"type": "string", "pattern": "(unclosed"}
LISTED = {
    "choose": {"type": "object", "properties": {"path": {"enum": ["public"]}, "n": {"maximum": 10}}},
    "ahead": {"type": "object", "properties": {"path": {"enum": ["public"]}, "id": {"pattern": "^(?!x)"}}},
    "broken": {"type": "object", "properties": {"id": BROKEN}},
    "write": {"type": "object"},
}
DENIED = {
    "encoded": "docs://hr%20files/*",
    "plain": "docs://hr files/*",
    "letters": "docs://%48R%20fil%65s/*",
}


@pytest.fixture(scope="module")
def runs(shared):
    return Runs(shared.folder / "runs")


@pytest.fixture(scope="module")
def remote():
    def list_tools(seen):
        if seen.method != "tools/list":
            return None
        tools = [{"name": name, "inputSchema": schema} for name, schema in LISTED.items()]
        answer = {"jsonrpc": "2.0", "id": seen.message["id"], "result": {"tools": tools}}
        return 200, json.dumps(answer).encode(), {"Content-Type": "application/json"}

    with Scripted(intercept=list_tools) as remote:
        yield remote


@pytest.fixture(scope="module")
def node(shared, runs, remote):
    tools = {
        "cat": runs.tool("{path}", arguments={"path": {"enum": ["public"]}}),
        "limit": runs.tool("{n}", arguments={"n": {"type": "number", "minimum": 0, "maximum": 100}}),
        "whole": runs.tool("{n}", arguments={"n": {"type": "integer", "maximum": 2**53}}),
        "ahead": runs.tool("{path}", arguments={"path": {"pattern": "^(?!private)[a-z]+$"}}),
        "twice": runs.tool("{path}", arguments={"path": {"pattern": r"^([a-z]+)-\1$"}}),
        "slow": runs.tool("{path}", arguments={"path": {"pattern": r"^(?=a)(a|aa)+\1$"}}),
        "drop": runs.tool("{table}", arguments={"table": {"default": "ALL"}}),
        "say": runs.tool("{text}"),
    }
    url = f"{remote.url}/mcp"
    servers = {
        "s": {"tools": tools, "approval": ["drop"]},
        "lenient": {"url": url},
        "strict": {"url": url, "validate": "strict"},
    }
    return run(shared, {"servers": servers})


@pytest.fixture
def ran(runs):
    """The lines that were noted during this test."""
    before = len(runs.lines())
    return lambda: runs.lines()[before:]


@pytest.mark.parametrize("route", ROUTES)
def test_a_value_that_cannot_be_decoded_leaves_validation_on(node, ran, route):
    for odd in ["1e999", "-1e999", "1" + "0" * 400, r'"\ud800"', '[{"y":1e999}]', "[" * 200 + "]" * 200]:
        for arguments in [f'{{"path":"private","x":{odd}}}', f'{{"x":{odd},"path":"private"}}']:
            reply = call_with_text(node, route, "s", "cat", arguments)
            assert ran() == [] and reply.status < 500, (arguments, reply.text)

    call_with_text(node, route, "s", "cat", '{"path":"public"}')
    assert ran() == ["public"]


@pytest.mark.parametrize("route", ROUTES)
def test_a_key_that_is_no_text_is_refused_before_anyone_is_asked(node, ran, route):
    for odd in [r'"\ud800":0', r'"\udc00\ud800":0', r'"x":{"\udfff":0}', r'"x":[{"a\ud83d":0}]']:
        tag = new_tag()
        reply = call_with_text(node, route, "s", "drop", f'{{"table":"{tag}",{odd}}}')
        assert (waiting(node, tag), ran()) == ([], []) and reply.status < 500, (odd, reply.text)

    call_with_text(node, route, "s", "drop", rf'{{"table":"{tag}","\ud83d\ude00":0}}')
    assert len(waiting(node, tag)) == 1


@pytest.mark.parametrize("route", ROUTES)
def test_half_of_a_surrogate_pair_does_not_reach_a_command(node, ran, route):
    for text in [r"\ud800", r"a\udc00b", r"\ude00\ud83d"]:
        reply = call_with_text(node, route, "s", "say", f'{{"text":"{text}"}}')
        assert ran() == [] and reply.status < 500, (text, reply.text)

    call_with_text(node, route, "s", "say", r'{"text":"\ud83d\ude00"}')
    assert ran() == ["😀"]


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/mcp", envelope("tools/call", r'{"name":"s_say","arguments":{"text":"a"},"\ud800":0}')),
        ("/mcp", envelope("tools/call", r'{"name":"s_say","arguments":{"text":"a"},"_meta":{"\ud800":0}}')),
        ("/tools/s_drop/call", r'{"arguments":{"table":"a"},"\ud800":0}'),
        ("/tools/s_drop/tasks", r'{"arguments":{"table":"a"},"\ud800":0}'),
        ("/api/tools/execute", r'{"toolName":"s_drop","parameters":{"table":"a"},"\ud800":0}'),
    ],
)
def test_a_key_that_is_no_text_is_refused_beside_the_arguments_too(node, ran, path, body):
    reply = http(node.url + path, body)

    assert (reply.status, ran()) == (400, []), reply.text


@pytest.mark.parametrize(
    ("tool", "number"),
    [
        ("limit", "1e999"),
        ("limit", "-1e999"),
        ("limit", "100.00000000000000000000001"),
        ("limit", "10000000000000000000000001e-23"),
        ("limit", "-1e-999"),
        ("limit", "1e99999999999999999999"),
        ("whole", str(2**53 + 1)),
        ("whole", f"{2**53 + 1}.0"),
        ("whole", "9.007199254740993e15"),
        ("whole", "1.00000000000000000000001"),
        ("whole", "1e-999"),
    ],
)
def test_a_number_that_only_rounding_would_let_through_is_refused(node, ran, tool, number):
    reply = call_with_text(node, "value", "s", tool, f'{{"n":{number}}}')

    assert (reply.status, ran()) == (400, []), reply.text


@pytest.mark.parametrize(
    ("tool", "number"),
    [
        ("limit", "100"),
        ("limit", "100.000000000000000000000000"),
        ("limit", "0"),
        ("limit", "0.1"),
        ("limit", "3.14159265358979323846264338"),
        ("whole", str(2**53)),
    ],
)
def test_a_number_within_the_limits_reaches_the_command_with_all_its_digits(node, ran, tool, number):
    reply = call_with_text(node, "value", "s", tool, f'{{"n":{number}}}')

    assert (reply.status, ran()) == (200, [number]), reply.text


@pytest.mark.parametrize(
    ("tool", "good", "bad"),
    [("ahead", "public", "private"), ("twice", "ab-ab", "ab-cd"), ("slow", "aa", "a" * 80 + "!")],
)
def test_a_pattern_with_a_lookahead_or_backreference_is_enforced(node, ran, tool, good, bad):
    replies = [http(f"{node.url}/tools/s_{tool}/call", {"arguments": {"path": it}}) for it in [bad, good]]

    assert ([it.status for it in replies], ran()) == ([400, 200], [good])


@pytest.mark.parametrize("server", ["lenient", "strict"])
@pytest.mark.parametrize(
    ("tool", "members"),
    [
        ("choose", '"path":"private","x":1e999'),
        ("choose", r'"path":"private","x":"\ud800"'),
        ("choose", r'"path":"public\ud800"'),
        ("choose", '"n":1e999'),
        ("ahead", '"path":"private","id":"a"'),
    ],
)
def test_an_mcp_servers_schema_holds_beside_what_cannot_be_read(node, remote, server, tool, members):
    tag = new_tag()
    reply = call_with_text(node, "value", server, tool, f'{{"tag":"{tag}",{members}}}')

    assert (reply.status, remote.tries(tag)) == (400, []), reply.text


def test_lenient_leaves_to_the_server_what_it_cannot_check(node):
    url = f"{node.url}/mcp"

    assert text_of(call(url, "lenient_ahead", id="x", tag="ahead")) == "ahead"
    assert text_of(call(url, "lenient_broken", id="x", tag="broken")) == "broken"
    assert text_of(call(url, "lenient_choose", text="\ud800", tag="half")) == "half"


def test_under_strict_a_schema_that_does_not_compile_denies_every_call(node, remote):
    tag = new_tag()
    reply = call(f"{node.url}/mcp", "strict_broken", tag=tag)

    assert (reason_of(reply), remote.tries(tag)) == ("denied", [])
    assert text_of(call(f"{node.url}/mcp", "strict_write", tag=tag)) == tag


@pytest.mark.parametrize(
    "schema",
    [BROKEN, {"type": "strng"}, {"type": "integer", "minimum": "one"}, {"$ref": "#/$defs/absent"}],
    ids=json.dumps,
)
def test_check_fails_for_a_declared_schema_that_does_not_compile(cluster, schema):
    tool = {"description": "Echoes.", "arguments": {"text": schema}, "command": ["echo", "{text}"]}
    cluster.configure({"servers": {"s": {"tools": {"faulty": tool}}}})
    done = run_mcpq("check", "--config", cluster.config)

    assert done.returncode == 2 and "faulty" in done.stderr, done.stdout + done.stderr


def test_check_passes_a_pattern_with_a_lookahead(shared, node):
    done = run_mcpq("check", "--config", shared.config)

    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("route", ["mcp", "stateless", "server", "tools-call", "execute"])
@pytest.mark.parametrize(
    "odd", [r'"\ud800":0', r'"_meta":{"\ud800":0,"kept":1}', r'"structuredContent":{"\ud800":1e999,"kept":1}']
)
def test_a_result_with_a_key_that_is_no_text_loses_nothing(node, route, odd):
    result = f'{{"content":[{{"type":"text","text":"failed"}}],{odd},"isError":true}}'
    said = f'{{"jsonrpc":"2.0","id":<id>,"result":{result}}}'
    answer = call_with_text(node, route, "lenient", "write", json.dumps({"say": said})).json()

    got, sent = answer.get("result", answer), json.loads(result)
    assert (got.get("content"), got.get("isError")) == (sent["content"], True), answer
    assert got.get("structuredContent") == sent.get("structuredContent")
    if route != "execute":
        assert got.get("_meta", {}).items() >= sent.get("_meta", {}).items()


@pytest.mark.parametrize("route", ROUTES)
def test_the_text_of_a_result_with_keys_that_are_no_text_arrives_on_every_route(node, route):
    result = r'{"\ud800":0,"content":[{"\udc00":0,"type":"text","text":"the answer"}]}'
    said = f'{{"jsonrpc":"2.0","id":<id>,"result":{result}}}'
    reply = call_with_text(node, route, "lenient", "write", json.dumps({"say": said}))

    assert reply.status == 200 and "the answer" in reply.text, reply.text


@pytest.mark.parametrize("route", ["value", "root"])
def test_a_tools_error_with_a_key_that_is_no_text_is_still_an_error(node, route):
    result = r'{"\ud800":0,"content":[{"type":"text","text":"failed"}],"isError":true}'
    said = f'{{"jsonrpc":"2.0","id":<id>,"result":{result}}}'
    reply = call_with_text(node, route, "lenient", "write", json.dumps({"say": said}))

    assert reply.status == 422 and "failed" in reply.text, reply.text


@pytest.fixture(scope="module")
def library(tmp_path_factory, shared, node):
    folder = tmp_path_factory.mktemp("library")
    for name in ["hr files/pay.txt", "open/menu.txt"]:
        (folder / name).parent.mkdir()
        (folder / name).write_text(f"text of {name}")
    accesses = {name: {"deny": {"resources": [glob]}} for name, glob in DENIED.items()}
    config = {
        "servers": {"docs": {"templates": [{"uri": "docs://{+path}", "folder": str(folder)}]}},
        "auth": {"keys": keys(all={}, **accesses)},
    }
    shared.config, own = folder.parent / "library.json", shared.config
    library = run(shared, config)
    shared.config = own
    return library


@pytest.mark.parametrize("who", DENIED)
@pytest.mark.parametrize("path", ["/mcp", "/servers/docs/mcp"])
def test_a_deny_glob_holds_however_it_or_the_uri_is_encoded(library, who, path):
    def read(uri, caller):
        return rpc(library.url + path, "resources/read", {"uri": uri}, key(caller))

    for uri in ["docs://hr files/pay.txt", "docs://hr%20files/pay.txt", "docs://%68r%20files%2Fpay.txt"]:
        assert reason_of(read(uri, who)) == "denied", uri
    assert "text of hr" in read("docs://hr files/pay.txt", "all").text
    assert "text of open" in read("docs://open/menu.txt", who).text
    listed = result_of(rpc(library.url + path, "resources/list", None, key(who)))["resources"]
    assert [it["uri"] for it in listed] == ["docs://open/menu.txt"]
