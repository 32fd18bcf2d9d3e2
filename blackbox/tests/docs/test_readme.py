"""The README's commands, run by a shell as they are written, but on free ports."""

import os
import re
import subprocess

import pytest

from harness import REPOSITORY, free_port, http, wait_for
from harness.cluster import MCPQ
from harness.process import PATH


class Terminal:
    def __init__(self, cluster):
        self.cluster = cluster
        self.ports = {port: str(free_port()) for port in ("8080", "6379")}
        programs = cluster.folder / "bin"
        programs.mkdir()
        (programs / "mcpq").symlink_to(MCPQ.resolve())
        self.url = f"http://127.0.0.1:{self.ports['8080']}"
        self.env = {
            "PATH": f"{programs}{os.pathsep}{PATH}",
            "MCPQ_LISTEN": self.ports["8080"],
            "MCPQ_ADMIN_LISTEN": "0",
        }

    def shell(self, line):
        return ["sh", "-c", re.sub(r"\b(8080|6379)\b", lambda port: self.ports[port[0]], line)]

    def start(self, line):
        return self.cluster.spawn("shell", self.shell(line), self.env)

    def run(self, line):
        result = subprocess.run(
            self.shell(line),
            cwd=self.cluster.folder,
            env=self.env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert result.returncode == 0, f"{line}\n{result.stdout}{result.stderr}"
        return result.stdout

    def await_tool(self, name):
        wait_for(f"the tool {name}", lambda: name in str(http(f"{self.url}/mcp/tools/list").json()))


@pytest.fixture
def terminal(cluster):
    return Terminal(cluster)


@pytest.fixture(scope="module")
def blocks(read_page):
    """The lines of each shell block. A new block needs a test here."""
    found = [block.splitlines() for block in read_page("README.md").blocks("sh")]
    return dict(zip(["start", "try", "own", "cluster"], found, strict=True))


def test_the_quick_start_gives_what_it_says(terminal, blocks):
    install, serve = blocks["start"]
    assert (REPOSITORY / re.match(r"cargo install .*--path (\S+)", install)[1] / "Cargo.toml").exists()
    terminal.start(serve).expect("Serving the demo tools")
    terminal.await_tool("convert_temp")
    call, curl = (terminal.run(line) for line in blocks["try"])
    promised = blocks["try"][0].split("# ")[1]
    assert call.strip() == promised
    assert promised in curl


def test_the_starter_file_is_served_by_a_cluster(terminal, blocks):
    outputs = [terminal.run(line) for line in blocks["own"]]
    assert re.fullmatch(r"\d{4}-\d\d-\d\d", outputs[-1].strip())

    *servers, status = blocks["cluster"]
    for line in servers:
        terminal.start(line.removesuffix("&"))
    terminal.await_tool("local_today")
    wait_for("a worker in the status", lambda: re.search(r"\bworker\b", terminal.run(status)))
    assert re.search(r"\d{4}-\d\d-\d\d", terminal.run(f"mcpq call local_today --url {terminal.url}/mcp"))
