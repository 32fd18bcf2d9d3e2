"""An answer gives away neither a notification handler's output nor whether a forbidden thing exists."""

import pytest

from harness import http, rpc, wait_for
from tests.access.support import key, keys, probe, reason_of, run, stateless
from tests.consent.support import new_tag
from tests.guards.guard_support import Runs

METHOD = "notifications/feedback"
POLICIES = {
    "allowing": {"resources": ["docs://open/*"], "tools": ["docs_none*"], "prompts": ["docs_none*"]},
    "denying": {
        "deny": {
            "resources": ["docs://hr/*", "note://*", "probe://*", "absent://*"],
            "tools": ["probe_*"],
            "prompts": ["probe_*"],
        }
    },
}
PAIRS = [
    ("docs://hr/pay.txt", "docs://hr/none.txt"),
    ("note://secret", "note://absent"),
    ("probe://note", "probe://absent"),
    ("probe://items/1", "absent://items/1"),
]


@pytest.fixture(scope="module")
def runs(shared):
    return Runs(shared.folder / "runs")


@pytest.fixture(scope="module")
def node(shared, runs):
    for name in ["docs/hr/pay.txt", "docs/open/menu.txt"]:
        (shared.folder / name).parent.mkdir(parents=True)
        (shared.folder / name).write_text("text")
    docs = {
        "templates": [{"uri": "docs://{+path}", "folder": "docs"}],
        "resources": [{"uri": "note://secret", "file": "docs/hr/pay.txt"}],
        "notifications": {METHOD: runs.action("output {tag}"), "custom/note": runs.action("output {tag}")},
    }
    servers = {"docs": docs, "probe": probe(shared)}
    return run(shared, {"servers": servers, "auth": {"keys": keys(all={}, **POLICIES)}})


def ask(url, era, method, params, who):
    if era == "handshake":
        return rpc(url, method, params, key(who))
    body, headers = stateless(method, params)
    return http(url, body, headers | key(who))


@pytest.mark.parametrize("method", [METHOD, "custom/note"])
@pytest.mark.parametrize("path", ["/mcp", "/servers/docs/mcp"])
def test_a_notification_handler_called_with_an_id_is_an_unknown_method(node, runs, path, method):
    url, tag, notified = node.url + path, new_tag(), new_tag()

    replies = [ask(url, era, method, {"tag": tag}, "all") for era in ["handshake", "stateless"]]
    accepted = http(url, {"jsonrpc": "2.0", "method": method, "params": {"tag": notified}}, key("all"))

    assert [it.json().get("error", {}).get("code") for it in replies] == [-32601] * 2
    assert (accepted.status, accepted.text) == (202, "")
    wait_for("the handler", lambda: runs.count(f"output {notified}"))
    assert runs.count(f"output {tag}") == 0


@pytest.mark.parametrize("path", ["/", "/servers/docs"])
def test_a_notification_handler_is_no_tool_on_plain_http(node, runs, path):
    tag = new_tag()
    reply = rpc(node.url + path, METHOD, {"tag": tag}, key("all"))

    assert "error" in reply.json() and runs.count(f"output {tag}") == 0


def shape(reply, subject):
    return reply.status, reply.text.replace(subject, "SUBJECT")


@pytest.mark.parametrize("who", POLICIES)
@pytest.mark.parametrize("path", ["/mcp", "/servers/docs/mcp", "/servers/probe/mcp"])
@pytest.mark.parametrize(
    ("era", "method"),
    [("handshake", "resources/read"), ("stateless", "resources/read"), ("handshake", "resources/subscribe")],
)
def test_a_forbidden_resource_answers_as_a_missing_one(node, who, path, era, method):
    for pair in PAIRS:
        there, missing = (shape(ask(node.url + path, era, method, {"uri": it}, who), it) for it in pair)

        assert there == missing and '"error"' in there[1], pair


@pytest.mark.parametrize("who", POLICIES)
def test_a_forbidden_resource_is_denied_and_an_allowed_one_is_read(node, who):
    def read(uri, caller):
        return rpc(f"{node.url}/mcp", "resources/read", {"uri": uri}, key(caller))

    for there, _ in PAIRS:
        assert "result" in read(there, "all").json() and reason_of(read(there, who)) == "denied"
    assert "result" in read("docs://open/menu.txt", who).json()


@pytest.mark.parametrize("who", POLICIES)
@pytest.mark.parametrize(("path", "prefix"), [("/mcp", "probe_"), ("/servers/probe/mcp", "")])
@pytest.mark.parametrize(("method", "name"), [("tools/call", "echo"), ("prompts/get", "greet")])
def test_a_forbidden_tool_or_prompt_answers_as_a_missing_one(node, who, path, prefix, method, name):
    there, missing = (
        shape(rpc(node.url + path, method, {"name": prefix + it}, key(who)), it) for it in [name, "absent"]
    )

    assert there == missing and '"error"' in there[1]


@pytest.mark.parametrize("who", POLICIES)
def test_completion_for_a_forbidden_template_answers_as_for_a_missing_one(node, who):
    def complete(uri):
        params = {"ref": {"type": "ref/resource", "uri": uri}, "argument": {"name": "id", "value": ""}}
        return shape(rpc(f"{node.url}/mcp", "completion/complete", params, key(who)), uri)

    assert complete("probe://items/{id}") == complete("probe://absent/{id}")
