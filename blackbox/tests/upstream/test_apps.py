"""MCP Apps: the extension is declared both ways, and an app reaches its server's tools."""

import json

import pytest

from harness import http, rpc
from tests.access.support import HELLO, result_of
from tests.upstream.listing_mock import TOOLS, Lister, item

UI = "io.modelcontextprotocol/ui"


def tool(name, **ui):
    return item(TOOLS, name, description="About the chart.", **({"_meta": {"ui": ui}} if ui else {}))


@pytest.fixture(scope="module")
def servers():
    charts = [
        tool("show", resourceUri="ui://charts/page"),
        tool("zoom", visibility=["app"]),
        tool("explain", visibility=["model"]),
        tool("data"),
        tool("refresh", visibility=["app"]),
    ]
    with (
        Lister({TOOLS: charts}) as with_app,
        Lister({TOOLS: [tool("refresh", visibility=["app"])]}) as other_app,
        Lister({TOOLS: [tool("data"), tool("note")]}) as without_app,
    ):
        yield {"charts": with_app, "maps": other_app, "notes": without_app}


@pytest.fixture(scope="module")
def base(shared, servers):
    toolsets = {
        "charts": {"tools": ["charts_*"]},
        "notes": {"tools": ["notes_*"], "prompts": ["notes_*"], "resources": []},
        "found": {"tools": ["*"], "search": True},
    }
    shared.configure({"servers": {name: it.config for name, it in servers.items()}, "toolsets": toolsets})
    node = shared.node("run")
    shared.await_servers(node, list(servers))
    return node.url


def call(url, name, arguments=None):
    return rpc(url, "tools/call", {"name": name, "arguments": arguments or {}}).json()


def calls_to(server):
    return [json.loads(it.body)["params"]["name"] for it in server.asked("tools/call")]


def test_servers_are_told_that_apps_can_be_shown(base, servers):
    declared = json.loads(servers["charts"].asked("initialize")[-1].body)["params"]["capabilities"]
    assert declared["extensions"] == {UI: {"mimeTypes": ["text/html;profile=mcp-app"]}}


@pytest.mark.parametrize(
    ("path", "has_apps"), [("", True), ("/toolsets/charts", True), ("/toolsets/notes", False)]
)
def test_an_endpoint_declares_the_extension_if_it_has_an_app(base, path, has_apps):
    capabilities = result_of(rpc(f"{base}{path}/mcp", "initialize", HELLO))["capabilities"]
    assert (UI in capabilities.get("extensions", {})) == has_apps


@pytest.mark.parametrize("name", ["zoom", "data", "show"])
def test_an_app_calls_its_servers_tools_by_their_own_names(base, servers, name):
    assert "result" in call(f"{base}/mcp", name)
    assert calls_to(servers["charts"])[-1] == name
    assert calls_to(servers["notes"]) == []


@pytest.mark.parametrize(("path", "name"), [("", "explain"), ("", "note"), ("/toolsets/notes", "zoom")])
def test_other_tools_have_only_their_listed_names(base, path, name):
    assert call(f"{base}{path}/mcp", name)["error"]["message"] == f"Unknown tool: {name}"


def test_an_own_name_that_two_apps_share_is_not_guessed(base, servers):
    assert "Several servers" in call(f"{base}/mcp", "refresh")["error"]["message"]
    assert "result" in call(f"{base}/toolsets/charts/mcp", "refresh")
    assert (calls_to(servers["charts"])[-1], calls_to(servers["maps"])) == ("refresh", [])


def test_a_tool_for_apps_alone_is_kept_out_of_search(base):
    url = f"{base}/toolsets/found/mcp"
    hits = call(url, "search_tools", {"query": "chart", "limit": 50})["result"]["structuredContent"]["tools"]
    expected = {"charts_show", "charts_explain", "charts_data", "notes_data", "notes_note"}
    assert {it["name"] for it in hits} == expected
    for meta_tool, name in [
        ("describe_tool", "charts_zoom"),
        ("call_tool", "charts_zoom"),
        ("call_tool", "zoom"),
    ]:
        assert f"Unknown tool: {name}" in call(url, meta_tool, {"name": name})["error"]["message"]
    assert "result" in call(url, "zoom")


@pytest.mark.parametrize(("path", "prefix"), [("", "charts_"), ("/servers/charts", "")])
def test_a_tool_for_apps_alone_is_kept_out_of_function_calling(base, servers, path, prefix):
    offered = {it["name"] for it in http(f"{base}{path}/anthropic/tools").json()}
    assert f"{prefix}show" in offered and f"{prefix}zoom" not in offered
    before = calls_to(servers["charts"])
    for name in [f"{prefix}zoom", "zoom"]:
        use = {"type": "tool_use", "id": "1", "name": name, "input": {}}
        [message] = http(f"{base}{path}/anthropic/tool_calls", [use]).json()
        assert message["content"][0]["is_error"] is True
    assert calls_to(servers["charts"]) == before
