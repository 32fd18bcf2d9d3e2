"""`mcpq tools` and `mcpq call` in a script, by --url and by --config."""

import json

import pytest

from harness import Cluster, free_port, http, wait_for
from tests.plain.support import is_running, mcpq, python

KEY = "key-0123456789abcdef"
TOOLS = {
    "say": {"description": "Says it.\nAt length.", "command": ["cat"], "stdin": "{text}"},
    "fail": {"description": "Fails.", "command": python("raise SystemExit('why')")},
    "risky": {"description": "Needs a yes.", "command": ["true"]},
}
CONFIG = {
    "servers": {"s": {"tools": TOOLS, "approval": ["risky"]}},
    "auth": {"keys": [{"name": "me", "key": KEY}]},
}


@pytest.fixture(scope="module")
def url(shared):
    shared.configure(CONFIG)
    url = shared.node("run").url
    wait_for("the tools", lambda: "s_say" in http(f"{url}/mcp/tools/list", headers={"X-API-Key": KEY}).text)
    return f"{url}/mcp"


@pytest.fixture(params=["url", "config"])
def run(request, shared, url):
    source = {
        "url": ["--url", url, "--header", f"Authorization: Bearer {KEY}"],
        "config": ["-c", shared.config],
    }
    return lambda *words, **more: mcpq(shared.folder, *words, *source[request.param], **more)


def test_tools_lists_and_shows_a_schema(run):
    rows = [line.split(maxsplit=1) for line in run("tools").stdout.splitlines()]
    assert rows == [
        ["TOOL", "DESCRIPTION"],
        ["s_fail", "Fails."],
        ["s_risky", "Needs a yes."],
        ["s_say", "Says it."],
    ]
    definition = json.loads(run("tools", "s_say", "--json").stdout)
    assert definition in json.loads(run("tools", "--json").stdout)
    shown = run("tools", "s_say").stdout
    assert json.loads(shown.removeprefix("Says it.\nAt length.\n")) == definition["inputSchema"]
    assert run("tools", "nothing").returncode == 2


def test_call_prints_just_the_result(run):
    called = run("call", "s_say", '{"text": "é\\nb"}')
    assert (called.returncode, called.stdout, called.stderr) == (0, "é\nb\n", "")
    piped = run("call", "s_say", "-", "--json", stdin='{"text": "a"}')
    assert json.loads(piped.stdout) == {"content": [{"type": "text", "text": "a"}]}


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["s_fail"], 1, "why"),
        (["s_say"], 2, "text"),
        (["s_say", "{"], 2, "not JSON"),
        (["s_say", "[]"], 2, "JSON object"),
        (["nothing"], 2, "nothing"),
        (["s_risky"], 3, "approv"),
    ],
)
def test_exit_codes(run, words, code, message):
    called = run("call", *words)
    assert called.returncode == code
    assert message in called.stdout + called.stderr


def test_an_error_as_json(run):
    data = json.loads(run("call", "s_risky", "--json").stdout)["data"]
    assert (data["reason"], data["may_have_run"]) == ("approval_required", False)


def test_a_gateway_that_is_away_or_refuses_the_caller_ran_nothing(url, tmp_path):
    for target in [url, f"http://127.0.0.1:{free_port()}/mcp"]:
        called = mcpq(tmp_path, "call", "s_say", '{"text": "a"}', "--url", target)
        assert (called.returncode, called.stdout) == (3, ""), called.stderr


def test_the_url_and_header_may_come_from_variables(url, tmp_path):
    assert (
        "s_say" in mcpq(tmp_path, "tools", env={"MCPQ_URL": url, "MCPQ_HEADER": f"X-API-Key: {KEY}"}).stdout
    )


@pytest.mark.parametrize("by_url", [False, True])
def test_progress_goes_to_standard_error(demo, tmp_path, by_url):
    called = mcpq(tmp_path, "call", "slow", '{"seconds": 0.1, "steps": 2}', *[f"--url={demo}/mcp"] * by_url)
    assert called.stdout == "Done after 2 steps.\n"
    assert called.stderr.replace(".0", "") == "[1/2]\n[2/2]\n"


@pytest.fixture
def probe(tmp_path):
    (tmp_path / "mcpq.yaml").write_text(json.dumps({"servers": {"p": Cluster.stdio_server("probe")}}))
    return tmp_path


def test_a_child_does_not_outlive_the_command(probe):
    pid = json.loads(mcpq(probe, "call", "p_whoami").stdout)["pid"]
    wait_for("the child to end", lambda: not is_running(pid))


def test_a_result_with_only_structure_is_printed(probe):
    arguments = json.dumps({"json": '{"content":[],"structuredContent":{"n":1}}'})
    assert mcpq(probe, "call", "p_raw", arguments).stdout.replace(" ", "").replace("\n", "") == '{"n":1}'


def test_a_server_that_cannot_start_is_named_and_the_rest_are_listed(tmp_path):
    servers = {"broken": {"command": "./no-such-program"}, "s": {"tools": TOOLS}}
    (tmp_path / "mcpq.yaml").write_text(json.dumps({"servers": servers}))
    listed = mcpq(tmp_path, "tools")
    assert "s_say" in listed.stdout
    assert "broken" in listed.stderr
