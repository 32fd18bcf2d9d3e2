"""What an isolated instance changes or says reaches its caller, on any gateway, and nobody else."""

import itertools
import json
import queue
from contextlib import ExitStack

import pytest

from harness import http, wait_for
from tests.access.support import key, keys
from tests.upstream.instance_support import Session, Stateless, deploy
from tests.upstream.listing_mock import TOOLS, Announcing, Lister, items
from tests.upstream.state_support import PATIENCE, at, listen, reason, state_server

KINDS = ["tools", "prompts", "resources"]
LOG = "notifications/message"
NAMES = [f"user{n}" for n in range(200)]
OWNERS = {
    "session": ("browser", Session),
    "principal": ("personal", Session),
    "stateless-principal": ("personal", Stateless),
    "principal-without-a-session": ("browser", Stateless),
    "stateless-server": ("modern", Stateless),
    "session-of-stateless-server": ("modern", Session),
}
unused_names = iter(NAMES)


def changed(kind):
    return f"notifications/{kind}/list_changed"


class PerAccount(Announcing):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        notices = queue.Queue()
        notices.account = self.headers.get("X-Account")
        self.server.streams.append(notices)
        for notice in iter(notices.get, None):
            self.wfile.write(f"data: {json.dumps(notice)}\n\n".encode())


class Accounts(Lister):
    """Has further tools for each value of `X-Account`, and announces them on that account's streams."""

    def __init__(self):
        super().__init__()
        self.RequestHandlerClass = PerAccount
        self.added, self.sessions = {}, itertools.count()
        self.config |= {"era": "handshake", "forward_headers": ["X-Account"]}

    def answer(self, request):
        body = json.loads(request.body or "{}")
        status, reply, headers = super().answer(request)
        if body.get("method") == TOOLS:
            reply["result"]["tools"] += items(TOOLS, *self.added.get(request.headers.get("X-Account"), []))
        opened = {"Mcp-Session-Id": str(next(self.sessions))} if body.get("method") == "initialize" else {}
        return status, reply, headers | opened

    def call(self, name, arguments):
        return {"content": [{"type": "text", "text": name}]}

    def tell(self, account, kind):
        streams = wait_for("mcpq to listen", lambda: [it for it in self.streams if it.account == account])
        for notices in streams:
            notices.put({"jsonrpc": "2.0", "method": changed(kind)})


@pytest.fixture(scope="module")
def accounts():
    with Accounts() as server:
        yield server


@pytest.fixture(scope="module")
def gateways(shared, accounts):
    def server(name, isolation, era, **settings):
        return {name: state_server("--scheme", name, isolation=isolation, era=era, **settings)}

    servers = {
        **server("browser", "session", "handshake", max_instances=100),
        **server("personal", "principal", "handshake", max_instances=100),
        **server("modern", "principal", "stateless", max_instances=100),
        **server("brief", "session", "handshake", idle_timeout="2s"),
        **server("picky", "session", "handshake", exclude=["hidden*"]),
        "accounts": accounts.config,
    }
    accesses = {name: {} for name in NAMES} | {"denied": {"deny": {"tools": ["*_secret"]}}}
    toolsets = {"browser": {"tools": ["browser_*"]}, "found": {"tools": ["browser_*"], "search": True}}
    config = {"servers": servers, "toolsets": toolsets, "auth": {"keys": keys(**accesses)}}
    gateways, _ = deploy(shared, config, workers=2)
    for gateway in gateways:
        client = Stateless(f"{gateway.url}/mcp", headers=key("denied"))
        wait_for("every prompt", lambda it=client: len(names(it, "prompts")) == len(servers))
        wait_for("every resource", lambda it=client: len(names(it, "resources")) == len(servers))
    return gateways


@pytest.fixture
def connect(gateways):
    """Gives a client of a principal that has no instance yet, unless `headers` name one."""
    with ExitStack() as sessions:

        def connect(era=Session, path="", headers=None):
            client = era(f"{gateways[0].url}{path}/mcp", headers=key(next(unused_names)) | (headers or {}))
            return sessions.enter_context(client) if era is Session else client

        yield connect


@pytest.fixture(params=OWNERS)
def callers(request, connect):
    """A server, a caller with an instance of its own, and the nearest caller that has another."""
    server, era = OWNERS[request.param]
    owner = connect(era)
    return server, owner, connect(era, headers=credential(owner) if request.param == "session" else None)


def credential(client):
    return {"X-API-Key": client.headers["X-API-Key"]}


def names(client, kind="tools"):
    return [it["name"] for it in client.ask(f"{kind}/list")[kind]]


def has(client, kind, name):
    return any(it.endswith(name) for it in names(client, kind))


def await_change(stream, client, kind, name, is_listed=True):
    stream.expect(changed(kind))
    assert wait_for("the new list", lambda: has(client, kind, name) == is_listed, PATIENCE)


def test_each_list_changes_for_its_caller_on_any_gateway_and_for_nobody_else(gateways, callers):
    server, owner, other = callers
    other.call(f"{server}_pid")
    for kind in KINDS:
        owner.call(f"{server}_add", kind=kind, name="added")
        assert [has(at(it, owner), kind, "added") for it in gateways] == [True, True]
        assert [has(at(it, other), kind, "added") for it in gateways] == [False, False]


def test_only_its_callers_stream_is_told_of_a_change_outside_any_call(gateways, callers, tmp_path):
    server, owner, other = callers
    with listen(at(gateways[1], owner)) as told, listen(at(gateways[1], other)) as untold:
        owner.call(f"{server}_add", name="added", gate=str(tmp_path / "gate"))
        (tmp_path / "gate").touch()
        told.expect(changed("tools"))
        assert has(owner, "tools", "added")
        other.call(f"{server}_add", kind="prompts", name="marker")
        untold.expect(changed("prompts"))
        assert untold.of(changed("tools")) == []


def test_a_tool_that_a_call_adds_can_be_called_at_once_by_its_caller_alone(gateways, callers):
    server, owner, other = callers
    for n in range(4):
        owner.call(f"{server}_add", name=f"added{n}")
        assert at(gateways[n % 2], owner).call(f"{server}_added{n}") == f"added{n}"
    error = other.send("tools/call", {"name": f"{server}_added0"})["error"]
    assert error["message"] == f"Unknown tool: {server}_added0"


def test_an_added_prompt_and_resource_can_be_used_at_once(gateways, callers):
    server, owner, _ = callers
    elsewhere = at(gateways[1], owner)
    owner.call(f"{server}_add", kind="prompts", name="added")
    assert elsewhere.ask("prompts/get", name=f"{server}_added")["messages"][0]["content"]["text"] == "added"
    owner.call(f"{server}_add", kind="resources", name="added")
    [contents] = elsewhere.ask("resources/read", uri=f"{server}://added")["contents"]
    assert contents["text"] == owner.call(f"{server}_pid")


def test_a_removed_tool_is_gone_for_its_caller_alone(callers):
    server, owner, other = callers
    owner.call(f"{server}_remove", name="count")
    assert f"{server}_count" not in names(owner)
    assert other.call(f"{server}_count") == "1"


def test_a_principals_change_is_seen_in_both_eras_and_on_every_route(gateways, connect):
    owner = connect()
    same = [connect(era, "/servers/personal", credential(owner)) for era in (Session, Stateless)]
    with listen(same[0]) as old, listen(at(gateways[1], same[1])) as new:
        owner.call("personal_add", name="added")
        await_change(old, same[0], "tools", "added")
        await_change(new, same[1], "tools", "added")
    base, headers = gateways[1].url, credential(owner)
    assert "personal_added" in http(f"{base}/mcp/tools/list", None, headers).text
    assert "personal_added" in http(f"{base}/anthropic/tools", None, headers).text
    assert http(f"{base}/tools/personal_added/call", {"arguments": {}}, headers).status == 200


def test_the_changes_of_two_instances_are_merged(connect):
    owner = connect()
    for server in ("browser", "personal"):
        owner.call(f"{server}_add", name="added")
    assert [it for it in names(owner) if "added" in it] == ["browser_added", "personal_added"]


def test_an_added_tool_is_in_a_toolset_and_is_found_by_search(connect):
    owner = connect(path="/toolsets/browser")
    owner.call("browser_add", name="added")
    assert "browser_added" in names(owner)
    seeker = connect(path="/toolsets/found")
    seeker.ask(
        "tools/call", name="call_tool", arguments={"name": "browser_add", "arguments": {"name": "zebra"}}
    )
    assert "browser_zebra" in seeker.call("search_tools", query="zebra")


def test_policy_and_exclude_hold_for_added_tools(connect):
    owner = connect(headers=key("denied"))
    for name in ("secret", "hidden", "open"):
        owner.call("picky_add", name=name)
    assert {"picky_secret", "picky_hidden", "picky_open"} & set(names(owner)) == {"picky_open"}
    for name in ("picky_secret", "picky_hidden"):
        assert "error" in owner.send("tools/call", {"name": name})


@pytest.mark.parametrize("server", ["browser", "personal"])
def test_a_change_while_the_stream_was_closed_is_announced_when_it_opens(gateways, connect, server):
    owner = connect()
    with listen(owner):
        assert not has(owner, "tools", "added")
    owner.call(f"{server}_add", name="added")
    with listen(at(gateways[1], owner)) as stream:
        await_change(stream, owner, "tools", "added")


def test_the_change_ends_when_the_instance_crashes(gateways, callers, tmp_path):
    server, owner, _ = callers
    owner.call(f"{server}_add", name="added")
    assert has(owner, "tools", "added")
    owner.call(f"{server}_crash", gate=str(tmp_path / "gate"))
    with listen(at(gateways[1], owner)) as stream:
        (tmp_path / "gate").touch()
        await_change(stream, owner, "tools", "added", is_listed=False)
    assert reason(owner.send("tools/call", {"name": f"{server}_count"})) == "state_lost"
    assert owner.call(f"{server}_count") == "1"
    assert not has(owner, "tools", "added")


@pytest.mark.parametrize("end", ["terminate", "kill"])
def test_the_change_ends_with_the_instances_worker(cluster, end):
    servers = {"browser": state_server(isolation="session", era="handshake")}
    gateways, [worker] = deploy(cluster, {"servers": servers})
    with Session(f"{gateways[0].url}/mcp") as owner:
        owner.call("browser_add", name="added")
        cluster.node("worker")
        cluster.await_servers(gateways[0], ["browser"], 2)
        assert has(owner, "tools", "added")
        with listen(at(gateways[1], owner)) as stream:
            getattr(worker.process, end)()
            assert reason(owner.send("tools/call", {"name": "browser_count"})) == "state_lost"
            await_change(stream, owner, "tools", "added", is_listed=False)
        assert owner.call("browser_count") == "1"


def test_the_change_ends_when_the_instance_goes_idle(connect):
    owner = connect()
    with listen(owner) as stream:
        owner.call("brief_add", name="added")
        # Asking for the list would keep the instance.
        stream.expect(changed("tools"), 2)
    assert not has(owner, "tools", "added")


@pytest.mark.parametrize("era", [Session, Stateless])
def test_a_change_under_a_forwarded_credential_reaches_its_holders_alone(gateways, connect, accounts, era):
    mine, theirs = f"mine-{era.__name__}", f"theirs-{era.__name__}"
    owner, colleague, other = (connect(era, headers={"X-Account": it}) for it in (mine, mine, theirs))
    colleague = at(gateways[1], colleague)
    for client in (owner, colleague, other):
        assert not has(client, "tools", "added")
        client.call("accounts_first")
    with listen(owner) as first, listen(colleague) as second, listen(other) as untold:
        accounts.added[mine] = ["added"]
        accounts.tell(mine, "tools")
        for stream, client in [(first, owner), (second, colleague)]:
            stream.expect(changed("tools"))
            assert client.call("accounts_added") == "added"
            assert has(client, "tools", "added")
        accounts.tell(theirs, "prompts")
        untold.expect(changed("prompts"))
        assert untold.of(changed("tools")) == []
    assert not has(other, "tools", "added")


def log_later(session, gate, level, data):
    session.call("browser_notify", method=LOG, params={"level": level, "data": data}, gate=str(gate))


def test_a_log_line_outside_any_call_reaches_its_session_alone(gateways, connect, tmp_path):
    owner = connect()
    other = connect(headers=credential(owner))
    with listen(at(gateways[1], owner)) as mine, listen(at(gateways[1], other)) as theirs:
        for session, stream, name in [(owner, mine, "mine"), (other, theirs, "theirs")]:
            session.ask("logging/setLevel", level="info")
            log_later(session, tmp_path / name, "error", name)
            (tmp_path / name).touch()
            stream.expect(LOG)
        assert [[it["data"] for it in stream.of(LOG)] for stream in (mine, theirs)] == [["mine"], ["theirs"]]


def test_a_log_line_outside_any_call_heeds_a_level_that_is_set_on_another_gateway(
    gateways, connect, tmp_path
):
    owner = connect()
    owner.ask("logging/setLevel", level="debug")
    with listen(at(gateways[1], owner)) as stream:
        owner.ask("logging/setLevel", level="error")
        for level in ("info", "error"):
            log_later(owner, tmp_path / level, level, level)
        (tmp_path / "info").touch()
        (tmp_path / "error").touch()
        stream.expect(LOG)
        owner.call("browser_add", name="marker")
        stream.expect(changed("tools"))
        assert [it["data"] for it in stream.of(LOG)] == ["error"]
