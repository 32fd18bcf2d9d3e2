"""Command tools and notification handlers."""

import json

import pytest

from harness import http, rpc, wait_for
from tests.plain.support import Answer, call, is_running, mcpq, python, recording, serve, text

SHOW = "import json, sys; print(json.dumps(sys.argv[1:]))"
FAIL = "import sys; print('out'); sys.exit('why')"


@pytest.fixture(scope="module")
def api():
    with recording(lambda _: Answer()) as recorder:
        yield recorder


@pytest.fixture(scope="module")
def url(shared, api):
    def tool(command, **more):
        return {"description": "A tool.", "command": command, **more}

    optional = {"many": {"type": "array", "required": False}, "level": {"type": "integer", "required": False}}
    tools = {
        "words": tool(python(SHOW, "{one}", "--level={level}", "{many}"), arguments=optional),
        "operand": tool(python(SHOW, "--name={a}", "--", "{a}")),
        "cat": tool(["cat"], stdin="<{input}>"),
        "deaf": tool(["true"], stdin="{input}"),
        "env": tool(["env"], env={"GIVEN": "yes"}),
        "pwd": tool(["pwd"]),
        "fail": tool(python(FAIL)),
        "endless": tool(["yes"]),
        "absent": tool(["./no-such-program"]),
    }
    hang = tool(["sh", "-c", "sleep 600 & echo $! > sleeper; wait"])
    notifications = {
        "notifications/noted": {"command": ["tee", "-a", "noted.log"], "stdin": "{message}\n"},
        "notifications/hook": {"http": {"url": api.url + "/hook/{id}", "body": {"n": "{n}"}}},
    }
    servers = {
        "local": {"prefix": "", "tools": tools, "notifications": notifications},
        "brief": {"timeout": "1500ms", "tools": {"hang": hang}},
    }
    return serve(shared, {"servers": servers, "limits": {"max_result": "1MiB"}}, {"WORKERS_SECRET": "x"})


@pytest.mark.parametrize(
    "value", ["a b", "$(echo x)", "`id`; true", "*", "'\"", "", "a\nb", "{many}", "${HOME}"]
)
def test_an_argument_is_one_word_and_no_shell_reads_it(url, value):
    assert json.loads(text(call(url, "words", one=value))) == [value]


def test_a_list_is_several_words_and_an_absent_argument_none(url):
    words = text(call(url, "words", one="a", level=-3, many=["b c", 2]))
    assert json.loads(words) == ["a", "--level=-3", "b c", "2"]


@pytest.mark.parametrize("arguments", [{"one": "-x"}, {"one": "--"}, {"one": "a", "many": ["b", "--force"]}])
def test_an_argument_cannot_become_an_option(url, arguments):
    assert "cannot begin with `-`" in text(call(url, "words", **arguments), failed=True)


def test_a_dash_is_data_inside_a_word_or_after_the_end_of_options(url):
    assert json.loads(text(call(url, "operand", a="-x"))) == ["--name=-x", "--", "-x"]


@pytest.mark.parametrize("value", ["a\0b", "x" * 200_000], ids=["nul", "long"])
def test_what_no_command_line_can_hold_is_refused(url, value):
    assert "one goes on a command line" in text(call(url, "words", one=value), failed=True)


def test_input_larger_than_a_pipe_goes_through_or_may_be_ignored(url):
    large = "é" * 200_000
    assert text(call(url, "cat", input=large)) == f"<{large}>"
    assert text(call(url, "deaf", input=large)) == ""


def test_a_command_starts_by_the_file_without_the_workers_secrets(url, shared):
    assert text(call(url, "pwd")) == f"{shared.folder}\n"
    environment = text(call(url, "env"))
    assert "GIVEN=yes" in environment
    assert "WORKERS_SECRET" not in environment and "MCPQ_" not in environment


def test_a_failure_gives_the_status_and_both_streams(url):
    assert text(call(url, "fail"), failed=True) == "exit status: 1\nwhy\nout"


def test_endless_output_is_cut_off(url):
    assert (
        rpc(f"{url}/mcp", "tools/call", {"name": "endless"}).json()["error"]["data"]["reason"] == "too_large"
    )


def test_a_missing_program_did_not_run_and_costs_only_its_own_calls(url, shared):
    for _ in range(2):
        reply = http(f"{url}/tools/absent/call", {})
        assert (reply.status, reply.json()["error"]["data"]["may_have_run"]) == (503, False)
        assert str(shared.folder) not in reply.text
    assert text(call(url, "cat", input="x")) == "<x>"


def test_the_deadline_ends_the_whole_process_group(url, shared):
    reply = http(f"{url}/tools/brief_hang/call", {})
    assert (reply.status, reply.json()["error"]["data"]["reason"]) == (504, "timeout")
    pid = int((shared.folder / "sleeper").read_text())
    wait_for("the grandchild to end", lambda: not is_running(pid))


def notify(url, method, **params):
    return http(f"{url}/mcp", {"jsonrpc": "2.0", "method": method, "params": params}).status


def test_a_notification_runs_its_command_once(url, shared):
    log = shared.folder / "noted.log"
    assert notify(url, "notifications/other", message="ignored") == 202
    assert notify(url, "notifications/noted", message="one") == 202
    wait_for("the first", lambda: log.read_text() == "one\n")
    assert notify(f"{url}/servers/local", "notifications/noted", message="two") == 202
    wait_for("the second", lambda: log.read_text() == "one\ntwo\n")


def test_a_notification_makes_its_request(url, api):
    assert notify(url, "notifications/hook", id="a/b", n=3) == 202
    [request] = wait_for("the request", lambda: api.requests)
    assert (request.method, request.target, request.body) == ("POST", "/hook/a%2Fb", '{"n":3}')


def test_a_notification_waits_in_the_queue_for_a_worker(cluster):
    handler = {"command": ["tee", "late.log"], "stdin": "{message}"}
    url = serve(cluster, {"servers": {"a": {"notifications": {"notifications/late": handler}}}})
    cluster.processes[1].terminate()
    assert notify(url, "notifications/late", message="kept") == 202
    cluster.node("worker")
    wait_for("the handler", lambda: (cluster.folder / "late.log").read_text() == "kept")


@pytest.mark.parametrize(
    ("action", "fault"),
    [
        ({"command": ["{program}"]}, "fixed program"),
        ({"command": "echo {text}"}, "list of words"),
        ({}, "either `http` or `command`"),
    ],
)
def test_the_program_is_fixed_by_the_file(tmp_path, action, fault):
    config = {"servers": {"a": {"tools": {"t": {"description": "A tool.", **action}}}}}
    (tmp_path / "mcpq.yaml").write_text(json.dumps(config))
    checked = mcpq(tmp_path, "check")
    assert checked.returncode == 2
    assert fault in checked.stderr
