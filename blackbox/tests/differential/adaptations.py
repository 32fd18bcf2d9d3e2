"""Every difference that is allowed between a server's own answer and the one through mcpq.

An adaptation turns the server's answer into the one that docs/compatibility.md promises, and names the place
that does. A mask hides, on both sides, a value that differs from run to run. Nothing else is forgiven.
"""

import base64
import copy
import difflib
import json
import re
from dataclasses import dataclass
from pathlib import Path

from tests.differential.script import LISTS
from tests.differential.wire import META, STATELESS

SERVER_INFO = f"{META}serverInfo"


@dataclass
class Pairing:
    server: str
    revision: str
    """The client's."""
    is_bridged: bool
    """The client is of the stateless era, and mcpq speaks to the server in the other."""
    prefix: str
    """Of the server's names. Empty at its own endpoint."""
    identity: dict
    """The server's `serverInfo`, or at `/mcp` mcpq's."""
    folders: tuple[Path, ...] = ()


def refused_arguments(step, answer, pairing):
    """By the client's revision: arguments that fail the tool's schema get a result with `isError`."""
    if step.breaks_schema:
        text = f"Invalid arguments for tool {pairing.prefix}{step.params['name']}: <why>"
        answer["result"] = {"content": [{"type": "text", "text": text}], "isError": True}
        answer["result"] |= {"resultType": "complete"} if pairing.revision == STATELESS else {}


def unknown_names(step, answer, pairing):
    """docs/merging.md: a gateway itself refuses a name that no server has, and a URI that leads to none."""
    if step.names_nothing and pairing.prefix:
        answer.pop("result", None)
        if step.method == "resources/read":
            code = -32602 if pairing.revision == STATELESS else -32002
            answer["error"] = {"code": code, "message": "Resource not found", "data": step.params}
        else:
            kind = "tool" if step.method == "tools/call" else "prompt"
            message = f"Unknown {kind}: {pairing.prefix}{step.params['name']}"
            answer["error"] = {"code": -32602, "message": message}


def bridged_results(step, answer, pairing):
    """Stateless-era client, handshake-era server: `resultType`, and for a resource how long to keep it.

    How a server's era is found: that goes for a shared child of both eras too, which names itself in `_meta`
    only in the era that mcpq does not speak to it.
    """
    if pairing.is_bridged and "result" in answer:
        result = answer["result"]
        result["resultType"] = "complete"
        result |= {"ttlMs": 0, "cacheScope": "private"} if step.method == "resources/read" else {}
        if result.get("_meta", {}).pop(SERVER_INFO, None) and not result["_meta"]:
            del result["_meta"]


def catalog_lists(step, answer, pairing):
    """In every pairing: lists come from the catalog, and stateless-era clients may keep one for 10 s."""
    if step.method in LISTS and answer.get("error", {}).get("code") == -32601:
        answer["error"]["message"] = f"Method not found: {step.method}"
    elif step.method in LISTS and pairing.revision == STATELESS:
        answer["result"] |= {"ttlMs": 10_000, "cacheScope": "private", "resultType": "complete"}
        answer["result"]["_meta"] = {SERVER_INFO: pairing.identity}


ADAPTATIONS = [refused_arguments, unknown_names, bridged_results, catalog_lists]

# By server: what differs from run to run, as a pattern over the answer's JSON, and what is put in its place.
MASKS = {
    "everything": [
        # The time of day at which a resource was made, in text and in Base64.
        (r'(?<="blob": ")UmVzb3VyY2Ug[^"]*', lambda it: f"<base64>{base64.b64decode(it[0]).decode()}"),
        (r"created at \d+:\d\d:\d\d\s[AP]M", "created at <time>"),
    ],
    # The present moment, which is all that its tool gives.
    "app": [(r"\d{4}-\d\d-\d\dT[\d:.]{12}Z", "<now>")],
    # The moment in the name of each file that it saves.
    "browser": [(r"page-\d{4}-\d\d-\d\dT[\d-]{12}Z", "page-<now>")],
    "time": [
        # Today's date and weekday, and the time in Tokyo.
        (r"\d{4}-\d\d-\d\dT", "<today>T"),
        (r"(Mon|Tues|Wednes|Thurs|Fri|Satur|Sun)day", "<weekday>"),
        (r"T[\d:]{8}\+09:00", "T<now>+09:00"),
    ],
}


def masked(step, answer, pairing):
    text = json.dumps(answer, indent=1, sort_keys=True, ensure_ascii=False)
    # Each child has a folder of its own.
    for folder in pairing.folders:
        text = text.replace(str(folder), "<folder>")
    # Arguments are refused in the words of whoever refuses them, which must name the wrong one.
    if step.breaks_schema:
        reason = rf'(?=.*{step.shows})(\\.|[^"\\])+'
        text = re.sub(rf"(Invalid arguments for tool \S+: ){reason}", r"\1<why>", text)
    for pattern, replacement in MASKS.get(pairing.server, []):
        text = re.sub(pattern, replacement, text)
    return text.split("\n")


def differences(step, direct, through, pairing):
    """The lines of a diff, or none. It compares text, to which 1, 1.0 and `true` are three values."""
    expected = copy.deepcopy(direct)
    for adapt in ADAPTATIONS:
        adapt(step, expected, pairing)
    sides = [masked(step, answer, pairing) for answer in (expected, through)]
    lines = difflib.unified_diff(*sides, f"expected of {step}", "through mcpq", lineterm="")
    return [line[:400] for line in lines]


def introduction(greeting):
    """What `initialize` and `server/discover` both tell of a server."""
    capabilities = copy.deepcopy(greeting["capabilities"])
    # Limits: a client sees only mcpq's tasks.
    capabilities.pop("tasks", None)
    extensions = capabilities.pop("extensions", {})
    extensions.pop(f"{META}tasks", None)
    # In every pairing: every list is declared `listChanged`.
    for kind in capabilities.keys() & {"tools", "prompts", "resources"}:
        capabilities[kind].pop("listChanged", None)
    identity = greeting.get("serverInfo") or greeting["_meta"][SERVER_INFO]
    return {
        "capabilities": capabilities,
        "extensions": extensions,
        "identity": identity,
        "instructions": greeting.get("instructions"),
    }
