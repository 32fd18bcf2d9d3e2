"""The official conformance suite, at one server's own endpoint."""

import functools
import json

import pytest
import yaml

from harness import INTEROP

REQUIREMENTS = INTEROP / "node_modules/@modelcontextprotocol/conformance/requirements"

pytestmark = pytest.mark.parametrize("server", ["http", "stdio"])


@pytest.fixture(scope="module")
def servers(fleet):
    return {"http": fleet.http_server("conformance"), "stdio": fleet.stdio_server("conformance")}


@pytest.fixture(scope="module")
def suite(fleet, base):
    """Runs the suite once for a server and a revision. Gives its exit code, and the checks by scenario."""

    @functools.cache
    def run(server, revision):
        results = fleet.folder / f"{server}-{revision}"
        flags = ["--url", f"{base}/servers/{server}/mcp", "--requirements", revision, "-o", results]
        code = fleet.spawn("suite", ["conformance", "server", *flags]).popen.wait(150)
        # A folder is named server-{scenario}-{timestamp}, and the timestamp has six parts.
        return code, {
            path.parent.name.removeprefix("server-").rsplit("-", 6)[0]: json.loads(path.read_text())
            for path in results.glob("*/checks.json")
        }

    return run


def faults(checks):
    """Empty for a scenario that passed. One that checked nothing has not."""
    failed = [(it["id"], it.get("errorMessage")) for it in checks if it["status"] == "FAILURE"]
    return failed if failed or any(it["status"] == "SUCCESS" for it in checks) else ["no check succeeded"]


@pytest.mark.parametrize(("revision", "count"), [("2025-11-25", 30), ("2026-07-28", 37)])
def test_every_scored_scenario_passes(suite, server, revision, count):
    scored = yaml.safe_load((REQUIREMENTS / f"{revision}.yaml").read_text())["server"]
    code, checks = suite(server, revision)
    assert len(set(scored)) == count
    assert {name: faults(checks[name]) for name in scored} == {name: [] for name in scored}
    assert code == 0


@pytest.mark.parametrize(
    ("revision", "scenario"),
    [
        ("2025-11-25", "server-session-lifecycle"),
        ("2025-11-25", "json-schema-2020-12"),
        ("2026-07-28", "json-schema-2020-12"),
        ("2026-07-28", "http-header-validation"),
        ("2026-07-28", "http-custom-header-server-validation"),
    ],
)
def test_an_unscored_scenario_passes(suite, server, revision, scenario):
    _, checks = suite(server, revision)
    assert faults(checks[scenario]) == []
