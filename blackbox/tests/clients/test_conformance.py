"""The official conformance suite, at one server's own endpoint."""

import functools
import json

import pytest
import yaml

from harness import BLACKBOX

REQUIREMENTS = BLACKBOX / "node_modules/@modelcontextprotocol/conformance/requirements"

# Unscored scenarios of 2026-07-28, with the number of checks in each.
CHECKS = {
    "http-header-validation": 14,
    "http-custom-header-server-validation": 10,
    "tasks-capability-negotiation": 5,
    "tasks-dispatch-and-envelope": 9,
    "tasks-lifecycle": 9,
    "tasks-mrtr-composition": 2,
    "tasks-mrtr-input": 4,
    "tasks-request-headers": 5,
    "tasks-request-state-removal": 3,
    "tasks-required-task-error": 3,
    "tasks-wire-fields": 4,
}
# It needs a tool that asks first and only then becomes a task, which is the server's to decide.
NEEDS_OWN_TASKS = "tasks-mrtr-composition"

on_both_transports = pytest.mark.parametrize("server", ["http", "stdio"])


@pytest.fixture(scope="module")
def servers(fleet):
    """Two with tasks of their own, and one for which mcpq makes them."""
    slow = ["slow_compute", "*_job", "confirm_delete", "multi_input"]
    return {
        "http": fleet.http_server("conformance", "--tasks"),
        "stdio": fleet.stdio_server("conformance", "--tasks") | {"era": "both"},
        "taskless": fleet.http_server("conformance") | {"tasks": slow},
    }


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


@on_both_transports
@pytest.mark.parametrize(("revision", "count"), [("2025-11-25", 30), ("2026-07-28", 37)])
def test_every_scored_scenario_passes(suite, server, revision, count):
    scored = yaml.safe_load((REQUIREMENTS / f"{revision}.yaml").read_text())["server"]
    code, checks = suite(server, revision)
    assert len(set(scored)) == count
    assert {name: faults(checks[name]) for name in scored} == {name: [] for name in scored}
    assert code == 0


@on_both_transports
@pytest.mark.parametrize(
    ("revision", "scenario"),
    [
        ("2025-11-25", "server-session-lifecycle"),
        ("2025-11-25", "json-schema-2020-12"),
        ("2026-07-28", "json-schema-2020-12"),
    ],
)
def test_an_unscored_scenario_passes(suite, server, revision, scenario):
    _, checks = suite(server, revision)
    assert faults(checks[scenario]) == []


@pytest.mark.parametrize(
    ("server", "scenario"),
    [
        (server, scenario)
        for server in ("http", "stdio", "taskless")
        for scenario in CHECKS
        if (server, scenario) != ("taskless", NEEDS_OWN_TASKS)
    ],
)
def test_each_check_of_tasks_and_headers_succeeds(suite, server, scenario):
    checks = suite(server, "2026-07-28")[1][scenario]
    assert [it for it in checks if it["status"] != "SUCCESS"] == []
    assert len(checks) == CHECKS[scenario]


def test_the_only_other_scenario_of_tasks_is_one_that_the_suite_skips(suite):
    _, checks = suite("http", "2026-07-28")
    others = {name: checks[name] for name in checks if name.startswith("tasks-") and name not in CHECKS}
    statuses = {name: [it["status"] for it in found] for name, found in others.items()}
    assert statuses == {"tasks-status-notifications": ["SKIPPED"]}
