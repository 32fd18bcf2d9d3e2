"""Each of a server's lists is read and published by itself, and the last good one is kept."""

from contextlib import ExitStack

import pytest

from harness import wait_for
from tests.access.support import call, text_of
from tests.upstream.listing_mock import (
    FIELDS,
    PATIENCE,
    PROMPTS,
    RESOURCES,
    TEMPLATES,
    TOOLS,
    Lister,
    Refusal,
    await_lists,
    item,
    items,
    names,
)


def http_500(cursor):
    raise Refusal(status=500)


def rpc_error(cursor):
    raise Refusal()


def without_the_list(cursor):
    return {}


def on_the_second_page(failure):
    def page(cursor):
        first = {field: items(method, "partial") for method, field in FIELDS.items()}
        return failure(cursor) if cursor else first | {"nextCursor": "second"}

    return page


AT_START = {"http_500": http_500, "rpc_error": rpc_error}
FAILURES = AT_START | {
    "without_the_list": without_the_list,
    "http_500_on_page_two": on_the_second_page(http_500),
    "rpc_error_on_page_two": on_the_second_page(rpc_error),
}


@pytest.fixture
def server():
    with Lister() as server:
        yield server


def endpoint(node, name="own"):
    return f"{node.url}/servers/{name}/mcp"


def serve(cluster, server, methods=FIELDS):
    """Gives the server's endpoint, once those lists are published."""
    cluster.configure({"servers": {"own": server.config | {"startup_timeout": "10s"}}})
    url = endpoint(cluster.node("run"))
    await_lists(url, methods)
    return url


def await_names(url, method, expected):
    wait_for(f"{method} to change", lambda: names(url, method) == sorted(expected), PATIENCE)


def add(url, server, method, name):
    """Adds an item, and waits until it is published."""
    server.lists[method].append(item(method, name))
    server.announce(method)
    await_names(url, method, [it["name"] for it in server.lists[method]])


def await_reading(server, method):
    """Announces a change, and waits until mcpq asks for that list."""
    before = len(server.asked(method))
    server.announce(method)
    wait_for(f"mcpq to ask for {method}", lambda: len(server.asked(method)) > before, PATIENCE)


def fail(server, method, failure):
    """Makes a list fail until mcpq has met the failure, and has come back for more."""
    firsts = []

    def page(cursor):
        firsts.extend([cursor] if cursor is None else [])
        return failure(cursor)

    server.pages[method] = page
    for count in (1, 2):
        server.announce(method)
        wait_for(f"mcpq to ask for {method}", lambda count=count: len(firsts) >= count, PATIENCE)


def assert_tools_work(url):
    assert text_of(call(url, "first", text="hello")) == '{"text": "hello"}'


def test_a_list_that_hangs_or_crawls_holds_up_no_other_and_is_published_when_it_ends(cluster):
    many = [f"note{number}" for number in range(5000)]

    def slow_page(cursor):
        crawling.released.wait(1)
        start = int(cursor or 0)
        more = {"nextCursor": str(start + 50)} if start + 50 < len(many) else {}
        return {"resources": items(RESOURCES, *many[start : start + 50]), **more}

    with Lister() as hanging, Lister() as crawling:
        hanging.hold(RESOURCES)
        crawling.pages[RESOURCES] = slow_page
        servers = {"hanging": (hanging, ["first"]), "crawling": (crawling, many)}
        configured = {name: it.config | {"startup_timeout": "10s"} for name, (it, _) in servers.items()}
        cluster.configure({"servers": configured})
        node = cluster.node("run")
        for name, (server, expected) in servers.items():
            url = endpoint(node, name)
            await_lists(url, [TOOLS, PROMPTS])
            assert_tools_work(url)
            add(url, server, TOOLS, "second")
            server.released.set()
            await_names(url, RESOURCES, expected)
            assert len(server.asked("initialize")) == 1


def test_a_change_of_tools_is_published_while_a_later_reading_of_resources_hangs(cluster, server):
    url = serve(cluster, server)
    server.hold(RESOURCES)
    server.lists[RESOURCES] = items(RESOURCES, "second")
    await_reading(server, RESOURCES)
    add(url, server, TOOLS, "second")
    assert_tools_work(url)
    assert names(url, RESOURCES) == ["first"]
    server.released.set()
    await_names(url, RESOURCES, ["second"])


def test_a_change_of_tools_has_no_other_list_read_again(cluster, server):
    def readings():
        return {method: len(server.asked(method)) for method in (PROMPTS, RESOURCES, TEMPLATES)}

    url = serve(cluster, server)
    before = readings()
    for name in ("second", "third"):
        add(url, server, TOOLS, name)
    assert readings() == before


@pytest.mark.parametrize("failure", AT_START)
def test_prompts_that_fail_from_the_start_leave_the_rest_and_are_read_again(cluster, server, failure):
    server.pages[PROMPTS] = AT_START[failure]
    url = serve(cluster, server, [TOOLS, RESOURCES, TEMPLATES])
    wait_for("mcpq to ask for prompts", lambda: server.asked(PROMPTS), PATIENCE)
    assert_tools_work(url)
    assert names(url, PROMPTS) == []
    del server.pages[PROMPTS]
    await_names(url, PROMPTS, ["first"])
    assert len(server.asked("initialize")) == 1


@pytest.mark.parametrize("failure", FAILURES)
def test_prompts_that_fail_later_keep_their_last_good_list(cluster, server, failure):
    url = serve(cluster, server)
    fail(server, PROMPTS, FAILURES[failure])
    add(url, server, TOOLS, "second")
    assert names(url, PROMPTS) == ["first"]
    assert_tools_work(url)
    assert len(server.asked("initialize")) == 1


@pytest.mark.parametrize("method", [TOOLS, RESOURCES, TEMPLATES])
def test_any_other_list_that_fails_keeps_its_last_good_one(cluster, server, method):
    url = serve(cluster, server)
    fail(server, method, on_the_second_page(rpc_error))
    add(url, server, PROMPTS, "second")
    assert names(url, method) == ["first"]
    assert_tools_work(url)


def test_a_list_that_failed_is_read_again_unannounced(cluster, server):
    def fail_once(cursor):
        del server.pages[PROMPTS]
        server.lists[PROMPTS] = items(PROMPTS, "second")
        return rpc_error(cursor)

    url = serve(cluster, server)
    server.pages[PROMPTS] = fail_once
    server.announce(PROMPTS)
    await_names(url, PROMPTS, ["second"])


def test_a_list_that_is_really_empty_is_published(cluster, server):
    url = serve(cluster, server)
    server.lists[PROMPTS] = []
    server.announce(PROMPTS)
    await_names(url, PROMPTS, [])


@pytest.mark.parametrize("failure", AT_START)
def test_a_new_worker_keeps_the_last_good_list_of_the_one_before(cluster, server, failure):
    cluster.configure({"servers": {"own": server.config}})
    cluster.redis()
    worker = cluster.node("worker")
    url = endpoint(cluster.node("gateway"))
    await_lists(url)
    worker.process.terminate()
    server.pages[PROMPTS] = AT_START[failure]
    server.lists[TOOLS] = items(TOOLS, "first", "second")
    cluster.node("worker")
    await_names(url, TOOLS, ["first", "second"])
    assert names(url, PROMPTS) == ["first"]
    assert_tools_work(url)
    server.lists[PROMPTS] = items(PROMPTS, "second")
    del server.pages[PROMPTS]
    await_names(url, PROMPTS, ["second"])


# By cursor, the names on a page and the next cursor. Any other cursor is an error.
PAGINGS = {
    "empty_cursor_leads_on": {None: ("ab", ""), "": ("cd", "last"), "last": ("e", None)},
    "empty_cursor_leads_on_later": {None: ("ab", "next"), "next": ("cd", ""), "": ("e", None)},
    "empty_page_leads_on": {None: ("ab", "next"), "next": ("", "last"), "last": ("cde", None)},
    "empty_cursor_gives_the_only_page_again": {None: ("abcde", ""), "": ("abcde", "")},
    "empty_cursor_gives_page_one_again": {None: ("ab", "next"), "next": ("cde", ""), "": ("ab", "next")},
    "empty_cursor_is_an_error": {None: ("ab", "next"), "next": ("cde", "")},
    "empty_cursor_is_a_bad_request": {None: ("ab", "next"), "next": ("cde", "")},
}


@pytest.fixture(scope="module")
def paged(shared):
    def pager(paging, method):
        def page(cursor):
            if cursor not in PAGINGS[paging]:
                raise Refusal(code=-32602, status=400 if paging.endswith("bad_request") else None)
            letters, following = PAGINGS[paging][cursor]
            more = {} if following is None else {"nextCursor": following}
            return {FIELDS[method]: items(method, *letters), **more}

        return page

    with ExitStack() as stack:
        servers = {paging: stack.enter_context(Lister()) for paging in PAGINGS}
        for paging, server in servers.items():
            server.pages = {method: pager(paging, method) for method in FIELDS}
        shared.configure({"servers": {paging: it.config for paging, it in servers.items()}})
        yield shared.node("run")


@pytest.mark.parametrize("paging", PAGINGS)
def test_paging_gives_each_item_once(paged, paging):
    url = endpoint(paged, paging)
    await_lists(url)
    assert {method: names(url, method) for method in FIELDS} == dict.fromkeys(FIELDS, list("abcde"))
