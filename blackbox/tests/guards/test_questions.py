"""A server asks only what its `questions` allow, and is told and sent nothing else."""

import itertools
import json

import pytest

from harness.command_line import run_mcpq
from tests.access.support import key, keys, run
from tests.guards.owner_support import ERAS, METHODS, Caller, Puppet, answer, new_tag, question
from tests.upstream.instance_support import endpoint
from tests.upstream.state_support import reason

ALLOWED = {"all": list(METHODS), "none": [], **{kind: [kind] for kind in METHODS}}
eras = pytest.mark.parametrize(("client_era", "server_era"), list(itertools.product(ERAS, repeat=2)))


@pytest.fixture(scope="module")
def puppets(shared):
    found = {}
    for era, (name, kinds) in itertools.product(ERAS, ALLOWED.items()):
        setting = {} if name == "all" else {"questions": kinds}
        found[f"{era}-{name}"] = Puppet(shared.folder, era=era, **setting)
    return found | {"own": Puppet(shared.folder, isolation="session", questions=["elicitation"])}


@pytest.fixture(scope="module")
def node(shared, puppets):
    servers = {name: puppet.config for name, puppet in puppets.items()}
    return run(shared, {"servers": servers, "auth": {"keys": keys(ann={})}})


def caller(node, server, era="handshake"):
    return Caller(endpoint(node, server), "ann", key("ann"), era)


@eras
@pytest.mark.parametrize("allowed", ALLOWED)
def test_a_server_is_told_only_of_the_capabilities_that_it_may_use(node, client_era, server_era, allowed):
    with caller(node, f"{server_era}-{allowed}", client_era) as ann:
        assert ann.value("declared").keys() & METHODS.keys() == set(ALLOWED[allowed])


@eras
@pytest.mark.parametrize("allowed", ALLOWED)
def test_only_an_allowed_question_reaches_the_caller(node, client_era, server_era, allowed):
    with caller(node, f"{server_era}-{allowed}", client_era) as ann:
        for kind, method in METHODS.items():
            words = new_tag()
            asking = {"question": question(kind, words)}
            if kind in ALLOWED[allowed]:
                assert ann.value("ask", **asking).get("result") == answer(method, "ann")
            elif server_era == "handshake":
                assert "`questions`" in ann.value("ask", **asking).get("error", {}).get("message", "")
            else:
                assert reason(ann.call("ask", **asking)) == "denied"
            assert (words in ann.transcript()) == (kind in ALLOWED[allowed])


@eras
@pytest.mark.parametrize("kind", METHODS)
def test_an_answer_of_a_kind_that_may_not_be_asked_does_not_reach_the_server(
    node, puppets, client_era, server_era, kind
):
    server, words = f"{server_era}-none", new_tag()
    params = {"name": "pid", "arguments": {}, "inputResponses": {"it": answer(METHODS[kind], words)}}
    with caller(node, server, client_era) as ann:
        responses = [ann.request("tools/call", params | it).response() for it in ({}, {"requestState": "a"})]

    assert words not in json.dumps(puppets[server].heard())
    if client_era == server_era == "stateless":
        assert [reason(it) for it in responses] == ["denied", "denied"]


@pytest.mark.parametrize("member", ["InputResponses", "inputresponses"])
def test_such_an_answer_does_not_pass_in_another_case(node, puppets, member):
    words = new_tag()
    params = {"name": "pid", "arguments": {}, member: {"it": answer(METHODS["roots"], words)}}
    with caller(node, "stateless-none", "stateless") as ann:
        ann.request("tools/call", params).ended()

    assert words not in json.dumps(puppets["stateless-none"].heard())


@pytest.mark.parametrize("client_era", ERAS)
def test_roots_do_not_pass_as_the_answer_to_an_allowed_question(node, puppets, client_era):
    server, words = "stateless-elicitation", new_tag()
    with caller(node, server, client_era) as ann:
        ann.answer = lambda method: answer(method, "ann") | answer(METHODS["roots"], words)
        response = ann.call("ask", question=question("elicitation"))

    assert words not in json.dumps(puppets[server].heard())
    assert reason(response) == "denied"


def test_a_callers_own_instance_is_held_to_the_same_between_calls(node, puppets):
    with caller(node, "own") as ann:
        ann.listen()
        assert ann.value("declared").keys() & METHODS.keys() == {"elicitation"}
        ann.notify("notifications/roots/list_changed")
        held = ann.ended_call(puppets["own"])

        assert "`questions`" in held.ask(question("roots"))["error"]["message"]
        assert "result" in held.ask(question("elicitation"))
    assert "roots/list" not in ann.transcript() + json.dumps(
        [it.get("method") for it in puppets["own"].heard()]
    )


def check(cluster, server, **config):
    cluster.configure({"servers": {"files": server}, **config})
    return run_mcpq("check", "--config", cluster.config)


@pytest.mark.parametrize(
    ("server", "has_auth", "warns"),
    [
        ({"command": "true"}, True, True),
        ({"command": "true", "isolation": "session"}, True, True),
        ({"command": "true", "questions": ["roots"]}, True, True),
        ({"command": "true", "questions": ["sampling", "elicitation"]}, True, False),
        ({"command": "true", "questions": []}, True, False),
        ({"command": "true"}, False, False),
        ({"url": "http://127.0.0.1:1/mcp"}, True, False),
    ],
)
def test_check_warns_of_a_child_that_may_ask_signed_in_callers_for_roots(cluster, server, has_auth, warns):
    done = check(cluster, server, **({"auth": {"keys": keys(ann={})}} if has_auth else {}))

    assert done.returncode == 0, done.stderr
    warnings = [line for line in done.stderr.splitlines() if "roots" in line and "questions" in line]
    assert ["files" in line for line in warnings] == [True] * warns


@pytest.mark.parametrize("questions", [["root"], None, [None], {"roots": False}, True])
def test_questions_that_cannot_be_read_are_a_fault(cluster, questions):
    done = check(cluster, {"command": "true", "questions": questions})

    assert done.returncode != 0
    assert "questions" in done.stderr
