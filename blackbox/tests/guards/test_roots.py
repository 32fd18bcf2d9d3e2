"""server-filesystem serves a caller's roots only where that is allowed, and then from the first call."""

import pytest

from tests.access.support import key, keys
from tests.guards.owner_support import ERAS, METHODS, Caller, words_of
from tests.upstream.instance_support import deploy, endpoint

CHANGED = "notifications/roots/list_changed"


@pytest.fixture(scope="module")
def configured(tmp_path_factory):
    return tmp_path_factory.mktemp("configured").resolve()


@pytest.fixture(scope="module")
def gateways(shared, configured):
    files = {"command": "mcp-server-filesystem", "args": [str(configured)], "isolation": "session"}
    servers = {"fixed": files | {"questions": ["sampling", "elicitation"]}, "rooted": files}
    return deploy(shared, {"servers": servers, "auth": {"keys": keys(ann={}, bob={}, eve={})}}, workers=2)[0]


class Rooted(Caller):
    """A caller whose one root is a new folder in `parent`."""

    def __init__(self, url, name, parent, era="handshake", prefix=""):
        super().__init__(url, name, key(name), era, {"roots": {"listChanged": True}})
        self.parent, self.prefix = parent.resolve(), prefix
        self.move()

    def move(self):
        self.root = self.parent / f"root-{len(list(self.parent.iterdir()))}"
        self.root.mkdir()

    def answer(self, method):
        return {"roots": [{"uri": self.root.as_uri()}]}

    def served(self):
        return words_of(self.call(f"{self.prefix}list_allowed_directories")).splitlines()[1:]


@pytest.mark.parametrize("era", ERAS)
def test_without_roots_in_questions_the_configured_folder_stays(gateways, configured, tmp_path, era):
    with Rooted(endpoint(gateways[0], "fixed"), "ann", tmp_path, era) as ann:
        (ann.root / "note").write_text("private")
        ann.listen()
        assert ann.served() == [str(configured)]
        if era == "handshake":
            ann.notify(CHANGED)

        assert ann.call("read_text_file", path=str(ann.root / "note"))["result"]["isError"]
        assert ann.served() == [str(configured)]
    assert METHODS["roots"] not in ann.transcript()


@pytest.mark.parametrize("attempt", range(4))
@pytest.mark.parametrize("has_stream", [False, True], ids=["no stream", "stream"])
def test_the_first_call_already_sees_the_callers_roots(gateways, tmp_path, has_stream, attempt):
    with Rooted(endpoint(gateways[attempt % 2], "rooted"), "ann", tmp_path) as ann:
        if has_stream:
            ann.listen()
        assert ann.served() == [str(ann.root)]


def test_first_calls_that_come_together_all_see_the_roots(gateways, tmp_path):
    with Rooted(endpoint(gateways[0], "rooted"), "ann", tmp_path) as ann:
        calls = [ann.start("list_allowed_directories") for _ in range(5)]
        assert [words_of(it.response()).splitlines()[1:] for it in calls] == [[str(ann.root)]] * 5


def test_a_stateless_era_callers_first_call_sees_its_roots(gateways, tmp_path):
    with Rooted(endpoint(gateways[0], "rooted"), "eve", tmp_path, "stateless") as eve:
        assert eve.served() == [str(eve.root)]


def test_a_caller_without_roots_gets_the_configured_folder(gateways, configured):
    with Caller(endpoint(gateways[0], "rooted"), "ann", key("ann"), capabilities={}) as ann:
        assert words_of(ann.call("list_allowed_directories")).splitlines()[1:] == [str(configured)]


@pytest.mark.parametrize("has_stream", [False, True], ids=["no stream", "stream"])
@pytest.mark.parametrize(("path", "prefix"), [("/servers/rooted/mcp", ""), ("/mcp", "rooted_")])
def test_the_call_after_a_change_of_roots_sees_the_new_ones(gateways, tmp_path, path, prefix, has_stream):
    with Rooted(gateways[0].url + path, "ann", tmp_path, prefix=prefix) as ann:
        if has_stream:
            ann.listen()
        assert ann.served() == [str(ann.root)]

        for gateway in gateways * 2:
            ann.move()
            ann.notify(CHANGED, gateway.url + path)
            assert ann.served() == [str(ann.root)]


def test_a_change_of_roots_leaves_other_callers_instances_alone(gateways, tmp_path):
    url = endpoint(gateways[0], "rooted")
    with Rooted(url, "ann", tmp_path) as ann, Rooted(url, "bob", tmp_path) as bob:
        stream = ann.listen()
        bob.listen()
        assert (ann.served(), bob.served()) == ([str(ann.root)], [str(bob.root)])
        stream.heard.clear()

        ann.move()
        ann.notify(CHANGED)
        stream.expect(METHODS["roots"])

        assert (ann.served(), bob.served()) == ([str(ann.root)], [str(bob.root)])
        assert bob.transcript().count(METHODS["roots"]) == 1
