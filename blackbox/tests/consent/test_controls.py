"""Pins and switches hold on every gateway."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import rpc, wait_for
from tests.consent.support import Site, admin, call, listed, new_tag, operate, refusal, signed, text


@pytest.fixture(scope="module")
def site(shared):
    held = {"approval": ["sleep"], "approval_fallback": "hold"}
    return Site(shared, {"pinned": {"pin": True}, "probe": {}, "held": held})


def await_listing(site, tool, present):
    for gateway in site.gateways:
        wait_for(f"{tool} to be listed: {present}", lambda it=gateway: (tool in listed(it)) == present)


def redefine(site, tool):
    """Has the server add or replace a tool, and gives the change that operators are shown."""
    text(call(site.gateways[0], "pinned_add_tool", {"name": tool}))
    [change] = wait_for(
        "the change", lambda: [it for it in admin(site.gateways[1], "pins").json() if it["tool"] == tool]
    )
    await_listing(site, f"pinned_{tool}", False)
    return change


def assert_withheld(gateways, server, tool):
    tag = new_tag()
    for gateway in gateways:
        own = f"/servers/{server}/mcp"
        assert tool not in listed(gateway, own)
        assert refusal(call(gateway, tool, {"tag": tag}, path=own)) == "denied"
        assert refusal(call(gateway, f"{server}_{tool}", {"tag": tag})) == "denied"


def test_a_changed_tool_is_withheld_until_it_is_accepted(site):
    one, other = site.gateways
    before = listed(one)["pinned_headers"]["description"]
    assert "No pinned tool has changed" in operate(one, "pins")

    change = redefine(site, "headers")
    assert_withheld(site.gateways, "pinned", "headers")
    assert text(call(other, "pinned_echo", {"text": "unchanged"})) == "unchanged"
    assert operate(one, "pins").splitlines() == [
        f"pinned headers, version {change['version']}",
        f'  - /description: "{before}"',
        '  + /description: "Returns its own name"',
    ]

    assert admin(one, "pins", {"server": "pinned", "tool": "headers", "version": "earlier"}).status == 409
    operate(one, "pins", "accept", "pinned", "headers", change["version"])
    await_listing(site, "pinned_headers", True)
    assert text(call(other, "pinned_headers", {})) == "headers"
    assert admin(other, "pins").json() == []


def test_new_tools_are_withheld_and_accepted_one_by_one(site):
    assert [redefine(site, tool)["pinned"] for tool in ["first", "second"]] == [None, None]
    assert ", is new" in operate(site.gateways[0], "pins")

    operate(site.gateways[0], "pins", "accept", "pinned", "first")
    await_listing(site, "pinned_first", True)
    assert_withheld(site.gateways, "pinned", "second")


def test_a_tool_is_switched_off_and_on(site):
    one, other = site.gateways
    operate(one, "disable", "probe", "count")
    await_listing(site, "probe_count", False)
    assert_withheld(site.gateways, "probe", "count")
    assert text(call(other, "probe_echo", {"text": "on"})) == "on"
    assert operate(other, "disable").split() == ["SERVER", "TOOL", "probe", "count"]

    operate(other, "enable", "probe", "count")
    await_listing(site, "probe_count", True)
    assert text(call(one, "probe_count", {})) == "1"
    assert admin(one, "switches").json() == []


def test_a_server_is_switched_off_and_on(site):
    one, other = site.gateways
    operate(one, "disable", "probe")
    await_listing(site, "probe_echo", False)
    assert_withheld(site.gateways, "probe", "count")
    assert "error" in call(other, "hidden", {}, path="/servers/probe/mcp")
    for method, params in [
        ("prompts/get", {"name": "greet", "arguments": {"name": "x"}}),
        ("resources/read", {"uri": "probe://note"}),
        ("probe/custom", {}),
    ]:
        assert refusal(rpc(f"{other.url}/servers/probe/mcp", method, params, signed()).json()) == "denied"
    assert text(call(other, "pinned_echo", {"text": "on"})) == "on"

    operate(other, "enable", "probe")
    await_listing(site, "probe_echo", True)


def test_a_held_call_does_not_start_once_its_tool_is_off(site):
    (one, other), tag = site.gateways, new_tag()
    with ThreadPoolExecutor(1) as pool:
        held = pool.submit(call, one, "held_sleep", {"ms": 0, "tag": tag})
        [request] = wait_for("the request", lambda: site.waiting(tag))
        operate(other, "disable", "held", "sleep")
        admin(other, f"approvals/{request['id']}/approve", {})
        answer = held.result()
    operate(other, "enable", "held", "sleep")

    assert (refusal(answer), site.runs(tag)) == ("denied", 0)


def test_a_misspelt_name_switches_nothing(site):
    gateway = site.gateways[0]
    assert "no such server" in operate(gateway, "disable", "absent", status=1)
    assert "without the prefix" in operate(gateway, "disable", "probe", "probe_echo", status=1)
    assert admin(gateway, "switches").json() == []


def test_pins_and_switches_outlive_an_emptied_redis(site):
    one = site.gateways[0]
    redefine(site, "region")
    operate(one, "disable", "probe", "media")
    await_listing(site, "probe_media", False)

    site.tell_redis("flushall")
    wait_for("the switch", lambda: admin(one, "switches").json() == [{"server": "probe", "tool": "media"}])
    late = site.start_gateway()
    assert_withheld([late], "pinned", "region")
    assert_withheld([late], "probe", "media")
