"""`mcpq call` with a person at the terminal."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest

from harness import Cluster, wait_for
from tests.plain.support import is_running, python
from tests.plain.terminal import terminal


def configure(folder, server):
    (folder / "mcpq.yaml").write_text(json.dumps({"servers": {"s": server}}))


def test_missing_arguments_are_asked_for_by_type(tmp_path):
    arguments = {
        "a": "Some words.",
        "b": {"type": "integer"},
        "c": {"type": "boolean"},
        "d": {"default": "x"},
    }
    tool = {"description": "A tool.", "arguments": arguments, "command": ["echo", "={a}|{b}|{c}|{d}|{given}"]}
    configure(tmp_path, {"tools": {"t": tool}})
    with terminal(tmp_path, "call", "s_t", '{"given": "g"}') as user:
        user.answer("Some words.\r\na (string): ", "12")
        user.answer("b (integer): ", "many")
        user.answer("b (integer): ", "3")
        user.answer("c (y/n): ", "y")
        assert user.finish() == 0
        assert "=12|3|true|x|g" in user.screen()


def test_the_end_of_input_gives_up(tmp_path):
    with terminal(tmp_path, "call", "echo") as user:
        user.answer("text (string): ", "\x04")
        assert user.finish() == 2


def test_a_result_cannot_drive_the_terminal(tmp_path):
    with terminal(tmp_path, "call", "echo", json.dumps({"text": "a\x1b[2Jb"})) as user:
        assert user.finish() == 0
        assert "[2Jb" in user.screen() and "\x1b" not in user.screen()


def test_a_servers_question_is_put_to_the_user(tmp_path):
    configure(tmp_path, Cluster.stdio_server("probe"))
    with terminal(tmp_path, "call", "s_ask", '{"kind": "elicitation", "tag": "Which?"}') as user:
        user.answer("Which?\r\nanswer (string): ", "this")
        assert user.finish() == 0
        assert '"answer":"this"' in user.screen()


@pytest.mark.parametrize(("line", "action"), [("y", "accept"), ("n", "decline")])
def test_a_question_without_fields_is_still_asked(tmp_path, line, action):
    configure(tmp_path, {"command": [sys.executable, str(Path(__file__).with_name("confirming.py"))]})
    with terminal(tmp_path, "call", "s_clear") as user:
        user.answer("y/n", line)
        assert user.finish() == 0
        assert f"action={action}" in user.screen()


@pytest.mark.parametrize("by_url", [False, True])
def test_an_interrupt_ends_the_tool_too(cluster, by_url):
    code = "import os, time; open('pid', 'w').write(str(os.getpid())); time.sleep(600)"
    cluster.configure(
        {"servers": {"s": {"tools": {"t": {"description": "Waits.", "command": python(code)}}}}}
    )
    source = f"--config={cluster.config}"
    if by_url:
        node = cluster.node("run")
        cluster.await_servers(node, ["s"])
        source = f"--url={node.url}/mcp"
    with terminal(cluster.folder, "call", "s_t", source) as user:
        pid = int(wait_for("the tool to start", (cluster.folder / "pid").read_text))
        try:
            user.process.send_signal(signal.SIGINT)
            assert user.process.wait(30) == 130
            wait_for("the tool to end", lambda: not is_running(pid))
        finally:
            if is_running(pid):
                os.kill(pid, signal.SIGKILL)
