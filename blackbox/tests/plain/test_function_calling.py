"""Function calling, with every shape checked against the vendors' own SDK types."""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from anthropic.types import Message, MessageParam, ToolParam, ToolResultBlockParam
from openai.types.chat import (
    ChatCompletionFunctionToolParam,
    ChatCompletionMessage,
    ChatCompletionToolMessageParam,
)
from openai.types.responses import FunctionToolParam, ResponseFunctionToolCall
from openai.types.responses.response_input_param import FunctionCallOutput
from pydantic import TypeAdapter

from harness import Cluster, http, wait_for

ALL, FEW = {"Authorization": "Bearer all-0123456789abcdef"}, {"X-API-Key": "few-0123456789abcdef"}
ODD = "files.read/" + "x" * 70


@pytest.fixture(scope="module")
def url(shared):
    keys = [
        {"name": "all", "key": "all-0123456789abcdef"},
        {"name": "few", "key": "few-0123456789abcdef", "toolsets": ["few"]},
    ]
    probe = Cluster.stdio_server("probe", "--tool", ODD, "--ledger", str(shared.folder / "ledger"))
    toolsets = {"few": {"tools": ["p_echo"]}, "other": {"tools": ["p_whoami"]}}
    limits = {"max_batch": 10}
    shared.configure(
        {"servers": {"p": probe}, "toolsets": toolsets, "auth": {"keys": keys}, "limits": limits}
    )
    url = shared.node("run").url
    wait_for("the probe", lambda: "p_echo" in http(f"{url}/openai/tools", headers=ALL).text)
    return url


def unroll(value):
    """Pydantic checks an `Iterable` only as it is read."""
    if isinstance(value, dict):
        return {key: unroll(item) for key, item in value.items()}
    return (
        [unroll(item) for item in value]
        if hasattr(value, "__iter__") and not isinstance(value, str)
        else value
    )


def typed(kind, reply):
    """The list in a reply, if each item is a `kind` with no field that the type lacks."""
    assert reply.status == 200, reply.text
    adapter = TypeAdapter(list[kind])
    assert unroll(adapter.validate_python(reply.json())) == reply.json()
    return reply.json()


def chat_calls(*calls):
    return [
        {"id": f"c{n}", "type": "function", "function": {"name": name, "arguments": arguments}}
        for n, (name, arguments) in enumerate(calls)
    ]


def contents(base, *calls, headers=ALL, query=""):
    reply = http(f"{base}/openai/tool_calls{query}", chat_calls(*calls), headers)
    messages = typed(ChatCompletionToolMessageParam, reply)
    assert [it["tool_call_id"] for it in messages] == [f"c{n}" for n in range(len(calls))]
    return [it["content"] for it in messages]


def test_definitions_in_three_forms(url):
    listed = http(f"{url}/mcp/tools/list", headers=ALL).json()["result"]["tools"]
    expected = [(it["name"], it["description"], it["inputSchema"]) for it in listed]
    chat = typed(ChatCompletionFunctionToolParam, http(f"{url}/openai/tools", headers=ALL))
    responses = typed(FunctionToolParam, http(f"{url}/openai/tools?format=responses", headers=ALL))
    anthropic = typed(ToolParam, http(f"{url}/anthropic/tools", headers=ALL))
    for tools, key in [([it["function"] for it in chat], "parameters"), (responses, "parameters")]:
        assert [(it["name"], it["description"], it[key]) for it in tools] == expected
    assert [(it["name"], it["description"], it["input_schema"]) for it in anthropic] == expected
    assert http(f"{url}/openai/tools?format=other", headers=ALL).status == 400


@pytest.mark.parametrize("base", ["", "/servers/p"])
def test_a_name_that_a_model_api_would_refuse_is_respelt_and_can_be_called(url, base):
    names = [it["name"] for it in http(f"{url}{base}/anthropic/tools", headers=ALL).json()]
    assert all(re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name) for name in names)
    [odd] = [name for name in names if "files_read" in name]
    assert contents(url + base, (odd, "{}")) == [ODD]


def test_a_caller_sees_and_runs_only_its_own_tools(url):
    def names(path, headers):
        return [it["name"] for it in http(url + path, headers=headers).json()]

    assert names("/anthropic/tools", FEW) == ["p_echo"]
    assert (
        names("/anthropic/tools?toolset=few", ALL)
        == names("/toolsets/few/anthropic/tools", ALL)
        == ["p_echo"]
    )
    assert "p_whoami" not in http(f"{url}/anthropic/tools?toolset=other", headers=FEW).text
    assert http(f"{url}/anthropic/tools?toolset=none", headers=ALL).status == 404
    for headers, query in [(FEW, ""), (FEW, "?toolset=other"), (ALL, "?toolset=few")]:
        [refused] = contents(url, ("p_whoami", "{}"), headers=headers, query=query)
        assert refused.startswith("Error: ")


def test_every_plain_route_needs_a_credential(url):
    for path, operations in http(f"{url}/openapi.json", headers=ALL).json()["paths"].items():
        for method in operations:
            assert http(url + path.format(name="p_echo", id="1"), method=method.upper()).status == 401, path


def test_a_chat_message_goes_in_as_the_sdk_dumps_it(url):
    message = ChatCompletionMessage(role="assistant", tool_calls=chat_calls(("p_echo", '{"text":"hi"}')))
    reply = http(f"{url}/openai/tool_calls", message.model_dump(), ALL)
    assert reply.json() == [{"role": "tool", "tool_call_id": "c0", "content": "hi"}]


@pytest.mark.parametrize("exclude_none", [False, True])
def test_a_message_without_calls_gives_no_messages(url, exclude_none):
    message = ChatCompletionMessage(role="assistant", content="Done.").model_dump(exclude_none=exclude_none)
    assert http(f"{url}/openai/tool_calls", message, ALL).json() == []


def test_responses_items(url):
    call = ResponseFunctionToolCall(
        type="function_call", id="fc", call_id="c", name="p_echo", arguments='{"text":"a"}'
    )
    output = [{"type": "reasoning", "id": "r", "summary": []}, call.model_dump()]
    for body in [output, {"object": "response", "output": output}]:
        items = typed(FunctionCallOutput, http(f"{url}/openai/tool_calls", body, ALL))
        assert items == [{"type": "function_call_output", "call_id": "c", "output": "a"}]


def test_anthropic_blocks(url):
    image = {"content": [{"type": "image", "mimeType": "image/png", "data": "AAAA"}]}
    uses = [("p_echo", {"text": "hi"}), ("p_echo", {}), ("p_raw", {"json": json.dumps(image)})]
    blocks = [
        {"type": "tool_use", "id": f"t{n}", "name": name, "input": it} for n, (name, it) in enumerate(uses)
    ]
    message = Message(
        id="m",
        type="message",
        role="assistant",
        model="any",
        usage={"input_tokens": 1, "output_tokens": 1},
        content=[{"type": "text", "text": "Let me see."}, *blocks],
    )
    reply = http(f"{url}/anthropic/tool_calls", message.model_dump(), ALL)
    [answer] = typed(MessageParam, reply)
    adapter = TypeAdapter(list[ToolResultBlockParam])
    good, bad, picture = unroll(adapter.validate_python(answer["content"]))
    assert answer["role"] == "user"
    assert good == {"type": "tool_result", "tool_use_id": "t0", "content": "hi", "is_error": False}
    assert (bad["tool_use_id"], bad["is_error"], "text" in bad["content"]) == ("t1", True, True)
    assert picture["content"][1]["source"] == {"type": "base64", "media_type": "image/png", "data": "AAAA"}
    assert http(f"{url}/anthropic/tool_calls", {"content": [{"type": "text", "text": "a"}]}, ALL).json() == []


def test_one_failure_is_only_that_calls_message(url):
    failed = json.dumps({"json": json.dumps({"content": [{"type": "text", "text": "no"}], "isError": True})})
    *errors, good, bare = contents(
        url,
        ("p_echo", '{"text": "cut o'),
        ("nothing", "{}"),
        ("p_echo", "{}"),
        ("p_echo", "[1]"),
        ("p_echo", "[" * 5000 + "]" * 5000),
        ("p_raw", failed),
        ("p_echo", '{"text":"fine"}'),
        ("p_count", ""),
    )
    assert [error[:7] for error in errors] == ["Error: "] * 6
    assert "not valid JSON" in errors[0] and "nothing" in errors[1] and errors[-1] == "Error: no"
    assert (good, bare) == ("fine", "1")


def test_a_repeated_key_cannot_slip_past_the_schema(url):
    for arguments in ['{"text":1,"text":"a"}', '{"text":"a","text":1}']:
        [message] = contents(url, ("p_echo", arguments))
        assert message.startswith("Error: ")


def test_calls_run_in_parallel_and_come_back_in_order(url, shared):
    tags = [f"parallel{n}" for n in range(3)]
    calls = [("p_gate", json.dumps({"file": str(shared.folder / "open"), "tag": tag})) for tag in tags]
    with ThreadPoolExecutor() as pool:
        messages = pool.submit(contents, url, *calls)
        try:
            wait_for("all to start", lambda: all(it in (shared.folder / "ledger").read_text() for it in tags))
        finally:
            (shared.folder / "open").touch()
        assert messages.result() == tags


def test_a_body_that_holds_no_calls_or_too_many_is_refused(url):
    for body, status in [
        ("{", 400),
        ({"a": 1}, 400),
        ([1], 400),
        (chat_calls(*[("p_echo", "{}")] * 11), 413),
    ]:
        assert http(f"{url}/openai/tool_calls", body, ALL).status == status
