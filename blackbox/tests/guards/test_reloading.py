"""A reload that would take away every server, or `auth`, by accident is a fault."""

import json
import signal

import pytest

from harness import rpc, wait_for
from tests.access.support import await_servers, key, keys, run, tools
from tests.guards.guard_support import replace, status

SERVERS = {"s": {"tools": {"work": {"description": "Does nothing.", "command": ["true"]}}}}
GUARDED = {"servers": SERVERS, "auth": {"keys": keys(ann={})}}
RELOADED, REFUSED = "the configuration was reloaded", "previous settings stay in force"
EMPTY = ["", " \n\t\n", "# servers:\n#   s: {}\n", "---\n", "\ufeff", "null\n", "servers:\n"]


def reload(node, path, content):
    """Says whether the process took the new file."""
    before = len(node.process.output())
    replace(path, content)
    node.process.popen.send_signal(signal.SIGHUP)

    def verdicts():
        return [it for it in (RELOADED, REFUSED) if it in node.process.output()[before:]]

    return wait_for("a verdict on the file", verdicts) == [RELOADED]


def start(cluster, config):
    cluster.config = cluster.folder / "mcpq.yaml"
    return run(cluster, config)


@pytest.mark.parametrize("content", EMPTY, ids=ascii)
def test_a_file_that_has_become_empty_leaves_the_servers_in_place(cluster, content):
    node = start(cluster, {"servers": SERVERS})

    assert not reload(node, cluster.config, content)
    assert tools(f"{node.url}/mcp") == {"s_work"}


def test_status_names_the_empty_file_until_it_is_whole_again(cluster):
    node = start(cluster, GUARDED)

    assert not reload(node, cluster.config, "")
    assert rpc(f"{node.url}/mcp", "tools/list").status == 401
    wait_for("the cause in status", lambda: "mcpq.yaml is empty" in json.dumps(status(node)))

    replace(cluster.config, GUARDED)
    wait_for("the cause to go", lambda: "not reloaded" not in json.dumps(status(node)))
    assert tools(f"{node.url}/mcp", key("ann")) == {"s_work"}


def test_one_empty_file_among_several_is_a_fault(cluster):
    more = cluster.folder / "more.yaml"
    replace(more, {"servers": {"t": SERVERS["s"]}})
    cluster.configure({"servers": SERVERS})
    node = cluster.node("run", "--config", str(more))
    await_servers(node, {"servers": ["s", "t"]})

    assert not reload(node, more, "")
    assert tools(f"{node.url}/mcp") == {"s_work", "t_work"}


def test_a_worker_and_a_gateway_each_keep_their_settings_when_the_file_is_empty(cluster):
    cluster.configure(GUARDED)
    cluster.redis()
    worker, gateway = cluster.node("worker"), cluster.node("gateway")
    cluster.await_servers(gateway, ["s"])

    replace(cluster.config, "")

    for node in [worker, gateway]:
        assert node.process.expect(f"{RELOADED}|{REFUSED}")[0] == REFUSED
    assert rpc(f"{gateway.url}/mcp", "tools/list").status == 401
    assert "result" in rpc(f"{gateway.url}/mcp", "tools/call", {"name": "s_work"}, key("ann")).json()


@pytest.mark.parametrize("rest", [{}, {"auth": None}, {"auth": {}}, {"auth": {"keys": []}}], ids=json.dumps)
def test_no_reload_opens_a_guarded_listener_on_loopback(cluster, rest):
    node = start(cluster, GUARDED)

    reload(node, cluster.config, {"servers": SERVERS, **rest})

    assert rpc(f"{node.url}/mcp", "tools/list").status == 401


def test_auth_that_a_reload_added_cannot_be_removed_by_the_next(cluster):
    node = start(cluster, {"servers": SERVERS})
    assert reload(node, cluster.config, GUARDED)

    replace(cluster.config, {"servers": SERVERS})

    node.process.expect(f"(?s)--allow-anonymous.*{REFUSED}")
    assert rpc(f"{node.url}/mcp", "tools/list").status == 401
    assert tools(f"{node.url}/mcp", key("ann")) == {"s_work"}


def test_allow_anonymous_lets_a_reload_remove_auth(cluster):
    cluster.configure(GUARDED)
    node = cluster.node("run", "--allow-anonymous")

    assert reload(node, cluster.config, {"servers": SERVERS})
    wait_for("the listener to open", lambda: rpc(f"{node.url}/mcp", "tools/list").status == 200)


def test_an_empty_mapping_of_servers_removes_them_all(cluster):
    node = start(cluster, {"servers": SERVERS})

    assert reload(node, cluster.config, "servers: {}\n")
    wait_for("the server to go", lambda: "s_work" not in tools(f"{node.url}/mcp"))
