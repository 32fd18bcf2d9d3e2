"""The public servers: how each is started, and its script.

A script leaves its server as it found it, or else changes the one child on each side in the same way.
"""

import json
import os
import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from tests.differential.script import Step, call, complete, prompt, read, wrong_call

PROGRESS, LOG = "notifications/progress", "notifications/message"
SAMPLING, ELICITATION = "sampling/createMessage", "elicitation/create"
AWKWARD = 'żółw 🐢 "quoted" \\ <b>\u2028\n\tend'

QUIET_FASTMCP = {
    "FASTMCP_CHECK_FOR_UPDATES": "off",
    "FASTMCP_SHOW_SERVER_BANNER": "false",
    "FASTMCP_TELEMETRY_MODE": "off",
}
NO_DOWNLOADS = "SET autoinstall_known_extensions = false; SET enable_external_access = false"
CHROMIUM_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
FIXED_COMMITS = {
    f"GIT_{who}_{what}": value
    for who in ["AUTHOR", "COMMITTER"]
    for what, value in [("NAME", "Ada"), ("EMAIL", "ada@example.com"), ("DATE", "1700000000 +0000")]
}
PAGE = """<!doctype html><title>Tally</title><link rel="icon" href="data:,">
<style>* { all: unset } style, title { display: none }</style>
<h1>Tally</h1> <output>0</output>
<button onclick="document.querySelector('output').value++">More</button>
"""


@dataclass(eq=False)
class Server:
    name: str
    command: list[str]
    script: Callable[[Path, str], list[Step]]
    """From the child's folder and the URL of `PAGE`."""
    speaks_stateless: bool = False
    env: dict[str, str] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    settings: dict = field(default_factory=dict)

    @property
    def is_served_in_both_eras(self):
        return self.settings.get("era") == "both"

    def install(self, folder):
        """Makes the folder of one child, and gives its entry in mcpq's configuration."""
        folder.mkdir(parents=True)
        for name, text in self.files.items():
            (folder / name).write_text(text)
        env = {name: value.format(folder=folder) for name, value in self.env.items()}
        env |= {"HOME": str(folder), "LC_ALL": "C.UTF-8", "TZ": "UTC"}
        command, *args = self.command
        return {"command": command, "args": args, "cwd": str(folder), "env": env, **self.settings}


def emptied(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    return folder


def everything(folder, page):
    packed = {"name": "note.gz", "data": "data:text/plain,hello", "outputType": "resourceLink"}
    template = "demo://resource/dynamic/text/{resourceId}"
    return [
        call("echo", {"message": AWKWARD}, shows="żółw 🐢"),
        call("get-sum", {"a": 0.1, "b": 1e21}, shows="1e+21"),
        call("get-tiny-image", {}, shows="image/png"),
        call("get-annotated-message", {"messageType": "error", "includeImage": True}, shows="priority"),
        call("get-structured-content", {"location": "Chicago"}, shows="structuredContent"),
        call("get-resource-reference", {"resourceType": "Text", "resourceId": 3}, shows="Resource 3"),
        call("get-resource-links", {"count": 3}, shows="resource_link"),
        call("trigger-long-running-operation", {"duration": 0.06, "steps": 3}, hears=(PROGRESS,)),
        call("trigger-sampling-request", {"prompt": "a haiku"}, shows="Polly", hears=(SAMPLING,)),
        call("trigger-elicitation-request", {}, shows="Ada", hears=(ELICITATION,)),
        call("gzip-file-as-resource", packed, shows="resource_link"),
        Step("resources/list", shows="note.gz", settles=True),
        wrong_call("get-resource-links", {"count": 99}, "count"),
        read("demo://resource/static/document/architecture.md", shows="# Everything Server"),
        read("demo://resource/dynamic/text/7", shows="Resource 7"),
        read("demo://resource/dynamic/text/seven", fails=True),
        prompt("simple-prompt", {}),
        prompt("args-prompt", {"city": "Tromsø"}, shows="Tromsø"),
        prompt("args-prompt", {}, fails=True),
        prompt("resource-prompt", {"resourceType": "Text", "resourceId": "2"}, shows="Resource 2"),
        complete("completable-prompt", "department", "S", shows="Sales"),
        complete("completable-prompt", "name", "", {"department": "Sales"}, shows="Eve"),
        complete(template, "resourceId", "4", shows='["4"]'),
    ]


def filesystem(folder, page):
    work = emptied(folder / "work")
    (work / "dot.png").write_bytes(bytes(range(256)))
    note, moved = str(work / "note.txt"), str(work / "box/moved.txt")
    return [
        call("list_allowed_directories", {}, shows=str(folder)),
        call("write_file", {"path": note, "content": f"first\n{AWKWARD * 20_000}"}),
        call("read_text_file", {"path": note}, shows="żółw"),
        call("write_file", {"path": note, "content": "first\nlast\n"}),
        call("edit_file", {"path": note, "edits": [{"oldText": "first", "newText": "second"}]}),
        call("create_directory", {"path": str(work / "box")}),
        call("move_file", {"source": note, "destination": moved}),
        call("read_text_file", {"path": moved, "head": 1}, shows="second"),
        call("read_media_file", {"path": str(work / "dot.png")}, shows="image/png"),
        call("directory_tree", {"path": str(work)}, shows="moved.txt"),
        call("read_text_file", {"path": note}, fails=True, shows="ENOENT"),
        wrong_call("write_file", {"path": note}, "content"),
    ]


def memory(folder, page):
    people = [{"name": name, "entityType": "person", "observations": [AWKWARD]} for name in ["Ada", "Bo"]]
    return [
        call("create_entities", {"entities": people}, shows="Ada"),
        call("create_relations", {"relations": [{"from": "Ada", "to": "Bo", "relationType": "knows"}]}),
        call("add_observations", {"observations": [{"entityName": "Bo", "contents": ["sails"]}]}),
        call("search_nodes", {"query": "sails"}, shows="Bo"),
        read("memory://knowledge-graph", shows="knows"),
        call("add_observations", {"observations": [{"entityName": "Cy", "contents": []}]}, fails=True),
        wrong_call("create_entities", {"entities": [{"name": "Cy"}]}, "entityType"),
        call("delete_entities", {"entityNames": ["Ada", "Bo"]}),
        call("read_graph", {}, shows='"entities": []'),
    ]


def thinking(folder, page):
    def think(number, shows="thoughtHistoryLength", **more):
        thought = {"thought": "Hm", "thoughtNumber": number, "totalThoughts": 6, "nextThoughtNeeded": True}
        return call("sequentialthinking", thought | more, shows=shows)

    return [
        *[think(number) for number in range(1, 5)],
        think(5, branchFromThought=2, branchId="aside", shows="aside"),
        think("6", nextThoughtNeeded="false", shows="aside"),
        wrong_call("sequentialthinking", {"thoughtNumber": 7}, "totalThoughts"),
    ]


def app(folder, page):
    return [
        call("get-time", {}, shows="structuredContent"),
        call("get-time", {"unasked": True}),
        read("ui://get-time/mcp-app.html", shows="text/html;profile=mcp-app"),
    ]


def browser(folder, page):
    tally = {"function": "() => `tally ${document.querySelector('output').value}`"}
    return [
        call("browser_navigate", {"url": page}, shows="Tally"),
        call("browser_click", {"target": "button"}),
        call("browser_click", {"target": "button"}),
        call("browser_evaluate", tally, shows="tally 2"),
        call("browser_snapshot", {}, shows="More"),
        call("browser_take_screenshot", {}, shows="image/png"),
        call("browser_tabs", {"action": "list"}, shows=page),
        call("browser_tabs", {"action": "select", "index": 9}, fails=True),
        wrong_call("browser_tabs", {"action": "juggle"}, "action"),
        call("browser_close", {}),
    ]


def git(folder, page):
    work = emptied(folder / "work")
    env = {"PATH": os.environ["PATH"], **FIXED_COMMITS}
    for words in [["init", "--initial-branch", "main"], ["commit", "--allow-empty", "--message", "Begin"]]:
        subprocess.run(["git", *words], cwd=work, env=env, check=True, capture_output=True)
    (work / "note.txt").write_text("één regel\n", encoding="utf-8")
    repo = {"repo_path": str(work)}
    return [
        call("git_status", repo, shows="note.txt"),
        call("git_create_branch", {**repo, "branch_name": "notes", "base_branch": None}),
        call("git_checkout", {**repo, "branch_name": "notes"}),
        call("git_add", {**repo, "files": ["note.txt"]}),
        call("git_diff_staged", repo, shows="+één regel"),
        call("git_commit", {**repo, "message": "Add a note"}),
        call("git_log", {**repo, "max_count": 5}, shows="Add a note"),
        call("git_branch", {**repo, "branch_type": "local"}, shows="* notes"),
        call("git_checkout", {**repo, "branch_name": "absent"}, fails=True),
        wrong_call("git_add", {**repo, "files": 7}, "files"),
    ]


def clock(folder, page):
    noon = {"source_timezone": "UTC", "time": "12:00", "target_timezone": "Asia/Kathmandu"}
    return [
        call("convert_time", noon, shows="17:45:00+05:45"),
        call("get_current_time", {"timezone": "Asia/Tokyo"}, shows="+09:00"),
        call("get_current_time", {"timezone": "Mars/Olympus"}, fails=True),
        wrong_call("convert_time", {"time": "12:00"}, "source_timezone"),
    ]


def duckdb(folder, page):
    def query(sql, **expectations):
        return call("execute_query", {"sql": sql}, **expectations)

    return [
        query("CREATE TABLE birds (name TEXT, seen HUGEINT, weight DOUBLE, tags TEXT[])"),
        query(
            "INSERT INTO birds VALUES ('żuraw', 18446744073709551617, 1e-7, ['tall']), ('kea', 2, 1, NULL)"
        ),
        query("UPDATE birds SET seen = seen + 1"),
        query("SELECT * FROM birds ORDER BY name", shows="18446744073709551618"),
        # A temporary table belongs to one connection, so only the child that made it can read it.
        query("CREATE TEMPORARY TABLE numbers AS FROM range(2000)"),
        query("FROM numbers ORDER BY 1", shows="truncated"),
        call("list_tables", {}, shows="birds"),
        call("list_columns", {"table": "birds"}, shows="HUGEINT"),
        query("SELECT * FROM fish", fails=True, shows="does not exist"),
        wrong_call("execute_query", {"sql": ["SELECT 1"]}, "sql"),
        query("DROP TABLE birds; DROP TABLE numbers"),
    ]


def library(folder, page):
    books = [{"title": "Dune", "copies": 3, "cover": None}, {"title": "Emma"}]
    return [
        call("find_book", {"title": "Dune"}, shows="9223372036854775809"),
        call("find_book", {"title": "Ulysses"}, fails=True, shows="There is no Ulysses"),
        call("count_copies", {"books": books, "factor": "12"}, shows="48"),
        call("link_book", {"title": "Emma"}, shows="resource_link"),
        call("take_stock", {}, hears=(PROGRESS, LOG)),
        *[call("sign_up", {}, shows="A card for Ada", hears=(ELICITATION,))] * 4,
        wrong_call("count_copies", {"books": [{"title": "Dune", "cover": "none"}]}, "cover"),
        read("library://logo", shows="blob"),
        prompt("review", {"title": "Emma"}, shows="a kind review"),
        prompt("review", {}, fails=True),
        complete("review", "title", "D", shows="Dracula"),
        complete("library://books/{title}", "title", "E", shows="Emma"),
    ]


ONE_WORKER = {"single_worker": True}
LAUNCH = {"executablePath": shutil.which("chromium"), "chromiumSandbox": False, "args": CHROMIUM_FLAGS}

SERVERS = [
    Server("everything", ["mcp-server-everything", "stdio"], everything, settings=ONE_WORKER),
    Server("files", ["mcp-server-filesystem", "."], filesystem),
    Server(
        "memory",
        ["mcp-server-memory"],
        memory,
        env={"MEMORY_FILE_PATH": "{folder}/graph.jsonl"},
        settings=ONE_WORKER,
    ),
    Server("thinking", ["mcp-server-sequential-thinking"], thinking, settings=ONE_WORKER),
    Server("app", ["mcp-server-basic-vanillajs", "--stdio"], app),
    Server(
        "browser",
        ["playwright-mcp", "--headless", "--isolated", "--timeout-settle", "0", "--config", "config.json"],
        browser,
        files={
            "config.json": json.dumps(
                {
                    "browser": {"browserName": "chromium", "launchOptions": LAUNCH},
                    "timeouts": {"action": 30_000},
                }
            )
        },
        settings={"isolation": "session"},
    ),
    Server("git", ["mcp-server-git"], git, speaks_stateless=True, env=FIXED_COMMITS),
    Server("time", ["mcp-server-time", "--local-timezone", "UTC"], clock, speaks_stateless=True),
    Server(
        "duckdb",
        ["mcp-server-motherduck", "--db-path", "zoo.duckdb", "--read-write", "--init-sql", NO_DOWNLOADS],
        duckdb,
        speaks_stateless=True,
        env=QUIET_FASTMCP,
        settings=ONE_WORKER,
    ),
    Server(
        "library",
        ["python", str(Path(__file__).with_name("fastmcp_server.py"))],
        library,
        speaks_stateless=True,
        env=QUIET_FASTMCP,
        settings={"era": "both"},
    ),
]
