"""A retry reaches the process that asked, which alone can open the `requestState` that it sealed."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from clients import Driver, TypeScriptClient
from harness import Cluster, wait_for
from tests.access.support import key, keys
from tests.upstream.instance_support import (
    ELICITS,
    STATELESS,
    Session,
    Stateless,
    deploy,
    python_server,
    text,
    typescript_server,
)

SERVERS = {
    "both": {"era": "both"},
    "pooled": {"era": "stateless", "pool": 2},
    "isolated": {"era": "stateless", "isolation": "principal"},
}
PROCESSES = {"both": 2, "pooled": 4, "isolated": 1}
"""How many processes serve one stateless-era caller."""
TAGS = [f"question{number}" for number in range(20)]
ANSWERS = [f"elicited {tag}" for tag in TAGS]


@pytest.fixture(scope="module")
def deployed(shared):
    servers = {name: python_server() | settings for name, settings in SERVERS.items()}
    everything = {"tools": ["*"], "prompts": ["*"], "resources": ["*"]}
    config = {"servers": servers, "auth": {"keys": keys(ann=everything, bob=everything)}}
    return deploy(shared, config, workers=2)


@pytest.fixture(scope="module")
def base(shared, deployed):
    """Before two gateways, once calls go to every process."""
    base = shared.haproxy(deployed[0])
    for server, count in PROCESSES.items():
        client, pids = caller(base, server), set()

        def all_serve(client=client, pids=pids, count=count):
            pids.update(at_once(lambda _: client.call("pid"), range(8)))
            return len(pids) == count

        wait_for(f"each process of {server}", all_serve)
    return base


@pytest.fixture(scope="module")
def anonymous(tmp_path_factory):
    """The same without keys, and with a server for each isolation."""
    isolations = ("shared", "principal", "session")
    servers = {it: typescript_server() | {"era": "stateless", "isolation": it} for it in isolations}
    with Cluster(tmp_path_factory.mktemp("anonymous")) as cluster:
        yield cluster.haproxy(deploy(cluster, {"servers": servers}, workers=2)[0])


def caller(base, server, name="ann"):
    return Stateless(f"{base}/servers/{server}/mcp", ELICITS, key(name))


def at_once(action, values):
    with ThreadPoolExecutor(10) as pool:
        return list(pool.map(action, values))


@pytest.mark.parametrize("server", SERVERS)
def test_twenty_questions_in_turn_all_complete(base, server):
    client = caller(base, server)
    assert [client.call("ask", tag=tag) for tag in TAGS] == ANSWERS
    assert [it["result"]["resultType"] for it in client.heard] == ["input_required", "complete"] * 20


@pytest.mark.parametrize("server", SERVERS)
def test_twenty_calls_of_two_rounds_at_once_all_complete(base, server):
    answers = at_once(lambda tag: caller(base, server).call("ask_twice", tag=tag), TAGS)
    assert answers == [f"elicited {answer}" for answer in ANSWERS]


@pytest.mark.parametrize("server", SERVERS)
def test_open_questions_are_answered_in_any_order_on_the_other_gateway(base, deployed, server):
    here, there = (caller(gateway.url, server) for gateway in deployed[0])
    calls = [{"name": "ask", "arguments": {"tag": tag}} for tag in TAGS]
    retries = [here.retry(call, here.ask("tools/call", **call)) for call in calls]
    assert [text(there.ask("tools/call", **retry)) for retry in reversed(retries)] == ANSWERS[::-1]


def test_a_retry_that_is_sent_again_reaches_the_same_process_again(base):
    client, call = caller(base, "pooled"), {"name": "ask", "arguments": {"tag": "again"}}
    retry = client.retry(call, client.ask("tools/call", **call))
    assert [text(client.ask("tools/call", **retry)) for _ in range(8)] == ["elicited again"] * 8


def test_questions_complete_at_the_merged_endpoint(base):
    client = Stateless(f"{base}/mcp", ELICITS, key("ann"))
    assert [client.call("pooled_ask", tag=tag) for tag in TAGS] == ANSWERS


def test_the_questions_of_a_prompt_complete(base):
    def answer(tag):
        response = caller(base, "pooled").complete(
            "prompts/get", {"name": "asking", "arguments": {"tag": tag}}
        )
        return response.get("error") or response["result"]["messages"][0]["content"]["text"]

    assert list(map(answer, TAGS)) == ANSWERS


def test_the_questions_of_a_resource_complete(base):
    def answer(tag):
        response = caller(base, "pooled").complete("resources/read", {"uri": f"asking://{tag}"})
        return response.get("error") or response["result"]["contents"][0]["text"]

    assert list(map(answer, TAGS)) == ANSWERS


def test_two_principals_each_get_back_to_their_own_instance(base):
    clients = [caller(base, "isolated", name) for name in ("ann", "bob")]
    assert at_once(lambda n: clients[n % 2].call("ask", tag=TAGS[n]), range(20)) == ANSWERS
    assert len({client.call("pid") for client in clients}) == 2


def test_the_retries_made_for_a_handshake_era_client_stay_in_one_process(base):
    with Session(f"{base}/servers/pooled/mcp", ELICITS, key("ann")) as session:
        assert [session.call("ask", tag=tag) for tag in TAGS] == ANSWERS


def test_the_retries_made_for_a_task_stay_in_one_process(base):
    def answer(tag):
        task = session.ask("tools/call", name="ask", arguments={"tag": tag}, task={})["task"]
        return text(session.ask("tasks/result", taskId=task["taskId"]))

    with Session(f"{base}/servers/pooled/mcp", ELICITS, key("ann")) as session:
        assert list(map(answer, TAGS)) == ANSWERS


def test_a_state_that_no_process_gave_gets_the_servers_own_refusal(base):
    client, call = caller(base, "pooled"), {"name": "ask", "arguments": {"tag": "mistyped"}}
    retry = client.retry(call, client.ask("tools/call", **call)) | {"requestState": "mistyped"}
    assert client.send("tools/call", retry)["error"]["code"] == -32602


@pytest.mark.parametrize("isolation", ["shared", "principal"])
def test_the_questions_to_an_anonymous_official_client_complete(shared, anonymous, isolation):
    url = f"{anonymous}/servers/{isolation}/mcp"
    with TypeScriptClient(Driver(shared), "client", url, ["elicitation"], STATELESS) as client:
        assert [text(client.call("ask", {"tag": tag})) for tag in TAGS] == ANSWERS


def test_an_instance_for_one_call_lasts_through_that_calls_questions(anonymous):
    client = Stateless(f"{anonymous}/servers/session/mcp", ELICITS)
    assert [client.call("ask", tag=tag) for tag in TAGS[:2]] == ANSWERS[:2]


# Last, because it ends one of the module's workers.
def test_a_retry_whose_worker_has_left_is_refused_by_another_and_can_start_over(base, deployed):
    client = caller(base, "both")
    calls = [{"name": "ask", "arguments": {"tag": tag}} for tag in TAGS]
    retries = at_once(lambda call: client.retry(call, client.ask("tools/call", **call)), calls)
    deployed[1][0].process.terminate()
    responses = at_once(lambda retry: client.send("tools/call", retry), retries)
    for response, answer in zip(responses, ANSWERS, strict=True):
        assert (
            response["error"]["code"] == -32602 if "error" in response else text(response["result"]) == answer
        )
    assert [client.call("ask", tag=tag) for tag in TAGS] == ANSWERS
