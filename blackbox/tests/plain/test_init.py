"""`mcpq init`, `mcpq new`, the schema and the completions."""

import json
import subprocess
import sys

import jsonschema
import pytest
import yaml

from harness import BLACKBOX, http, wait_for
from harness.cluster import MCPQ
from tests.plain.support import call, mcpq, result, text

KINDS = ["tool", "prompt", "resource", "template", "notification"]


def test_the_starter_file_works(tmp_path):
    assert mcpq(tmp_path, "init").returncode == 0
    assert (tmp_path / "mcpq.yaml").stat().st_mode & 0o077 == 0
    assert mcpq(tmp_path, "check", "--connect").returncode == 0
    assert mcpq(tmp_path, "call", "local_today").stdout.count("-") == 2


def convert(folder, document, name="mcp.json"):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(document if isinstance(document, str) else json.dumps(document))
    made = mcpq(folder, "init", name, env={"TOKEN": "s3cret", "HOME": str(folder)})
    assert made.returncode == 0, made.stderr
    assert "s3cret" not in (folder / "mcpq.yaml").read_text()
    return yaml.safe_load((folder / "mcpq.yaml").read_text())["servers"]


def test_a_desktop_file_becomes_one_that_works(tmp_path):
    probe = {
        "command": "node",
        "args": [str(BLACKBOX / "servers/probe.mjs")],
        "env": {"A": "${TOKEN}", "B": "no", "C": 'a: "b" #c'},
        "autoApprove": [],
        "disabledTools": ["big"],
    }
    off = {"command": "absent", "disabled": True}
    document = {"globalShortcut": "", "mcpServers": {"My Probe": probe, "off": off}}
    assert list(convert(tmp_path, document)) == ["My_Probe"]
    env = json.loads(mcpq(tmp_path, "call", "My_Probe_whoami", env={"TOKEN": "later"}).stdout)["env"]
    assert [env[name] for name in "ABC"] == ["later", "no", 'a: "b" #c']
    assert mcpq(tmp_path, "tools", "My_Probe_big", env={"TOKEN": ""}).returncode == 2


def test_an_editors_file_with_comments_and_its_own_variables(tmp_path):
    document = """\ufeff{ // mine
      "servers": {
        "files": {"type": "stdio", "command": "npx", "args": ["${workspaceFolder}/src", "${env:TOKEN}"],},
        "web": {"type": "http", "url": "https://example.com/mcp?k=${TOKEN}", "headers": {"x-k": "${TOKEN}"}},
      }}"""
    servers = convert(tmp_path, document, ".vscode/mcp.json")
    assert servers["files"]["args"][0] == f"{tmp_path}/src"
    assert servers["files"]["args"][1] in ["${TOKEN}", "${env:TOKEN}"]
    assert servers["web"] == {"url": "https://example.com/mcp?k=${TOKEN}", "headers": {"x-k": "${TOKEN}"}}
    assert mcpq(tmp_path, "check", env={"TOKEN": "a"}).returncode == 0


@pytest.mark.parametrize(
    "server",
    [
        {"command": "x", "args": ["${LEVEL:-info}"]},
        {"command": "x", "args": ["$${LITERAL}"]},
        {"command": "${TOOLS}/x", "cwd": "${PROJECT}"},
        {"url": "${SERVER_URL}"},
        {"url": "https://${SERVER_HOST}/mcp"},
        {"url": "http://localhost:${PORT}/mcp"},
    ],
    ids=["default", "escape", "paths", "url", "host", "port"],
)
def test_variables_are_kept_as_written(tmp_path, server):
    written = convert(tmp_path, {"mcpServers": {"a": server}})["a"]
    assert {key: written[key] for key in server} == server


def test_variables_that_an_editor_prompts_for_become_ordinary_ones(tmp_path):
    server = {"command": "x", "env": {"K": "${input:api-key}"}}
    document = {"inputs": [{"type": "promptString", "id": "api-key"}], "servers": {"a": server}}
    assert convert(tmp_path, document)["a"]["env"] == {"K": "${API_KEY}"}


def test_variables_of_an_env_file_stay_in_it(tmp_path):
    (tmp_path / ".env").write_text("K=s3cret\n")
    server = {"command": sys.executable, "envFile": "${workspaceFolder}/.env"}
    assert (
        f"{tmp_path}/.env" in convert(tmp_path, {"servers": {"a": server}}, ".vscode/mcp.json")["a"].values()
    )


def test_a_faulty_source_writes_nothing(tmp_path):
    (tmp_path / "mcp.json").write_text('{"mcpServers": {')
    for name in ["mcp.json", "absent.json"]:
        made = mcpq(tmp_path, "init", name)
        assert (made.returncode, name in made.stderr) == (2, True)
    assert not (tmp_path / "mcpq.yaml").exists()


@pytest.fixture(scope="module")
def scaffolds(shared):
    for kind in KINDS:
        assert f"--config my-{kind}.yaml" in mcpq(shared.folder, "new", kind, f"my-{kind}").stdout
    return [shared.folder / f"my-{kind}.yaml" for kind in KINDS]


def test_every_scaffold_works(shared, scaffolds):
    (shared.folder / "my-template/a.txt").write_text("a")
    command = [MCPQ, "run", "--listen=0", "--admin-listen=0", *(f"--config={file}" for file in scaffolds)]
    url = shared.spawn("run", command).expect(r"MCP endpoint: (\S+)/mcp")[1]
    for kind in KINDS:
        wait_for(kind, lambda kind=kind: http(f"{url}/servers/my-{kind}/mcp/tools/list").status == 200)
    assert text(call(url, "my-tool", text="-%s")) == "You said: -%s"
    [message] = result(url, "prompts/get", name="my-prompt", arguments={"topic": "queues"})["messages"]
    assert message["content"]["text"] == "Explain queues to a newcomer."
    for uri, content in [("docs://my-resource", "# my-resource\n"), ("docs://my-template/a.txt", "a")]:
        assert result(url, "resources/read", uri=uri)["contents"][0]["text"] == content
    http(
        f"{url}/mcp",
        {"jsonrpc": "2.0", "method": "notifications/my-notification", "params": {"message": "hi"}},
    )
    wait_for("the handler", lambda: (shared.folder / "my-notification.log").read_text() == "hi\n")


@pytest.mark.parametrize(
    ("words", "name"),
    [
        (["init"], "mcpq.yaml"),
        (["init", "-o", "a.yaml"], "a.yaml"),
        (["new", "worker", "a"], "a"),
        *[(["new", kind, "a"], "a.yaml") for kind in KINDS],
    ],
)
def test_nothing_is_overwritten_or_written_through_a_link(tmp_path, words, name):
    (tmp_path / name).write_text("mine")
    assert mcpq(tmp_path, *words).returncode == 1
    assert (tmp_path / name).read_text() == "mine"
    (tmp_path / name).unlink()
    (tmp_path / name).symlink_to("elsewhere")
    assert mcpq(tmp_path, *words).returncode == 1
    assert [file.name for file in tmp_path.iterdir()] == [name]


def test_a_new_resource_uses_the_file_that_is_there(tmp_path):
    (tmp_path / "a.md").write_text("mine")
    assert mcpq(tmp_path, "new", "resource", "a").returncode == 0
    assert (tmp_path / "a.md").read_text() == "mine"


@pytest.mark.parametrize("name", ["../a", "a/b", "a: b", ""])
def test_a_name_is_no_path(tmp_path, name):
    (tmp_path / "in").mkdir()
    assert mcpq(tmp_path / "in", "new", "tool", name).returncode == 2
    assert list(tmp_path.rglob("*")) == [tmp_path / "in"]


def test_the_schema_takes_the_scaffolds_and_examples_and_refuses_a_misspelt_key(tmp_path, scaffolds):
    schema = json.loads(mcpq(tmp_path, "schema").stdout)
    validator = jsonschema.validators.validator_for(schema)(schema)
    validator.check_schema(schema)
    mcpq(tmp_path, "init")
    for file in [tmp_path / "mcpq.yaml", *scaffolds, *BLACKBOX.parent.glob("examples/*/mcpq.yaml")]:
        validator.validate(yaml.safe_load(file.read_text()))
    assert not validator.is_valid({"servers": {"a": {"command": "x", "timeuot": "1s"}}})


@pytest.mark.parametrize("shell", ["zsh", "fish", "elvish", "powershell"])
def test_completions_name_the_commands(tmp_path, shell):
    script = mcpq(tmp_path, "completions", shell).stdout
    assert "notification" in script and "admin-listen" in script


def test_bash_completes(tmp_path):
    ask = '\nCOMP_WORDS=(mcpq new te); COMP_CWORD=2; _mcpq mcpq te new; echo "${COMPREPLY[@]}"'
    script = mcpq(tmp_path, "completions", "bash").stdout + ask
    assert subprocess.check_output(["bash"], input=script, text=True) == "template\n"


def test_settings_of_mcpq_and_every_exclusion_are_taken_over(tmp_path):
    (tmp_path / "mcp.json").write_text(
        '{"mcpServers": {"a": {"command": "x", "args": [1.10], "approval": ["write_*"],'
        ' "excludeTools": ["b"], "disabledTools": ["c"], "colour": "red"}}}'
    )
    made = mcpq(tmp_path, "init", "mcp.json")
    assert "colour" in made.stderr
    written = yaml.safe_load((tmp_path / "mcpq.yaml").read_text())["servers"]["a"]
    assert (written["args"], written["approval"], written["exclude"]) == (["1.10"], ["write_*"], ["b", "c"])


@pytest.mark.parametrize(
    ("servers", "cause"),
    [
        ({}, "no enabled server"),
        ({"a b": {"command": "x"}, "a_b": {"command": "y"}}, "also named a_b"),
        ({"a": {"type": "ws", "url": "http://127.0.0.1:1"}}, "type"),
    ],
)
def test_what_cannot_be_taken_over_is_refused(tmp_path, servers, cause):
    (tmp_path / "mcp.json").write_text(json.dumps({"mcpServers": servers}))
    made = mcpq(tmp_path, "init", "mcp.json")
    assert (made.returncode, cause in made.stderr) == (2, True), made.stderr


def test_a_list_that_lacks_a_server_is_no_success(tmp_path):
    (tmp_path / "mcpq.yaml").write_text("servers: {gone: {command: ./absent}}")
    listed = mcpq(tmp_path, "tools")
    assert (listed.returncode, "gone did not start" in listed.stderr) == (3, True)


def test_an_argument_cannot_be_the_host_header(tmp_path):
    tool = {"description": "Gets.", "http": {"url": "http://127.0.0.1:1/", "headers": {"Host": "{x}"}}}
    (tmp_path / "mcpq.yaml").write_text(json.dumps({"servers": {"a": {"tools": {"t": tool}}}}))
    assert "Host: may have no placeholders" in mcpq(tmp_path, "check").stderr
