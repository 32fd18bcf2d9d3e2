"""What is refused or warned of before anyone has configured it."""

import socket

import pytest

from harness import http, rpc
from tests.access.support import JWT, bearer, keys, mcpq, message, run


@pytest.fixture(scope="module")
def node(shared):
    return run(shared, {})


@pytest.mark.parametrize("role", ["run", "gateway"])
def test_it_will_not_start_beyond_loopback_without_auth(cluster, role):
    # The port is taken, so nothing would listen beyond loopback even if the check failed.
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = mcpq(role, "--config", cluster.config, "--listen", f"0.0.0.0:{taken.getsockname()[1]}")
    assert done.returncode == 2
    assert "--allow-anonymous" in done.stderr


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.test"},
        {"Origin": "null"},
        {"Origin": "http://localhost:1"},
        {"Origin": "https://other.test", "Content-Type": "text/plain"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "rebound.test"},
        {"Host": "localhost.rebound.test"},
        {"Host": "127.0.0.1.rebound.test"},
        {"Host": "rebound.test", "Origin": "http://rebound.test", "Sec-Fetch-Site": "same-origin"},
    ],
    ids=str,
)
def test_a_page_from_elsewhere_cannot_use_the_admin_api(node, headers):
    for path, body, method in [
        ("status", None, "GET"),
        ("mcp", message("ping"), "POST"),
        ("mcp", None, "OPTIONS"),
    ]:
        reply = http(f"{node.admin}/api/{path}", body, headers, method)
        assert reply.status == 403
        assert "Access-Control-Allow-Origin" not in reply.headers


def test_a_local_program_and_the_console_can(node):
    for headers in [{}, {"Host": "localhost:1"}, {"Origin": node.admin, "Sec-Fetch-Site": "same-origin"}]:
        assert http(f"{node.admin}/api/mcp", message("ping"), headers).status == 200


def test_with_a_token_the_admin_api_goes_by_any_name(cluster):
    node = run(cluster, {}, {"MCPQ_ADMIN_TOKEN": "operator"})
    assert http(f"{node.admin}/api/status", None, {"Host": "admin.test"} | bearer("operator")).status == 200
    assert http(f"{node.admin}/api/status").status == 401


def test_the_main_listener_serves_nothing_of_the_admin_listener(node):
    assert [http(node.url + path).status for path in ["/api/status", "/metrics"]] == [404, 404]


@pytest.mark.parametrize("headers", [{"Origin": "https://other.test"}, {"Host": "rebound.test"}], ids=str)
def test_a_page_from_elsewhere_cannot_use_the_gateway(node, headers):
    assert rpc(f"{node.url}/mcp", "ping", None, headers).status == 403
    assert http(f"{node.url}/mcp/tools/list", None, headers).status == 403


@pytest.mark.parametrize(
    ("auth", "isolation", "warns"),
    [
        ({"keys": keys(ann={}, bob={})}, "shared", True),
        ({"jwt": JWT}, "shared", True),
        ({"keys": keys(ann={}, bob={})}, "principal", False),
        ({"keys": [{"name": "ann", "key": "old"}, {"name": "ann", "key": "new"}]}, "shared", False),
    ],
)
def test_check_warns_where_principals_share_a_child(cluster, auth, isolation, warns):
    server = cluster.stdio_server("probe") | {"isolation": isolation}
    cluster.configure({"servers": {"probe": server}, "auth": auth})
    done = mcpq("check", "--config", cluster.config)
    assert done.returncode == 0
    assert ("share the child process of probe" in done.stderr) == warns


@pytest.mark.parametrize(
    "auth",
    [
        None,
        {},
        {"keys": []},
        {"keys": keys(ci={"key": ""})},
        {"keys": keys(ci={"key": "${NOT_SET_ANYWHERE}"})},
        {"keys": keys(ci={"tools": None})},
        {"keys": keys(ci={"tool": ["a"]})},
        {"keys": keys(ci={"deny": {"tool": ["a"]}})},
        {"keys": keys(ci={"deny": ["a"]})},
        {"keys": keys(ci={"toolsets": ["misspelt"]})},
        {"keys": keys(ci={"expires": "soon"})},
        {"keys": keys(ci={"name": "jwt:ann"})},
        {"keys": keys(ci={}, other={"key": "ci-key"})},
        {"jwt": JWT | {"secret": "short"}},
        {"jwt": JWT | {"audience": None}},
        {"jwt": JWT | {"rules": None}},
        {"jwt": JWT | {"rules": [{"scope": None}]}},
        {"jwt": JWT | {"rules": [{"scopes": "admin"}]}},
        {"jwt": JWT | {"rules": [{"claims": {"role": None}}]}},
        {"jwt": JWT | {"rules": [{"claims": {"role": ["a", "b"]}}]}},
        {"jwt": JWT | {"rules": [None]}},
    ],
    ids=lambda auth: str(auth)[-50:],
)
def test_a_slip_in_auth_is_a_fault_and_not_wider_access(cluster, auth):
    cluster.configure({"auth": auth})
    done = mcpq("check", "--config", cluster.config)
    assert done.returncode != 0
    assert "auth" in done.stderr.replace(str(cluster.config), "")
