"""Terms that change while a call waits, or that only some workers have, hold all the same."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_for
from harness.command_line import run_mcpq
from tests.access.support import call, key, keys, reason_of, run, tools
from tests.guards.guard_support import Runs, decide, replace, server_status, waiting
from tests.guards.owner_support import ERAS, METHODS
from tests.guards.test_roots import Rooted
from tests.guards.test_stale_catalog import declared, start_worker


@pytest.mark.parametrize(
    "change", [{"exclude": ["work"]}, {"include": ["look"]}, {"enabled": False}], ids=str
)
def test_a_held_call_does_not_run_once_its_tool_has_been_taken_away(cluster, change):
    runs = Runs(cluster.folder / "runs")
    server = declared(runs, approval=["work"], approval_fallback="hold")
    node = run(cluster, {"servers": {"s": server}})
    with ThreadPoolExecutor() as pool:
        held = pool.submit(call, f"{node.url}/mcp", "s_work", tag="held")
        wait_for("the call to be held", lambda: server_status(node, "s")["running"] and waiting(node))

        replace(cluster.config, {"servers": {"s": server | change}})
        wait_for("the tool to go", lambda: "s_work" not in tools(f"{node.url}/mcp"))
        decide(node, *waiting(node))

        assert (reason_of(held.result()), runs.lines()) == ("denied", [])


@pytest.mark.parametrize("order", [("strict", "lax"), ("lax", "strict")], ids="-then-".join)
def test_no_worker_asks_for_roots_while_one_forbids_it(cluster, tmp_path_factory, order):
    configured, others = (tmp_path_factory.mktemp(it).resolve() for it in ["configured", "others"])
    lax = {"command": "mcp-server-filesystem", "args": [str(configured)], "isolation": "principal"}
    files = {"lax": lax, "strict": lax | {"questions": []}}
    names = [f"user{n}" for n in range(6)]
    cluster.redis()
    cluster.configure({"auth": {"keys": keys(**dict.fromkeys(names, {}))}})
    gateway = cluster.node("gateway")
    for count, name in enumerate(order, 1):
        start_worker(cluster, name, {"files": files[name]})
        cluster.await_servers(gateway, ["files"], count)
    wait_for("a warning", lambda: "`questions`" in str(server_status(gateway, "files").get("warnings")))
    url = f"{gateway.url}/servers/files/mcp"
    assert tools(url, key(names[0]))

    for name, era in zip(names, [*ERAS] * 3, strict=True):
        with Rooted(url, name, others, era) as caller:
            assert caller.served() == [str(configured)]
        assert METHODS["roots"] not in caller.transcript()


def test_check_quotes_the_last_words_of_a_child_that_does_not_start(cluster):
    cluster.configure(
        {"servers": {"files": {"command": "mcp-server-filesystem", "args": ["no-such-folder"]}}}
    )

    done = run_mcpq("check", "--connect", "--config", str(cluster.config))

    assert "its last words: Error: None of the specified directories" in done.stdout + done.stderr
