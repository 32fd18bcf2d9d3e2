"""Every client revision with every kind of server, on the official SDKs at both ends."""

import json
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from clients import ClientError, TypeScriptClient
from harness import wait_for

STATELESS = "2026-07-28"
REVISIONS = ["2024-11-05", "2025-03-26", "2025-06-18", "2025-11-25", STATELESS]
# The stateless era has no HTTP+SSE.
SERVERS = ["handshake-stdio", "handshake-http", "handshake-sse", "stateless-stdio", "stateless-http"]
METHODS = {"sampling": "sampling/createMessage", "roots": "roots/list", "elicitation": "elicitation/create"}
UPDATED = "notifications/resources/updated"


@pytest.fixture(params=SERVERS)
def server(request):
    return request.param


@pytest.fixture(params=REVISIONS)
def revision(request):
    return request.param


@pytest.fixture(scope="module")
def ledger(fleet):
    path = fleet.folder / "ledger.jsonl"
    path.touch()
    return path


@pytest.fixture(scope="module")
def servers(fleet, ledger):
    def start(era, transport):
        program = (f"sdk-{era}", "--ledger", str(ledger))
        if transport == "stdio":
            return fleet.stdio_server(*program)
        return fleet.http_server(*program, transport=transport)

    return {name: start(*name.split("-")) for name in SERVERS}


@pytest.fixture
def tag():
    """Tells this test's calls from all others."""
    return f"t{uuid.uuid4().hex}"


@pytest.fixture
def seen(ledger, tag):
    """What the servers have recorded of this test's calls."""

    def seen():
        lines = ledger.read_text().split("\n")[:-1]
        return [entry["event"] for entry in map(json.loads, lines) if entry["tag"] == tag]

    return seen


@pytest.fixture
def abilities(revision):
    return ["sampling", "roots", *(["elicitation"] if revision >= "2025-06-18" else [])]


@pytest.fixture
def connect(base, driver, server, revision):
    def connect(abilities):
        url = f"{base}/servers/{server}/{'sse' if revision == '2024-11-05' else 'mcp'}"
        client = TypeScriptClient(driver, "client", url, abilities, revision)
        assert client.revision == revision
        if revision != STATELESS:
            stream = {"method": "GET", "resumes": False, "status": 200}
            wait_for("the session's stream", lambda: stream in client.send("exchanges"))
        return client

    return connect


@pytest.fixture
def client(connect, abilities):
    with connect(abilities) as client:
        yield client


@pytest.fixture
def background():
    pool = ThreadPoolExecutor()
    yield pool.submit
    pool.shutdown(wait=False)


def text(result):
    [block] = result["content"]
    return block["text"]


def answer(kind, tag):
    """What the driver says to a question."""
    return {
        "sampling": {
            "role": "assistant",
            "model": "parrot",
            "content": {"type": "text", "text": f"sampled {tag}"},
        },
        "roots": {"roots": [{"uri": "file:///project", "name": "project"}]},
        "elicitation": {"action": "accept", "content": {"answer": f"elicited {tag}"}},
    }[kind]


def test_a_call_runs_once_and_returns(client, tag, seen):
    assert "echo" in [tool["name"] for tool in client.tools()]
    assert text(client.call("echo", {"tag": tag})) == f"echo {tag}"
    assert seen() == ["start"]


def test_progress_carries_the_callers_token(client, tag):
    assert text(client.call("count", {"tag": tag}, progress_token=tag)) == f"count {tag}"
    expected = [{"progressToken": tag, "progress": step, "total": 3} for step in (1, 2, 3)]
    assert client.heard("notifications/progress") == expected


def test_questions_are_answered_over_several_rounds(client, server, abilities, tag, seen):
    # One question at a time, then all at once.
    rounds = [*([kind] for kind in abilities), abilities]
    answers = json.loads(text(client.call("interview", {"tag": tag, "rounds": rounds})))
    assert answers == [[answer(kind, tag) for kind in kinds] for kinds in rounds]
    assert [len(client.heard(METHODS[kind])) for kind in abilities] == [2] * len(abilities)
    retries = len(rounds) if server.startswith("stateless") else 0
    assert seen() == ["start"] + ["retry"] * retries


def test_a_client_is_not_asked_what_it_did_not_declare(connect, tag, seen):
    with connect(["roots"]) as client, pytest.raises(ClientError, match="sampling"):
        client.call("interview", {"tag": tag, "rounds": [["sampling"]]})
    assert seen() == ["start"]


def test_an_update_reaches_its_subscriber_alone(client, connect, revision, tag):
    def subscribe(client, uri):
        if revision == STATELESS:
            wanted = {"resourceSubscriptions": [uri]}
            assert client.send("listen", filter=wanted) == wanted
        else:
            client.send("invoke", name="subscribeResource", params={"uri": uri})

    def updates(client, tag):
        # The answer to a subscription vouches for one worker. The other follows at once, but unannounced.
        def touched():
            client.call("touch", {"tag": tag})
            return client.heard(UPDATED)

        return {update["uri"] for update in wait_for("an update", touched)}

    with connect([]) as other:
        subscribe(client, f"note://{tag}")
        subscribe(other, f"note://other{tag}")
        assert updates(client, tag) == {f"note://{tag}"}
        assert updates(other, f"other{tag}") == {f"note://other{tag}"}


def test_a_changed_list_is_announced(client, revision, tag):
    if revision == STATELESS:
        assert client.send("listen", filter={"toolsListChanged": True}) == {"toolsListChanged": True}
    assert tag not in [tool["name"] for tool in client.tools()]
    client.call("grow", {"tag": tag})
    wait_for("the notification", lambda: client.heard("notifications/tools/list_changed"))
    assert tag in [tool["name"] for tool in client.tools()]


# Last, because for two seconds after a cancellation a shared server's questions are refused.
def test_a_cancellation_reaches_the_server(client, tag, seen, background):
    call = background(client.call, "hang", {"tag": tag})
    wait_for("the tool to start", seen)
    client.send("cancel")
    with pytest.raises(ClientError, match="abort"):
        call.result(30)
    wait_for("the cancellation", lambda: "cancelled" in seen())
    assert seen() == ["start", "cancelled"]
    assert text(client.call("echo", {"tag": "after"})) == "echo after"


@pytest.mark.parametrize(("server", "revision"), [("stateless-http", "2025-11-25")])
def test_a_cancelled_stream_cannot_be_resumed_for_ever(client, tag, seen, background):
    def statuses(method):
        exchanges = client.send("exchanges")
        return [
            it["status"] for it in exchanges if (it["method"], it["resumes"]) == (method, method == "GET")
        ]

    posts = len(statuses("POST"))
    background(client.call, "hang", {"tag": tag})
    wait_for("the call's stream", lambda: len(statuses("POST")) > posts and seen())
    client.send("cancel")
    # The SDK resumes any stream that ended without a response, until it is refused.
    wait_for("a refusal", lambda: any(status != 200 for status in statuses("GET")), 10)
    assert statuses("GET").count(200) <= 1
