"""A glob that matches nothing is named by `check --connect`, in the log and in status."""

import json

import pytest

from harness import wait_for
from harness.command_line import run_mcpq
from tests.access.support import JWT, keys, run
from tests.guards.guard_support import replace, status

SLIPS = [
    "s_work",
    "no-include",
    "no-exclude",
    "no-retry",
    "no-task",
    "no-cache",
    "no-toolset-tool",
    "no-toolset-deny",
    "no-key-tool",
    "no-key-prompt",
    "none://key/*",
    "no-key-deny",
    "no-rule",
    "no-limit",
]
SOUND = ["wor?", "hidde*", "s_wo*", "s_gree*", "docs://later/*"]
TOOL = {"description": "Does nothing.", "command": ["true"]}


def configuration(folder, slips):
    def globs(sound, slip):
        return [sound, slip] if slips else [sound]

    (folder / "docs").mkdir(exist_ok=True)
    server = {
        "tools": {"work": TOOL, "hidden": TOOL},
        "prompts": {"greet": {"template": "Hello."}},
        "templates": [{"uri": "docs://{+path}", "folder": str(folder / "docs")}],
        "approval": globs("wor?", "s_work"),
        "include": globs("*", "no-include"),
        "exclude": globs("hidde*", "no-exclude"),
        "retry_safe": globs("wor?", "no-retry"),
        "tasks": globs("wor?", "no-task"),
        "cache": {"tools": globs("wor?", "no-cache"), "ttl": "1m"},
    }
    access = {
        "tools": globs("s_wo*", "no-key-tool"),
        "prompts": globs("s_gree*", "no-key-prompt"),
        "resources": globs("docs://later/*", "none://key/*"),
        "deny": {"tools": globs("s_wo*", "no-key-deny")},
    }
    toolset = {
        "tools": globs("s_wo*", "no-toolset-tool"),
        "deny": {"tools": globs("s_wo*", "no-toolset-deny")},
    }
    rules = [{"scope": "read", "tools": globs("s_wo*", "no-rule")}]
    return {
        "servers": {"s": server},
        "toolsets": {"team": toolset},
        "auth": {"keys": keys(ann=access), "jwt": JWT | {"rules": rules}},
        "rate_limits": [{"per": "global", "rate": "10/s", "tools": globs("s_wo*", "no-limit")}],
    }


def named(text):
    """The globs that the text warns of."""
    lines = [line for line in text.splitlines() if "matches no" in line]
    return [glob for glob in SLIPS + SOUND if any(glob in line for line in lines)]


def in_status(node):
    return named(json.dumps(status(node), indent=0))


def check(cluster, slips):
    cluster.configure(configuration(cluster.folder, slips))
    done = run_mcpq("check", "--connect", "--config", cluster.config)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_check_names_each_glob_that_matches_nothing_and_no_other(cluster):
    said = check(cluster, slips=True)

    assert named(said) == SLIPS
    assert any("s_work" in line and "without the prefix" in line for line in said.splitlines())


def test_check_is_silent_on_globs_that_match(cluster):
    assert "matches no" not in check(cluster, slips=False)


def test_the_logs_and_status_of_a_cluster_name_each_glob_until_it_is_mended(cluster):
    cluster.configure(configuration(cluster.folder, slips=True))
    cluster.redis()
    gateway, worker = cluster.node("gateway"), cluster.node("worker")

    wait_for("every warning in status", lambda: in_status(gateway) == SLIPS, 20)
    assert named(worker.process.output() + gateway.process.output()) == SLIPS
    assert named(run_mcpq("status", "--redis", cluster.redis_url).stdout) == SLIPS

    replace(cluster.config, configuration(cluster.folder, slips=False))
    wait_for("the warnings to go", lambda: in_status(gateway) == [])


@pytest.mark.parametrize(("section", "glob"), [("servers", "s_work"), ("rate_limits", "no-limit")])
def test_a_glob_that_a_reload_brings_is_warned_of(cluster, section, glob):
    sound = configuration(cluster.folder, slips=False)
    node = run(cluster, sound)

    replace(cluster.config, sound | {section: configuration(cluster.folder, slips=True)[section]})

    wait_for("the warning", lambda: glob in in_status(node), 20)
    assert glob in named(node.process.output())
