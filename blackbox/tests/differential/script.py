"""The steps of a script, and playing them to a client."""

import json
from dataclasses import dataclass, field

from harness import wait_for

LISTS = {
    "tools/list": "tools",
    "prompts/list": "prompts",
    "resources/list": "resources",
    "resources/templates/list": "resourceTemplates",
}


@dataclass
class Step:
    method: str
    params: dict = field(default_factory=dict)
    shows: str = ""
    """Text that the server's answer has, so that two runs cannot agree by both going wrong."""
    fails: bool | None = False
    """None where servers differ in whether they can."""
    hears: tuple[str, ...] = ()
    """The questions and notifications to compare. Servers send others at times of their own choosing."""
    settles: bool = False
    """Repeat it until it shows its text, since a list changes some time after the call that changes it."""
    breaks_schema: bool = False
    names_nothing: bool = False

    def __str__(self):
        return f"{self.method} {json.dumps(self.params, ensure_ascii=False)[:200]}"


def call(name, arguments, **expectations):
    params = {"name": name, "arguments": arguments, "_meta": {"progressToken": "token"}}
    return Step("tools/call", params, **expectations)


def wrong_call(name, arguments, culprit):
    return call(name, arguments, shows=culprit, fails=True, breaks_schema=True)


def read(uri, **expectations):
    return Step("resources/read", {"uri": uri}, **expectations)


def prompt(name, arguments, **expectations):
    return Step("prompts/get", {"name": name, "arguments": arguments}, **expectations)


def complete(reference, name, value, others=None, **expectations):
    ref = {"type": "ref/resource", "uri": reference}
    ref = ref if "://" in reference else {"type": "ref/prompt", "name": reference}
    context = {"context": {"arguments": others}} if others else {}
    params = {"ref": ref, "argument": {"name": name, "value": value}, **context}
    return Step("completion/complete", params, **expectations)


ALL_LISTS = [Step(method, fails=None) for method in LISTS]
UNKNOWN_NAMES = [
    call("no_such_tool", {}, fails=True, names_nothing=True),
    prompt("no_such_prompt", {}, fails=True, names_nothing=True),
    read("nowhere://nothing", fails=True, names_nothing=True),
]


def has_failed(answer):
    return "error" in answer or answer["result"].get("isError", False)


def text_of(answer):
    return json.dumps(answer, ensure_ascii=False)


def ask(client, step, prefix):
    params = dict(step.params)
    if "name" in params:
        params["name"] = prefix + params["name"]
    if "name" in params.get("ref", {}):
        params["ref"] = {**params["ref"], "name": prefix + params["ref"]["name"]}

    def shows():
        return step.shows in text_of(client.request(step.method, params))

    if step.settles:
        wait_for(f"{step.shows} in {step}, from each gateway", lambda: shows() and shows())
    answer = client.request(step.method, params)
    return {**answer, "heard": [it for it in answer["heard"] if it["method"] in step.hears]}


def play(client, steps, prefix=""):
    """Gives each step with its answer. It follows every resource link, as a client would."""
    played = []
    for step in steps:
        answer = ask(client, step, prefix)
        played.append((step, answer))
        content = answer.get("result", {}).get("content", [])
        played += play(client, [read(it["uri"]) for it in content if it["type"] == "resource_link"])
    return played
