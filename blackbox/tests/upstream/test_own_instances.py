"""An isolated instance stays with its caller, and knows what that caller can be asked."""

import json

import pytest

from clients import Driver, PythonClient, TypeScriptClient
from harness import Cluster, http, wait_for
from tests.access.support import key, keys
from tests.upstream.instance_support import (
    ELICITS,
    HANDSHAKE,
    STATELESS,
    Session,
    Stateless,
    deploy,
    endpoint,
    python_server,
    text,
    typescript_server,
)

PER_SESSION = {"isolation": "session"}
PER_PRINCIPAL = {"isolation": "principal"}
OLD = {"era": "handshake"}
WARNING = "neither a session nor a credential"
EVERY_QUESTION = {"elicitation": {"form": {}, "url": {}}, "sampling": {"tools": {}}, "roots": {}}


@pytest.fixture(scope="module")
def deployed(shared):
    servers = {
        "browser": typescript_server() | PER_SESSION,
        "forgetful": typescript_server() | PER_SESSION | OLD,
        "plain": typescript_server() | PER_SESSION | OLD,
        "python": python_server() | PER_SESSION | OLD,
        "bridged": typescript_server("--stateless") | PER_SESSION | {"era": "stateless"},
        "everyones": typescript_server() | PER_PRINCIPAL | OLD,
        "common": typescript_server(),
    }
    toolsets = {"with": {"tools": ["browser_*", "common_*"]}, "without": {"tools": ["common_*"]}}
    return deploy(shared, {"servers": servers, "toolsets": toolsets})


@pytest.fixture(scope="module")
def base(shared, deployed):
    return shared.haproxy(deployed[0])


@pytest.fixture(scope="module")
def driver(shared):
    return Driver(shared)


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A gateway and worker that takes keys."""
    with Cluster(tmp_path_factory.mktemp("guarded")) as cluster:
        servers = {
            "browser": typescript_server() | PER_SESSION | OLD,
            "personal": typescript_server() | PER_PRINCIPAL | OLD,
        }
        cluster.configure({"servers": servers, "auth": {"keys": keys(ann={}, bob={})}})
        node = cluster.node("run")
        cluster.await_servers(node, list(servers))
        yield node


def offered(url, headers=None):
    return Stateless(url, headers=headers).ask("server/discover")["supportedVersions"]


def warnings(node, server):
    return [line for line in node.process.output().splitlines() if WARNING in line and server in line]


def questions_declared_by(client):
    declared = json.loads(client.call("capabilities"))
    return {name: declared[name] for name in EVERY_QUESTION if name in declared}


@pytest.mark.parametrize("path", ["/servers/browser/mcp", "/mcp", "/toolsets/with/mcp"])
def test_an_anonymous_client_is_offered_only_revisions_with_sessions(base, path):
    revisions = offered(base + path)
    assert HANDSHAKE in revisions
    assert STATELESS not in revisions


@pytest.mark.parametrize("path", ["/servers/common/mcp", "/servers/everyones/mcp", "/toolsets/without/mcp"])
def test_an_endpoint_that_needs_no_session_offers_the_stateless_revision(base, path):
    assert STATELESS in offered(base + path)


@pytest.mark.parametrize(("path", "tool"), [("/servers/browser/mcp", "count"), ("/mcp", "browser_count")])
def test_official_clients_open_a_session_and_each_keep_their_own_state(base, deployed, driver, path, tool):
    with (
        TypeScriptClient(driver, "client", base + path, []) as one,
        PythonClient(base + path, "auto") as other,
    ):
        counts = [text(client.call(tool, {})) for client in (one, one, other, one, other)]
        assert counts == ["1", "2", "1", "3", "2"]
        assert (one.revision, other.revision) == (HANDSHAKE, HANDSHAKE)
    assert warnings(deployed[1][0], "browser") == []


def test_a_client_that_goes_on_without_a_session_is_served_and_warned_of_once(base, deployed):
    client, [worker] = Stateless(f"{base}/servers/forgetful/mcp"), deployed[1]
    assert warnings(worker, "forgetful") == []
    assert [client.call("count") for _ in range(2)] == ["1", "1"]
    [line] = wait_for("a warning", lambda: warnings(worker, "forgetful"), 10)
    assert "warn" in line.lower()


def test_an_anonymous_plain_http_caller_is_warned_of_too(base, deployed):
    assert http(f"{base}/tools/plain_count/call", {"arguments": {}}).status == 200
    assert wait_for("a warning", lambda: warnings(deployed[1][0], "plain"), 10)


def test_a_client_with_a_key_stays_stateless_and_keeps_its_state(guarded):
    url = endpoint(guarded, "browser")
    assert STATELESS in offered(url, key("ann"))
    ann, bob = (Stateless(url, headers=key(name)) for name in ("ann", "bob"))
    assert [client.call("count") for client in (ann, ann, bob, ann)] == ["1", "2", "1", "3"]
    assert warnings(guarded, "browser") == []


@pytest.mark.parametrize(
    ("abilities", "greeting"), [([], "Hello, stranger"), (["elicitation"], "Hello, elicited name")]
)
def test_a_tool_that_checks_for_elicitation_asks_or_falls_back(base, driver, abilities, greeting):
    with TypeScriptClient(driver, "sdk", f"{base}/servers/python/mcp", abilities) as client:
        assert text(client.call("greet", {})) == greeting


def test_a_tool_falls_back_for_a_stateless_client_without_elicitation(base):
    assert Stateless(f"{base}/servers/python/mcp").call("greet") == "Hello, stranger"


@pytest.mark.parametrize(
    "capabilities",
    [{}, {"roots": {}, "sampling": {}}, {"elicitation": {"url": {}}}, EVERY_QUESTION],
    ids=["none", "roots and sampling", "only urls", "all"],
)
@pytest.mark.parametrize("server", ["browser", "bridged"])
def test_a_sessions_instance_is_told_just_what_its_client_declared(base, server, capabilities):
    with Session(f"{base}/servers/{server}/mcp", capabilities) as session:
        assert questions_declared_by(session) == capabilities


def test_a_sessions_instance_is_told_that_its_client_announces_changes_of_roots(base):
    capabilities = {"roots": {"listChanged": True}}
    with Session(f"{base}/servers/browser/mcp", capabilities) as session:
        assert questions_declared_by(session) == capabilities


def test_each_principals_instance_is_told_what_its_client_declared(guarded):
    url = endpoint(guarded, "personal")
    assert list(questions_declared_by(Stateless(url, ELICITS, key("ann")))) == ["elicitation"]
    assert questions_declared_by(Session(url, {}, key("bob"))) == {}


@pytest.mark.parametrize("server", ["common", "everyones"])
def test_an_instance_for_many_clients_is_told_that_every_question_can_be_asked(base, server):
    with Session(f"{base}/servers/{server}/mcp") as session:
        assert questions_declared_by(session) == EVERY_QUESTION
