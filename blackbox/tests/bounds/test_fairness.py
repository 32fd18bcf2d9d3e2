"""What one caller does wrong costs no other caller anything."""

import pytest

from harness import rpc
from tests.access.support import (
    Stream,
    call,
    key,
    keys,
    message,
    probe,
    reason_of,
    run,
    session,
    text_of,
)


@pytest.mark.parametrize("per", ["global", "ip"])
@pytest.mark.parametrize("arguments", [{"text": "a"}, {"text": []}], ids=["over its own limit", "invalid"])
def test_a_callers_refused_calls_leave_a_shared_rate_limit_to_others(cluster, per, arguments):
    limits = [{"per": per, "rate": "1/h", "burst": 5}, {"per": "principal", "rate": "1/h", "burst": 2}]
    config = {
        "servers": {"probe": probe(cluster)},
        "rate_limits": limits,
        "auth": {"keys": keys(ann={}, bob={})},
    }
    url = f"{run(cluster, config).url}/mcp"

    flood = [call(url, "probe_echo", key("ann"), **arguments) for _ in range(60)]

    assert reason_of(flood[-1]) == "rate_limited"
    assert [text_of(call(url, "probe_echo", key("bob"), text="b")) for _ in range(2)] == ["b", "b"]


def test_unanswered_questions_do_not_open_the_breaker(cluster):
    server = probe(cluster) | {"timeout": "1s", "breaker": {"failures": 2, "cooldown": "5m"}}
    url = f"{run(cluster, {'servers': {'probe': server}}).url}/mcp"
    named = session(url, {}, capabilities={"elicitation": {}})
    asking = message("tools/call", {"name": "probe_ask", "arguments": {"kind": "elicitation", "tag": "a"}})

    for _ in range(3):
        with Stream(url, named, asking) as stream:
            stream.until("elicitation/create")
            assert "timeout" in stream.until('"error"')["data"]

    assert text_of(call(url, "probe_echo", named, text="b")) == "b"


def test_one_callers_timeouts_open_the_breaker_for_that_caller_alone(cluster):
    tools = {"wait": {"description": "Waits.", "command": ["sleep", "{seconds}"]}}
    server = {"tools": tools, "timeout": "2s", "breaker": {"failures": 2, "cooldown": "5m"}}
    url = f"{run(cluster, {'servers': {'s': server}, 'auth': {'keys': keys(ann={}, bob={})}}).url}/mcp"

    reasons = [reason_of(call(url, "s_wait", key("ann"), seconds="60")) for _ in range(3)]

    assert reasons == ["timeout", "timeout", "unavailable"]
    assert "result" in call(url, "s_wait", key("bob"), seconds="0").json()


def test_arguments_that_no_command_line_holds_do_not_open_the_breaker(cluster):
    words = {"type": "array", "items": {"type": "string"}}
    tool = {"description": "Says words.", "command": ["echo", "{words}"], "arguments": {"words": words}}
    server = {"tools": {"say": tool}, "breaker": {"failures": 2, "cooldown": "5m"}}
    url = f"{run(cluster, {'servers': {'s': server}}).url}/mcp"

    for _ in range(3):
        reply = rpc(url, "tools/call", {"name": "s_say", "arguments": {"words": ["a" * 90_000] * 80}})
        assert "too long" in text_of(reply)

    assert text_of(call(url, "s_say", words=["b"])).strip() == "b"
