"""Metrics, the dashboard and the alerts, against real Prometheus and promtool."""

import json
import math
import re
from contextlib import suppress
from pathlib import Path

import yaml

from harness import REPOSITORY, http, rpc, wait_for
from tests.operations.support import (
    ALERTS,
    DASHBOARD,
    Prometheus,
    call,
    load,
    metric_names,
    run,
    samples,
    start,
)

RULES = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]
MANUAL = REPOSITORY / "docs/observability.md"


def start_probe(cluster, gateways=1):
    return start(cluster, {"servers": {"probe": cluster.stdio_server("probe")}}, gateways)


def test_series_start_at_zero_and_take_no_text_from_callers(cluster):
    worker, _ = start_probe(cluster)
    gateway = cluster.node("gateway")  # The first one has been polled, and has counted that.
    before = [samples(node.admin) for node in [gateway, worker]]
    counters = {name: value for it in before for name, value in it.items() if re.match(r"\w+_total\b", name)}
    assert set(counters.values()) == {0}
    assert 'mcpq_calls_total{outcome="timeout",server="probe",tool="echo"}' in counters

    marker = "callers-text"
    call(gateway.url, "probe_echo", {"text": marker}, {"User-Agent": marker})
    call(gateway.url, "probe_echo", {marker: 1})
    call(gateway.url, "probe_fail")
    call(gateway.url, marker)
    call(gateway.url, f"probe_{marker}")
    call(f"{gateway.url}/servers/probe", marker)
    call(f"{gateway.url}/servers/{marker}", "echo")
    call(gateway.url, "probe_count", headers={"Mcp-Session-Id": marker})
    call(gateway.url, "probe_count", headers={"MCP-Protocol-Version": marker})
    call(gateway.url, "probe_count", headers={"Origin": f"https://{marker}.example"})
    for method, params in [
        (marker, {}),
        ("resources/read", {"uri": marker}),
        ("prompts/get", {"name": marker}),
    ]:
        rpc(f"{gateway.url}/servers/probe/mcp", method, params)
    http(f"{gateway.url}/mcp", marker)
    http(f"{gateway.url}/{marker}")

    after = [samples(node.admin) for node in [gateway, worker]]
    assert [set(it) for it in after] == [set(it) for it in before]
    assert after[0]['mcpq_calls_total{outcome="ok",server="probe",tool="echo"}'] == 1
    assert after[0]['mcpq_calls_total{outcome="error",server="probe",tool="fail"}'] == 1


def test_metrics_are_clean_and_documented(cluster):
    worker, [gateway] = start_probe(cluster)
    exported = set()
    for node in [gateway, worker]:
        text = http(f"{node.admin}/metrics").text
        run("promtool", "check", "metrics", stdin=text)
        exported |= set(re.findall(r"^# TYPE (\w+)", text, re.MULTILINE))
    assert exported == set(re.findall(r"^\| `(mcpq_\w+)`", MANUAL.read_text(), re.MULTILINE))
    assert metric_names(ALERTS.read_text() + DASHBOARD.read_text()) <= exported


def test_every_dashboard_query_returns_data(cluster):
    worker, gateways = start_probe(cluster, gateways=2)
    nodes = [*gateways, worker, cluster.node("worker")]
    dashboard = json.loads(DASHBOARD.read_text())

    def expand(query):
        return query.replace("$job", "mcpq").replace("$server", ".*").replace("$__rate_interval", "1m")

    # A fallback would hide a query that matches nothing.
    queries = [
        expand(target["expr"]).removesuffix(" or vector(0)")
        for panel in dashboard["panels"]
        for target in panel.get("targets", [])
    ]
    assert queries

    def traffic():
        for gateway in gateways:
            call(gateway.url, "probe_sleep", {"ms": 20})
            call(gateway.url, "probe_fail")
            call(gateway.url, "absent")

    def without_data():
        return [query for query in queries if not any(map(math.isfinite, prometheus.values(query)))]

    with load(traffic):
        prometheus = Prometheus(cluster, [node.admin for node in nodes])
        with suppress(TimeoutError):
            wait_for("data", lambda: not without_data())
        assert without_data() == []

    offered = {}
    for variable in dashboard["templating"]["list"]:
        if match := re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]):
            offered[variable["name"]] = prometheus.api(
                f"label/{match[2]}/values", **{"match[]": expand(match[1])}
            )
    assert offered == {"job": ["mcpq"], "server": ["probe"]}

    [group] = prometheus.api("rules")["groups"]
    assert {(rule["health"], rule["state"] == "firing") for rule in group["rules"]} == {("ok", False)}


def test_promtool_fires_each_alert():
    cases = Path(__file__).with_name("alerts.test.yaml")
    run("promtool", "test", "rules", cases)
    assert set(re.findall(r'alertname="(\w+)"', cases.read_text())) == {rule["alert"] for rule in RULES}


def test_each_alert_says_what_to_do():
    for rule in RULES:
        assert rule["annotations"]["summary"] and rule["annotations"]["action"]
        assert f"`{rule['alert']}`" in MANUAL.read_text()
