"""Sessions, their streams and their questions outlast a change of build."""

import json

from harness import http, wait_for
from tests.releases.support import CAN_BE_ASKED, Session, messages, progress
from tests.tasks.support import accept, bearer, text


def test_a_session_keeps_its_owner_its_log_level_and_its_subscriptions(move, tag):
    move.begin()
    session, ended = Session.open(move.url), Session.open(move.url)
    session.ask(move.url, "logging/setLevel", level="warning")
    session.ask(move.url, "resources/subscribe", uri="probe://note")
    assert http(move.url, headers=ended.headers, method="DELETE").status in (200, 204)

    move.replace_all()

    with session.call(move.url, "log", tag=tag) as stream:
        *lines, answer = messages(stream)
    assert [line["params"]["level"] for line in lines] == ["warning", "error"]
    assert text(answer["result"]) == "done"
    with session.listen(move.url) as stream:
        wait_for("the new worker to subscribe", lambda: subscribed_since_the_last_handshake(move))
        session.ask(move.url, "tools/call", name="touch", arguments={"uri": "probe://note"})
        assert json.loads(stream.until("resources/updated")["data"])["params"]["uri"] == "probe://note"
    for refused in [ended, Session(session.headers | bearer("bob"))]:
        assert refused.send(move.url, "tools/call", name="count").status == 404


def subscribed_since_the_last_handshake(move):
    return '"subscribe"' in move.ledger.read_text().rpartition('"initialize"')[2]


def test_a_stream_resumes_where_it_was_cut(move, tag, gate):
    move.begin()
    session = Session.open(move.url)
    with session.call(move.url, "gate", file=str(gate), tag=tag) as stream:
        last = stream.until("notifications/progress")
        move.replace_gateway()

    with session.resume(move.url, last) as stream:
        gate.touch()
        *events, answer = messages(stream)
    assert (progress(events), answer["id"], text(answer["result"])) == ([2, 3], tag, tag)
    assert move.runs(tag) == 1


def test_a_question_in_a_session_is_answered_through_the_other_build(move, tag):
    move.begin()
    session = Session.open(move.url)
    with session.call(move.url, "ask", kind="elicitation", tag=tag) as stream:
        asked = stream.until("elicitation/create")
        move.replace_gateway()

    session.tell(move.url, id=json.loads(asked["data"])["id"], result=accept(answer="yes"))
    with session.resume(move.url, asked) as stream:
        [answer] = messages(stream)
    assert json.loads(text(answer["result"])) == [accept(answer="yes")]
    assert move.runs(tag) == 1


def test_a_parked_question_is_answered_through_the_other_build(move, tag):
    move.begin()
    params = {"name": "ask", "arguments": {"kind": "elicitation", "tag": tag}}
    asked = move.caller(capabilities=CAN_BE_ASKED).ask("tools/call", **params)
    [key] = asked["inputRequests"]

    move.replace_gateway()

    retry = {"requestState": asked["requestState"], "inputResponses": {key: accept(answer="yes")}}
    result = move.caller(capabilities=CAN_BE_ASKED).ask("tools/call", **params, **retry)
    assert json.loads(text(result)) == [accept(answer="yes")]
    assert move.runs(tag) == 1
