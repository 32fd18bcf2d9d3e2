"""Each layout with TLS and the documented ACL user, and what happens when either refuses."""

import pytest

from harness import http, rpc, wait_for
from harness.cluster import MCPQ
from tests.redis.servers import PASSWORD, SENTINEL_PASSWORD, Authority
from tests.redis.service import Service, answer, call, endpoint, send, text

WRONG = "wrong-secret-55d0"


@pytest.mark.parametrize("layout", ["standalone", "sentinel", "sharded"])
def test_two_gateways_work_as_one(store, authority, layout):
    getattr(store.secured(authority, client_certificates=layout == "sentinel"), layout)()
    service = Service(store)

    for index, gateway in enumerate(service.gateways):
        assert text(answer(call(gateway, "sleep", ms=0, tag=f"plain-{index}"))) == f"plain-{index}"
    service.check_session("only")
    service.check_rate_limit()


def test_a_session_that_has_just_ended_is_unknown_everywhere(store):
    service = Service(store.standalone())
    one, other = service.gateways
    params = {"name": "echo", "arguments": {"text": "late"}}

    # The notice of its end races the call.
    for _ in range(300):
        session = service.open_session()
        http(endpoint(other), headers=session, method="DELETE")
        assert send(one, session, id=1, method="tools/call", params=params).status == 404


def test_the_url_selects_the_database(store):
    node = store.standalone().nodes[0]
    store.cluster.redis_url = f"{store.url()}/3"
    service = Service(store)

    assert text(answer(call(service.gateways[0], "sleep", ms=0, tag="third"))) == "third"
    assert [line.split(":")[0] for line in node("INFO", "keyspace").split()[2:]] == ["db3"]


def assert_not_ready(cluster, settings, cause):
    cluster.configure({"redis": settings, "servers": {"probe": cluster.stdio_server("probe")}})
    addresses = {"MCPQ_LISTEN": "127.0.0.1:0", "MCPQ_ADMIN_LISTEN": "127.0.0.1:0"}
    for role in ["gateway", "worker"]:
        process = cluster.spawn(role, [MCPQ, role, "--config", cluster.config], addresses)
        admin = process.expect(r"Admin: (\S+)\n")[1]
        process.expect(rf"(?i)Redis is unavailable.*({cause})")
        wait_for("the admin listener", lambda admin=admin: http(f"{admin}/healthz").status == 200)
        replies = [http(f"{admin}/readyz")]
        if role == "gateway":
            url = process.expect(r"MCP endpoint: (\S+)/mcp")[1]
            replies += [http(f"{url}/readyz"), rpc(f"{url}/mcp", "tools/list")]
            assert replies[1].status == 503
        assert replies[0].status == 503
        shown = process.output() + "".join(reply.text for reply in replies)
        assert not [secret for secret in (PASSWORD, SENTINEL_PASSWORD, WRONG) if secret in shown]
        process.kill()


def test_a_wrong_password_means_not_ready(cluster, store, authority):
    settings = store.secured(authority).sentinel().settings()

    assert_not_ready(cluster, {**settings, "url": store.url(WRONG)}, "authentication|WRONGPASS")
    assert_not_ready(cluster, {**settings, "sentinel_password": WRONG}, "authentication|WRONGPASS")


def test_an_untrusted_server_means_not_ready(cluster, store, authority, tmp_path_factory):
    settings = store.secured(authority).standalone().settings()
    stranger = Authority(tmp_path_factory.mktemp("stranger"))

    assert_not_ready(cluster, {**settings, "ca_file": str(stranger.ca)}, "certificate")
    assert_not_ready(cluster, {"url": store.url()}, "certificate")
