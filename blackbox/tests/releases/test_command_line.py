"""The release's commands, flags and variables are still there, and each build's commands ask the other."""

import json
import re

from harness import wait_for
from harness.command_line import grammar
from tests.releases.builds import NEW, assert_kept
from tests.tasks.support import KEYS

ENTRY = re.compile(r"^ {2,6}(?:-\w, )?(--[\w-]+|[<\[][A-Z_]+[>\]])(.*(?:\n(?: {7,}.*)?)*)", re.M)


def helps(build, *command):
    """The help of a command, and of each command under it."""
    text = build.run(*command, "--help")
    found = {" ".join(["mcpq", *command]): text}
    for word in set(grammar(text)[0]) - {"help"}:
        found |= helps(build, *command, word)
    return found


def offers(build):
    found = set()
    for command, text in helps(build).items():
        needed = re.findall(r"--[\w-]+|(?<= )<[A-Z_]+>", re.search(r"^Usage: .*", text, re.M)[0])
        found.add(f"{command} needs {[it if it.startswith('--') else 'a value' for it in needed]}")
        found |= {f"{command} {flag}{' VALUE' * valued}" for flag, valued in grammar(text)[1].items()}
        for position, (name, notes) in enumerate(ENTRY.findall(text)):
            subject = f"{command} {name if name.startswith('-') else f'argument {position + 1}'}"
            choices = [
                it for listed in re.findall(r"\[possible values: (.*?)\]", notes) for it in listed.split(", ")
            ]
            found.add(subject)
            found |= {f"{subject} takes {it}" for it in choices}
            found |= {f"{subject} reads {it}" for it in re.findall(r"\[env: (\w+)", notes)}
            # A default of several words is a description, which may be reworded.
            found |= {f"{subject} is {it} by default" for it in re.findall(r"\[default: (\S+)\]", notes)}
    return found


def test_every_command_keeps_its_arguments_flags_variables_choices_and_defaults(old):
    offered = offers(old)
    for part in [" needs ", " argument 1", " VALUE", " takes ", " reads MCPQ_", " by default"]:
        assert any(part in it for it in offered), f"the release's help was not understood: no {part!r}"
    assert_kept(offered, offers(NEW))


def test_the_commands_of_one_build_work_on_a_cluster_of_the_other(move):
    move.begin()
    env = {"MCPQ_URL": move.url, "MCPQ_HEADER": f"X-API-Key: {KEYS['alice']}"}
    assert "echo" in move.after.run("tools", env=env)
    assert move.after.run("call", "echo", '{"text": "hello"}', env=env) == "hello\n"

    def status(*source):
        found = json.loads(move.after.run("status", "--json", *source))
        return len(found["gateways"]), [(it["name"], it["workers_ready"]) for it in found["servers"]]

    for source in [("--redis", move.redis_url), ("--admin-url", move.gateways[0].admin)]:
        wait_for(f"the status by {source[0]}", lambda it=source: status(*it) == (1, [("probe", 1)]))
