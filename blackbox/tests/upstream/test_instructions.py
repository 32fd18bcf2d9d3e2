"""A server's instructions name its tools and prompts as the endpoint lists them."""

import re
from contextlib import ExitStack

import pytest

from harness import http, rpc
from tests.access.support import HELLO, result_of, run, stateless
from tests.upstream.listing_mock import PROMPTS, TOOLS, Lister, await_lists, items, names

LISTS = {
    TOOLS: items(TOOLS, "read_file", "read_file_lines", "get-sum", "getSum", "fetch", "search"),
    PROMPTS: items(PROMPTS, "review", "plan_trip"),
}
# `@` stands where the prefix belongs.
LINES = {
    "backticks": "Call `@fetch` first.",
    "double_quotes": 'Call "@fetch" second.',
    "single_quotes": "Call '@fetch' third.",
    "underscore": "Call @read_file for a file.",
    "hyphen": "Call @get-sum for a sum.",
    "camel_case": "Call @getSum for another.",
    "punctuation": "@read_file, then (@get-sum), then @getSum(1, 2), and last @read_file.",
    "name_within_a_name": "Prefer @read_file_lines to `@read_file`.",
    "prompts": "The prompts are `@review` and @plan_trip.",
    "non_ascii": "\u00c9t\u00e9 \u2014@read_file\u2014 \U0001f600 `@fetch` caf\u00e9.",
    "longer_words": "Not read_files, unread_file, my_read_file, get-summary, getSummary or `fetcher`.",
    "longer_hyphenated_words": "Not get-sum-total or re-get-sum.",
    "no_such_names": "There is no `delete_file`, and no research.",
}
TEMPLATE = "\n".join(LINES.values())
WRITTEN = TEMPLATE.replace("@", "")
PLAIN = "Always search before you answer."
SERVERS = {
    "docs": (WRITTEN, {}),
    "wiki": (WRITTEN, {"prefix": "w-"}),
    "bare": (f"{WRITTEN}\n{PLAIN}", {"prefix": ""}),
    "plain": (PLAIN, {}),
}


@pytest.fixture(scope="module")
def base(shared):
    with ExitStack() as stack:
        servers = {
            name: stack.enter_context(Lister(LISTS, text)).config | settings
            for name, (text, settings) in SERVERS.items()
        }
        chosen = ["docs_*", "w-*", "plain_*"]
        toolsets = {"chosen": {"tools": chosen, "prompts": chosen}}
        node = run(shared, {"servers": servers, "toolsets": toolsets})
        for name in servers:
            await_lists(f"{node.url}/servers/{name}/mcp")
        yield node.url


@pytest.fixture(params=["handshake", "stateless"])
def instructions(request, base):
    def at(path):
        if request.param == "handshake":
            return result_of(rpc(base + path, "initialize", HELLO))["instructions"]
        return result_of(http(base + path, *stateless("server/discover")))["instructions"]

    return at


@pytest.fixture(params=["/mcp", "/toolsets/chosen/mcp"])
def merged(request):
    return request.param


def section(text, server):
    return re.search(rf"^# {server}\n\n(.*?)(?=\n\n# |\Z)", text, re.M | re.S)[1]


@pytest.mark.parametrize(("server", "prefix"), [("docs", "docs_"), ("wiki", "w-")])
def test_names_get_their_own_servers_prefix_and_nothing_else_changes(instructions, merged, server, prefix):
    assert section(instructions(merged), server).split("\n") == TEMPLATE.replace("@", prefix).split("\n")


def test_a_plain_word_is_left_and_a_sentence_gives_the_listed_name(base, instructions, merged):
    text = section(instructions(merged), "plain")
    assert PLAIN in text
    assert re.search(r"\bplain_search\b", text)
    assert "plain_search" in names(base + merged, TOOLS)


def test_with_no_prefix_they_are_unchanged(instructions):
    assert section(instructions("/mcp"), "bare") == SERVERS["bare"][0]


@pytest.mark.parametrize("server", SERVERS)
def test_at_a_servers_own_endpoint_they_are_unchanged(instructions, server):
    assert instructions(f"/servers/{server}/mcp") == SERVERS[server][0]
