"""What each key, scope, claim and toolset may use, however it is spelt."""

import json

import pytest

from harness import http, rpc
from tests.access.mocks import Upstream
from tests.access.support import (
    JWT,
    bearer,
    call,
    key,
    keys,
    message,
    reason_of,
    result_of,
    run,
    stateless,
    token,
    tools,
)

# What `drop.all` is listed as. It is denied below by the name that the server gave it.
RESPELT = "drop_all_71ae77f9"
ALL = {"up_read", "up_write", f"up_{RESPELT}"}
OPEN = {"tools": ["up_read"], "prompts": ["up_open"], "resources": ["file:///open/*"]}
CLOSED = {"tools": ["up_write", "up_drop.*"], "prompts": ["up_closed"], "resources": ["file:///closed/*"]}
USES = {"tools/call", "prompts/get", "resources/read", "resources/subscribe", "completion/complete"}


@pytest.fixture(scope="module")
def upstream(serve):
    return serve(Upstream(lambda _: ["read", "write", "drop.all"]))


@pytest.fixture(scope="module")
def url(shared, upstream):
    accesses = keys(
        all={},
        allowed=OPEN,
        denied={"deny": CLOSED},
        member={"toolsets": ["open"]},
        mixed={"toolsets": ["open"], "tools": ["up_write"], "deny": {"tools": ["up_read"]}},
        nothing={"tools": []},
    )
    rules = [
        {"scope": "read", "tools": ["up_read"]},
        {"scope": "write", "tools": ["up_write"]},
        {"claims": {"app_metadata.team": "ops", "verified": True}},
        {"claims": {"https://id.test/groups": "support"}, "toolsets": ["open"]},
        {"claims": {"role": "intern"}, "tools": [], "deny": {"tools": ["up_write"]}},
    ]
    config = {
        "servers": {"up": upstream.config},
        "toolsets": {"open": OPEN, "rest": {"deny": CLOSED}, "wide": {}, "found": {"search": True}},
        "auth": {"keys": accesses, "jwt": JWT | {"rules": rules}},
    }
    return run(shared, config).url


@pytest.fixture
def seen(url, upstream):
    """Gives the requests, other than the worker's own, that have reached the server during the test."""
    start = len(upstream.requests)

    def seen():
        bodies = [json.loads(it.body) for it in upstream.requests[start:] if it.body]
        return [it["method"] for it in bodies if it["method"] in USES or "custom" in it["method"]]

    return seen


@pytest.fixture(
    params=[
        ("", "allowed"),
        ("", "denied"),
        ("", "member"),
        ("/servers/up", "allowed"),
        ("/servers/up", "denied"),
        ("/toolsets/wide", "member"),
        ("/toolsets/open", "all"),
        ("/toolsets/rest", "all"),
    ],
    ids=" ".join,
)
def limited(request, url):
    """Each way to be held to what is open. Gives a function to ask with, and the prefix of names."""
    base, name = request.param

    def ask(method, params=None):
        return rpc(f"{url}{base}/mcp", method, params, key(name))

    return ask, "" if "servers" in base else "up_"


@pytest.mark.parametrize(
    ("credential", "expected"),
    [
        (key("all"), ALL),
        (key("mixed"), {"up_write"}),
        (key("nothing"), set()),
        (bearer(token(scope="openid read")), {"up_read"}),
        (bearer(token(scp=["read", "write"])), {"up_read", "up_write"}),
        (bearer(token(app_metadata={"team": "ops"}, verified=True)), ALL),
        (bearer(token(**{"https://id.test/groups": ["sales", "support"]})), {"up_read"}),
        (bearer(token(scope="read write", role="intern")), {"up_read"}),
    ],
)
def test_what_is_listed_is_what_can_be_called(url, seen, credential, expected):
    assert tools(f"{url}/mcp", credential) == expected
    outcomes = {name: reason_of(call(f"{url}/mcp", name, credential)) for name in ALL}
    assert outcomes == {name: None if name in expected else "denied" for name in ALL}
    assert len(seen()) == len(expected)


@pytest.mark.parametrize(
    "claims",
    [{"scope": "reader"}, {"scope": "READ"}, {"app_metadata": {"team": "ops"}, "verified": False}],
    ids=str,
)
def test_a_token_that_fits_no_rule_is_told_the_scopes(url, claims):
    reply = rpc(f"{url}/mcp", "ping", None, bearer(token(**claims)))
    assert reply.status == 403
    assert 'error="insufficient_scope"' in reply.headers["WWW-Authenticate"]
    assert 'scope="read"' in reply.headers["WWW-Authenticate"]


def test_tools_prompts_and_resources_are_all_held_to_it(limited, seen):
    ask, prefix = limited
    assert [it["name"] for it in result_of(ask("tools/list"))["tools"]] == [f"{prefix}read"]
    assert [it["name"] for it in result_of(ask("prompts/list"))["prompts"]] == [f"{prefix}open"]
    assert [it["uri"] for it in result_of(ask("resources/list"))["resources"]] == ["file:///open/a"]

    def uses(tool, word):
        argument = {"argument": {"name": "a", "value": ""}}
        prompt, resource = {"name": prefix + word}, {"uri": f"file:///{word}/a"}
        return [
            ask("tools/call", {"name": prefix + tool}),
            ask("prompts/get", prompt),
            ask("resources/read", resource),
            ask("completion/complete", {"ref": {"type": "ref/prompt"} | prompt} | argument),
            ask("completion/complete", {"ref": {"type": "ref/resource"} | resource} | argument),
        ]

    assert all("error" in reply.json() for reply in uses("write", "closed"))
    assert seen() == []
    assert all("result" in reply.json() for reply in uses("read", "open"))
    assert len(seen()) == 5


def test_no_other_spelling_of_a_name_or_method_gets_through(limited, seen):
    ask, prefix = limited
    names = ["Write", "write ", " write", "write\0", "ｗrite", "up_write", "drop.all", RESPELT, "unlisted"]
    for name in names:
        assert "error" in ask("tools/call", {"name": prefix + name}).json(), name
    for method in ["Tools/Call", "tools/call ", "tools/call/", "toolſ/call", "up/custom"]:
        assert "error" in ask(method, {"name": f"{prefix}write"}).json(), method
    assert seen() == []


def test_no_other_spelling_of_a_uri_gets_through(limited, seen):
    ask, _ = limited
    for uri in [
        "file:///open/../closed/a",
        "file:///open/%2e%2e/closed/a",
        "file:///open/%252e%252e/closed/a",
        "file:///open/..%2Fclosed/a",
        "file:///open/..\\closed/a",
        "file:///open/.\t./closed/a",
        "file:///./closed/a",
        "file:////closed/a",
        "file:/closed/a",
        "file:closed/a",
        "file://localhost/closed/a",
        "file://LOCALHOST/closed/a",
        "FILE:///closed/a",
        "file:///CLOSED/a",
        "file:///%63losed/a",
        " file:///closed/a",
    ]:
        assert "error" in ask("resources/read", {"uri": uri}).json(), uri
    assert seen() == []


def test_a_caller_without_a_policy_reaches_what_is_not_listed(url, seen):
    result_of(call(f"{url}/servers/up/mcp", "unlisted", key("all")))
    result_of(rpc(f"{url}/servers/up/mcp", "up/custom", None, key("all")))
    assert seen() == ["tools/call", "up/custom"]


def test_a_refusal_does_not_say_whether_the_tool_exists(url):
    real, made_up = (call(f"{url}/mcp", name, key("allowed")) for name in ["up_write", "up_made_up"])
    assert (real.status, real.text) == (made_up.status, made_up.text)
    assert real.json()["error"]["data"] == {"reason": "denied", "may_have_run": False}


@pytest.mark.parametrize("path", ["/servers/up/mcp", "/servers/up/mcp/tools/call"])
@pytest.mark.parametrize(
    "rest",
    [
        '"params":{"name":"read","name":"write"}',
        '"params":{"name":"write","name":"read"}',
        '"params":{"name":"read","n\\u0061me":"write"}',
        '"params":{"name":"read","Name":"write"}',
        '"params":{"name":"read","arguments":{},"argumentſ":{}}',
        '"params":{"name":"read","arguments":{"a":{"b":1,"b":2}}}',
        '"params":{"name":"read"},"params":{"name":"write"}',
        '"params":{"name":"read"},"method":"ping"',
    ],
)
def test_a_body_that_can_be_read_two_ways_is_refused(url, seen, path, rest):
    reply = http(url + path, f'{{"jsonrpc":"2.0","id":1,"method":"tools/call",{rest}}}', key("allowed"))
    assert reply.json()["error"]["code"] == -32600
    assert seen() == []


def test_a_function_call_with_a_duplicate_key_is_refused(url, seen):
    function = {"name": "up_read", "arguments": '{"a":1,"a":2}'}
    assert "twice" in http(f"{url}/openai/tool_calls", [{"function": function}], key("allowed")).text
    assert seen() == []


def test_a_header_cannot_name_another_tool_than_the_body(url, seen):
    body, headers = stateless("tools/call", {"name": "up_write"})
    assert http(f"{url}/mcp", body, headers | key("allowed") | {"Mcp-Name": "up_read"}).status == 400
    assert seen() == []


def test_each_call_of_a_batch_is_checked(url, seen):
    batch = [message("tools/call", {"name": name}) | {"id": name} for name in ["up_read", "up_write"]]
    replies = http(f"{url}/mcp", batch, key("allowed")).json()
    assert {it["id"]: "result" in it for it in replies} == {"up_read": True, "up_write": False}
    assert seen() == ["tools/call"]


def test_a_toolset_in_the_query_widens_nothing(url, seen):
    assert http(f"{url}/tools/up_write/call?toolset=wide", {}, key("member")).status == 403
    assert seen() == []


def test_search_finds_describes_and_calls_only_what_is_allowed(url, seen):
    def use(tool, credential, **arguments):
        return call(f"{url}/toolsets/found/mcp", tool, key(credential), **arguments).text

    assert "up_write" in use("search_tools", "all", query="write")
    assert "up_write" not in use("search_tools", "allowed", query="write")
    assert "inputSchema" in use("describe_tool", "all", name="up_write")
    assert "inputSchema" not in use("describe_tool", "allowed", name="up_write")
    assert "denied" in use("call_tool", "allowed", name="up_write")
    assert seen() == []
    use("call_tool", "allowed", name="up_read")
    assert seen() == ["tools/call"]
