"""Streams, questions and parked calls belong to their principal, on whichever gateway they are named."""

import json

import pytest

from harness import http, rpc
from tests.access.support import (
    HELLO,
    JWT,
    Stream,
    bearer,
    call,
    key,
    keys,
    ledger,
    message,
    probe,
    reason_of,
    result_of,
    session,
    spread,
    stateless,
    text_of,
    token,
)

ANN, BOB = key("ann"), key("bob")
ASKABLE = {"elicitation": {}}
ASK = {"name": "probe_ask", "arguments": {"kind": "elicitation"}}


def answer(text):
    return {"action": "accept", "content": {"answer": text}}


@pytest.fixture(scope="module")
def urls(shared):
    rules = [{"scope": "all"}, {"scope": "little", "tools": ["probe_count"]}]
    config = {
        "servers": {
            "probe": probe(shared, "--era", "handshake"),
            "own": shared.stdio_server("probe") | {"isolation": "principal", "exclude": ["ask"]},
        },
        "auth": {
            "keys": keys(ann={}, bob={}, reader={"resources": ["ui://*"]}),
            "jwt": JWT | {"rules": rules},
        },
    }
    return [node.url for node in spread(shared, config)]


def test_a_session_is_good_only_at_its_endpoint(urls):
    named = ANN | session(f"{urls[0]}/mcp", ANN)
    assert rpc(f"{urls[1]}/servers/probe/mcp", "ping", None, named).status == 404
    assert rpc(f"{urls[1]}/mcp", "ping", None, named).status == 200


def test_a_session_does_not_keep_the_rights_of_the_token_that_opened_it(urls):
    named = session(f"{urls[0]}/mcp", bearer(token(scope="all")))
    reply = call(f"{urls[1]}/mcp", "probe_echo", named | bearer(token(scope="little")), text="")
    assert reason_of(reply) == "denied"


def test_an_sse_stream_does_not_lend_the_rights_of_the_token_that_opened_it(shared, urls):
    wide, narrow = bearer(token(scope="all")), bearer(token(scope="little"))
    with Stream(f"{urls[0]}/sse", wide) as stream:
        url = urls[1] + stream.until("sessionId")["data"]
        assert http(url, message("initialize", HELLO), wide).status == 202
        stream.until("serverInfo")
        params = {"name": "probe_echo", "arguments": {"text": "", "tag": "borrowed"}}
        status = http(url, message("tools/call", params), narrow).status
        assert status in (403, 404) or "denied" in stream.until("jsonrpc")["data"]
    assert "borrowed" not in ledger(shared)


def test_only_its_owner_posts_on_an_sse_stream(urls):
    with Stream(f"{urls[0]}/sse", ANN) as stream:
        url = urls[1] + stream.until("sessionId")["data"]
        assert http(url, message("initialize", HELLO) | {"id": "bob"}, BOB).status == 404
        assert http(url, message("initialize", HELLO) | {"id": "ann"}, ANN).status == 202
        assert json.loads(stream.until("serverInfo")["data"])["id"] == "ann"


def test_another_principal_can_neither_resume_nor_cancel_a_call(urls, tmp_path):
    ann, bob = (it | session(f"{urls[0]}/mcp", it) for it in (ANN, BOB))
    arguments = {"file": str(tmp_path / "go"), "tag": "private"}
    body = message(
        "tools/call", {"name": "probe_gate", "arguments": arguments, "_meta": {"progressToken": 1}}
    )
    with Stream(f"{urls[0]}/mcp", ann, body) as stream:
        last = {"Last-Event-ID": stream.until("progress")["id"]}

    assert http(f"{urls[1]}/mcp", None, bob | last).status == 410
    cancel = {"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 1}}
    assert http(f"{urls[1]}/mcp", cancel, bob).status == 202
    (tmp_path / "go").touch()
    with Stream(f"{urls[1]}/mcp", ann | last) as stream:
        assert "private" in stream.until('"result"')["data"]


def test_only_the_one_who_was_asked_can_answer(urls):
    ann, bob = (it | session(f"{urls[0]}/mcp", it, capabilities=ASKABLE) for it in (ANN, BOB))
    with Stream(f"{urls[0]}/mcp", ann, message("tools/call", ASK)) as stream:
        question = json.loads(stream.until("elicitation/create")["data"])["id"]
        for headers, text in [(bob, "from bob"), (BOB, "from bob"), (ann, "from ann")]:
            http(f"{urls[1]}/mcp", {"jsonrpc": "2.0", "id": question, "result": answer(text)}, headers)
        assert "from ann" in stream.until('"result"')["data"]


def test_a_parked_call_is_taken_up_only_by_its_owner(urls):
    def send(url, credential, more):
        body, headers = stateless("tools/call", ASK | more, ASKABLE)
        return http(f"{url}/mcp", body, headers | credential)

    parked = result_of(send(urls[0], ANN, {}))
    [question] = parked["inputRequests"]

    def retry(credential, text):
        more = {"requestState": parked["requestState"], "inputResponses": {question: answer(text)}}
        return send(urls[1], credential, more)

    assert retry({}, "from nobody").status == 401
    assert retry(BOB, "from bob").json()["error"]["code"] == -32602
    assert "from ann" in text_of(retry(ANN, "from ann"))


def test_a_subscription_is_held_to_the_policy(shared, urls):
    url = f"{urls[0]}/servers/probe/mcp"
    named = key("reader") | session(url, key("reader"))
    assert reason_of(rpc(url, "resources/subscribe", {"uri": "probe://note"}, named)) == "denied"

    wanted = {"notifications": {"resourceSubscriptions": ["probe://note", "ui://widget"]}}
    body, headers = stateless("subscriptions/listen", wanted)
    with Stream(url, headers | key("reader"), body) as stream:
        acknowledged = json.loads(stream.until("acknowledged")["data"])["params"]["notifications"]
    assert acknowledged["resourceSubscriptions"] == ["ui://widget"]
    assert "probe://note" not in (shared.folder / "ledger").read_text()


def test_each_principal_can_have_a_child_of_its_own(urls):
    counts = [text_of(call(f"{urls[n % 2]}/mcp", "own_count", it)) for n, it in enumerate([ANN, ANN, BOB])]
    assert counts == ["1", "2", "1"]
