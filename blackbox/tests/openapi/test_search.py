"""A toolset that lists search, describe and call in place of its tools."""

import json

import pytest

from harness import http, rpc, wait_for
from tests.openapi.support import describe, list_tools, operation, parameter, serve

SUMMARIES = {
    "listInvoices": "List invoices",
    "deleteInvoice": "Delete an invoice",
    "getCustomer": "Get a customer\n\nWith the number of invoices.",
    "payInvoice": "Pay an invoice",
    "getReport": "Get a report",
    "hiddenInvoice": "An invoice outside the toolset",
    **{f"filler{n}": "Filler" for n in range(60)},
}


def key(name):
    return {"Authorization": f"Bearer {name}-0123456789abcdef"}


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, api):
    count = parameter("n", "query", schema={"type": "integer"})
    paths = {f"/{name}": {"get": operation(name, count, summary=it)} for name, it in SUMMARIES.items()}
    keys = [
        {"name": "all", "key": "all-0123456789abcdef"},
        {"name": "reader", "key": "reader-0123456789abcdef", "tools": ["shop_list*", "shop_get*"]},
    ]
    with serve(
        tmp_path_factory.mktemp("search"),
        api,
        {"shop": {"openapi": describe(paths), "approval": ["payInvoice"]}},
        toolsets={"found": {"search": True, "deny": {"tools": ["shop_hidden*"]}}},
        auth={"keys": keys},
        rate_limits=[{"per": "global", "rate": "1/d", "tools": ["shop_getReport"]}],
    ) as gateway:
        url = f"{gateway.node.url}/mcp"
        wait_for("the tools", lambda: list_tools(url, key("all")))
        yield gateway


def use(gateway, tool, who="all", /, **arguments):
    gateway.api.requests.clear()
    params = {"name": tool, "arguments": arguments}
    return rpc(f"{gateway.node.url}/toolsets/found/mcp", "tools/call", params, key(who)).json()


def search(gateway, query, who="all", **rest):
    result = use(gateway, "search_tools", who, query=query, **rest)["result"]
    assert json.loads(result["content"][0]["text"]) == result["structuredContent"]
    return [hit["name"].removeprefix("shop_") for hit in result["structuredContent"]["tools"]]


def test_three_tools_are_listed(gateway):
    tools = list_tools(f"{gateway.node.url}/toolsets/found/mcp", key("all"))
    assert list(tools) == ["search_tools", "describe_tool", "call_tool"]


def test_function_calling_gets_the_same_three(gateway):
    tools = http(f"{gateway.node.url}/openai/tools?toolset=found", headers=key("all")).json()
    assert [it["function"]["name"] for it in tools] == ["search_tools", "describe_tool", "call_tool"]


def test_hits_are_ranked(gateway):
    assert search(gateway, "deleting my invoices")[0] == "deleteInvoice"
    assert search(gateway, "invoice")[-1] == "getCustomer"
    assert search(gateway, "shop_payInvoice")[0] == "payInvoice"
    assert search(gateway, "weather") == search(gateway, "") == []


@pytest.mark.parametrize(("rest", "hits"), [({}, 5), ({"limit": 2}, 2), ({"limit": 1000}, 50)])
def test_hits_are_limited(gateway, rest, hits):
    assert len(search(gateway, "filler", **rest)) == hits


def test_a_description_is_the_whole_definition(gateway):
    definition = use(gateway, "describe_tool", name="shop_getCustomer")["result"]["structuredContent"]
    assert definition == list_tools(f"{gateway.node.url}/mcp", key("all"))["shop_getCustomer"]


def test_a_call_reaches_the_tool(gateway):
    assert "result" in use(gateway, "call_tool", "reader", name="shop_listInvoices", arguments={"n": 2})
    assert [it.target for it in gateway.api.requests] == ["/listInvoices?n=2"]


def test_a_caller_finds_only_what_it_may_use(gateway):
    assert search(gateway, "delete or pay an invoice", "reader", limit=2) == ["listInvoices", "getCustomer"]
    assert "hiddenInvoice" not in search(gateway, "hidden invoice")


@pytest.mark.parametrize("tool", ["describe_tool", "call_tool"])
@pytest.mark.parametrize(("who", "name"), [("reader", "shop_deleteInvoice"), ("all", "shop_hiddenInvoice")])
def test_nothing_else_is_described_or_called(gateway, tool, who, name):
    assert "error" in use(gateway, tool, who, name=name)
    assert gateway.api.requests == []


@pytest.mark.parametrize(
    ("tool", "arguments"),
    [
        ("search_tools", {}),
        ("describe_tool", {"name": 1}),
        ("call_tool", {}),
        ("call_tool", {"name": "call_tool", "arguments": {"name": "shop_listInvoices"}}),
        ("call_tool", {"name": "shop_listInvoices", "arguments": {"n": "two"}}),
        ("call_tool", {"name": "shop_listInvoices", "arguments": '{"n": 2}'}),
    ],
)
def test_bad_arguments_are_refused(gateway, tool, arguments):
    assert use(gateway, tool, **arguments)["error"]["code"] == -32602
    assert gateway.api.requests == []


@pytest.mark.parametrize(
    ("tool", "arguments"),
    [("describe_tool", {"name": "typo"}), ("call_tool", {"name": "typo"}), ("search_tools", {})],
)
def test_a_model_gets_its_mistake_as_a_result_in_later_revisions(gateway, tool, arguments):
    headers = {**key("all"), "MCP-Protocol-Version": "2025-11-25"}
    url = f"{gateway.node.url}/toolsets/found/mcp"
    assert rpc(url, "tools/call", {"name": tool, "arguments": arguments}, headers).json()["result"]["isError"]


def test_the_limits_of_the_called_tool_hold(gateway):
    assert "result" in use(gateway, "call_tool", name="shop_getReport")
    assert use(gateway, "call_tool", name="shop_getReport")["error"]["data"]["reason"] == "rate_limited"


def test_the_approval_of_the_called_tool_is_needed(gateway):
    assert use(gateway, "call_tool", name="shop_payInvoice")["error"]["data"]["reason"] == "approval_required"
    assert gateway.api.requests == []
