"""A public server answers through two gateways and two workers as it does directly."""

from contextlib import ExitStack, closing

import pytest

from tests.differential.adaptations import Pairing, differences, introduction
from tests.differential.script import ALL_LISTS, LISTS, UNKNOWN_NAMES, Step, has_failed, play, text_of
from tests.differential.servers import SERVERS
from tests.differential.wire import HANDSHAKE, STATELESS, Client, StreamableHttp

BY_NAME = {server.name: server for server in SERVERS}
each_server = pytest.mark.parametrize("server", SERVERS, ids=list(BY_NAME))


@pytest.fixture(params=[HANDSHAKE, STATELESS])
def revision(request):
    return request.param


@pytest.fixture
def connect(base, revision):
    with ExitStack() as transports:
        yield lambda path: Client(
            transports.enter_context(closing(StreamableHttp(base + path, revision))), revision
        )


@pytest.fixture
def run(root, page, direct, connect, revision):
    """Plays a server's script on both sides. Gives each step with its two answers, and the pairing."""

    def run(server, merged=False, meddle=lambda folder: None):
        own, own_folder = direct(server, revision)
        client, folder = (
            connect("/mcp" if merged else f"/servers/{server.name}/mcp"),
            root / "behind" / server.name,
        )
        prefix = f"{server.name}_" if merged else ""
        lists = [] if merged else ALL_LISTS

        expected = play(own, lists + server.script(own_folder, page) + UNKNOWN_NAMES)
        for step, answer in expected:
            assert step.fails in (None, has_failed(answer)), f"{step} gave {answer} directly"
            assert step.shows in text_of(answer), f"{step} gave {answer} directly"
            assert {it["method"] for it in answer["heard"]} == set(step.hears), f"{step}, directly"

        script = server.script(folder, page)
        meddle(folder)
        actual = play(client, lists + script + UNKNOWN_NAMES, prefix)
        identity = introduction((client if merged else own).greeting)["identity"]
        is_bridged = revision == STATELESS and not server.is_served_in_both_eras
        pairing = Pairing(server.name, revision, is_bridged, prefix, identity, (own_folder, folder))
        # A missing link would shift the steps, and is reported at the answer that lacks it.
        both = [(step, one, other) for (step, one), (_, other) in zip(expected, actual, strict=False)]
        return [it for it in both if not (merged and it[0].method in LISTS)], pairing

    return run


def report(steps, pairing):
    return "\n".join(line for step in steps for line in differences(*step, pairing))


@each_server
def test_a_server_is_introduced_as_it_introduces_itself(server, revision, direct, connect):
    own, _ = direct(server, revision if server.is_served_in_both_eras else HANDSHAKE)
    assert introduction(connect(f"/servers/{server.name}/mcp").greeting) == introduction(own.greeting)


@each_server
def test_a_server_answers_at_its_own_endpoint_as_it_does_directly(server, run):
    if found := report(*run(server)):
        pytest.fail(found, pytrace=False)


@each_server
def test_a_server_answers_among_the_others_as_it_does_directly(server, run):
    if found := report(*run(server, merged=True)):
        pytest.fail(found, pytrace=False)


@pytest.mark.parametrize(("method", "kind"), LISTS.items(), ids=list(LISTS.values()))
def test_a_merged_list_has_each_servers_definitions_and_no_others(method, kind, revision, direct, connect):
    def listed(client):
        [(_, answer)] = play(client, [Step(method)])
        return answer.get("result", {}).get(kind, [])

    expected = [
        it | {"name": f"{server.name}_{it['name']}"} if kind in ("tools", "prompts") else it
        for server in SERVERS
        for it in listed(direct(server, revision)[0])
    ]
    assert expected
    merged = listed(connect("/mcp"))
    assert sorted(merged, key=lambda it: it["name"]) == sorted(expected, key=lambda it: it["name"])


def test_a_difference_planted_behind_the_gateway_is_reported(run):
    steps, pairing = run(
        BY_NAME["files"], meddle=lambda folder: (folder / "work/dot.png").write_bytes(b"odd")
    )
    [different] = [step for step in steps if differences(*step, pairing)]
    assert different[0].params["name"] == "read_media_file"
    assert '"data": "b2Rk"' in report(steps, pairing)


def mutants(value):
    """The value with one change, for each place in it: a member more or less, or another leaf."""
    if isinstance(value, dict):
        yield value | {"planted": None}
        for key, member in value.items():
            yield {name: it for name, it in value.items() if name != key}
            yield from (value | {key: it} for it in mutants(member))
    elif isinstance(value, list):
        yield [*value, None]
        for index, item in enumerate(value):
            yield from ([*value[:index], it, *value[index + 1 :]] for it in mutants(item))
    elif isinstance(value, str):
        yield value.swapcase() + "!"
    else:
        # Python holds these equal to the value, though JSON does not.
        yield int(value) if isinstance(value, bool) else float(value) if isinstance(value, int) else "other"


@pytest.mark.parametrize("name", ["library", "time"])
def test_a_change_to_any_part_of_any_answer_is_reported(name, run):
    steps, pairing = run(BY_NAME[name])
    assert report(steps, pairing) == ""
    for step, own, through in steps:
        assert [it for it in mutants(through) if not differences(step, own, it, pairing)] == []
