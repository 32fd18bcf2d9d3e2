"""What a child says late reaches its owner where that is known, and otherwise nobody."""

from contextlib import ExitStack

import pytest

from tests.access.support import key, keys, mcpq
from tests.guards.owner_support import (
    COMPLETE,
    ERAS,
    METHODS,
    Caller,
    Puppet,
    answer,
    new_tag,
    page,
    question,
    until,
    words_of,
)
from tests.upstream.instance_support import deploy, endpoint

ISOLATIONS = ["session", "principal"]


@pytest.fixture(scope="module")
def puppets(shared):
    common = {name: Puppet(shared.folder) for name in ["common", "lone", "visited", "noted", "restless"]}
    return common | {name: Puppet(shared.folder, isolation=name) for name in ISOLATIONS}


@pytest.fixture(scope="module")
def gateways(shared, puppets):
    servers = {name: puppet.config for name, puppet in puppets.items()}
    return deploy(shared, {"servers": servers, "auth": {"keys": keys(ann={}, bob={})}})[0]


@pytest.fixture
def caller(gateways):
    with ExitStack() as stack:
        yield lambda name, server, *more: stack.enter_context(
            Caller(endpoint(gateways[0], server), name, key(name), *more)
        )


@pytest.mark.parametrize("era", ERAS)
@pytest.mark.parametrize("kind", ["log", "complete", "progress", "unknown"])
def test_a_late_notification_does_not_reach_the_one_who_has_a_call_running(caller, puppets, era, kind):
    ann, bob = caller("ann", "common"), caller("bob", "common", era)
    bob.listen()
    anns = ann.ended_call(puppets["common"])
    running, bobs = bob.hold(puppets["common"])

    if kind == "unknown":
        anns.send(method="notifications/custom", params={"words": "private"})
    else:
        getattr(anns, kind)("private")
    bobs.progress("his own")
    running.expect("his own")
    bobs.finish()

    assert words_of(running.response()) == "done"
    assert "private" not in bob.transcript()


@pytest.mark.parametrize("era", ERAS)
@pytest.mark.parametrize("kind", METHODS)
def test_a_late_question_is_refused_with_advice_and_not_put_to_another(caller, puppets, era, kind):
    ann, bob = caller("ann", "common"), caller("bob", "common", era)
    anns = ann.ended_call(puppets["common"])
    running, bobs = bob.hold(puppets["common"])

    response = anns.ask(question(kind, "private"))
    bobs.finish()

    assert "isolation" in response.get("error", {}).get("message", ""), response
    assert words_of(running.response()) == "done"
    assert "private" not in bob.transcript()


@pytest.mark.parametrize(("server", "kind"), [("noted", "log"), ("restless", "question")])
def test_status_names_isolation_once_a_message_had_no_owner(caller, puppets, gateways, server, kind):
    def advice():
        lines = mcpq("status", "--admin-url", gateways[1].admin).stdout.splitlines()
        return [line for line in lines if server in line and "isolation" in line]

    anns = caller("ann", server).ended_call(puppets[server])
    caller("bob", server).hold(puppets[server])
    assert advice() == []

    anns.log("private") if kind == "log" else anns.ask(question("sampling"))

    assert len(until("status to name isolation", advice)) == 1


@pytest.mark.parametrize("kind", METHODS)
def test_a_child_that_has_served_one_principal_still_logs_and_asks(caller, puppets, kind):
    caller("ann", "lone").ended_call(puppets["lone"])
    running, held = caller("ann", "lone").hold(puppets["lone"])

    held.log("her line")
    response = held.ask(question(kind))
    held.finish()

    assert response.get("result") == answer(METHODS[kind], "ann"), response
    assert words_of(running.response()) == "done"
    assert running.expect("her line")


def test_the_end_of_an_elicitation_that_was_asked_reaches_its_owner_after_the_call(caller, puppets):
    ann, bob, id = caller("ann", "visited"), caller("bob", "visited"), new_tag()
    stream = ann.listen()
    bob.listen()
    asking, anns = ann.hold(puppets["visited"])
    assert "result" in anns.ask({"method": METHODS["elicitation"], "params": page(id)})
    anns.finish()
    asking.ended()
    running, bobs = bob.hold(puppets["visited"])

    anns.complete(id)
    assert stream.expect(id)["method"] == COMPLETE
    bobs.finish()

    assert words_of(running.response()) == "done"
    assert id not in bob.transcript()


def test_the_end_of_each_required_elicitation_reaches_its_own_caller(caller, puppets, gateways):
    callers = [caller("ann", "common"), caller("bob", "common"), caller("ann", "common")]
    streams = [it.listen(endpoint(gateways[1], "common")) for it in callers]
    ids = [new_tag() for _ in callers]
    for client, id in zip(callers, ids, strict=True):
        running, held = client.hold(puppets["common"])
        held.require_visit(id)
        assert running.response()["error"]["code"] == -32042

    for id in reversed(ids):
        held.complete(id)

    for client, stream, id in zip(callers, streams, ids, strict=True):
        assert stream.expect(id)["method"] == COMPLETE
        assert [it for it in ids if it in client.transcript()] == [id]


@pytest.mark.parametrize("gateway", [0, 1], ids=["same gateway", "other gateway"])
@pytest.mark.parametrize("isolation", ISOLATIONS)
def test_a_callers_own_instance_logs_and_asks_on_their_stream_after_the_call(
    caller, puppets, gateways, isolation, gateway
):
    ann, bob = caller("ann", isolation), caller("bob", isolation)
    stream = ann.listen(endpoint(gateways[gateway], isolation))
    bob.listen()
    anns = ann.ended_call(puppets[isolation])
    running, bobs = bob.hold(puppets[isolation])

    anns.log("private line")
    assert stream.expect("private line")["params"]["level"] == "error"
    for kind, method in METHODS.items():
        response = anns.ask(question(kind, f"private {kind}"))
        assert response.get("result") == answer(method, "ann"), response
        assert stream.expect(f"private {kind}")["method"] == method
    bobs.finish()

    assert words_of(running.response()) == "done"
    assert "private" not in bob.transcript()


def test_a_principals_instance_speaks_to_the_session_that_used_it_last(caller, puppets):
    earlier, later = caller("ann", "principal"), caller("ann", "principal")
    earlier.listen()
    stream = later.listen()
    earlier.ended_call(puppets["principal"])
    held = later.ended_call(puppets["principal"])

    held.log("late line")
    assert "result" in held.ask(question("sampling", "late question"))

    assert stream.expect("late line") and stream.expect("late question")
    assert "late" not in earlier.transcript()


def test_another_principal_cannot_answer_a_question_on_a_stream(caller, puppets):
    ann, bob = caller("ann", "session"), caller("bob", "session")
    held = ann.ended_call(puppets["session"])
    stream = ann.listen()
    stream.react = lambda it: (bob.react(it), ann.react(it))

    assert held.ask(question("sampling")).get("result") == answer(METHODS["sampling"], "ann")


@pytest.mark.parametrize("isolation", ISOLATIONS)
def test_a_late_question_is_refused_if_its_owner_cannot_be_asked(caller, puppets, isolation):
    ann = caller("ann", isolation, "handshake", {"elicitation": {}})
    ann.listen()
    held = ann.ended_call(puppets[isolation])

    assert "error" in held.ask(question("sampling", "private"))
    assert "private" not in ann.transcript()


def test_a_late_question_is_refused_if_its_owner_has_no_stream(caller, puppets):
    bob = caller("bob", "session")
    bob.listen()
    held = caller("ann", "session").ended_call(puppets["session"])

    assert "error" in held.ask(question("sampling", "private"))
    assert "private" not in bob.transcript()
