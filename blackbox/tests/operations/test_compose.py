"""Compose and the Dockerfile, as far as they can be checked without a container engine."""

import re
import tomllib

import yaml

from harness import REPOSITORY
from harness.cluster import MCPQ
from tests.operations.support import ALERTS, CHART, DEPLOY, run

COMPOSE = DEPLOY / "compose"
SERVICES = yaml.safe_load((COMPOSE / "compose.yaml").read_text())["services"]


def test_compose_refers_to_what_exists_and_publishes_on_loopback():
    for service in SERVICES.values():
        assert all((COMPOSE / volume.split(":")[0]).exists() for volume in service.get("volumes", []))
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert set(service.get("depends_on", [])) <= set(SERVICES)
        if build := service.get("build"):
            dockerfile = (COMPOSE / build["context"] / build["dockerfile"]).read_text()
            stage = dockerfile.split(f" AS {build['target']}\n")[1].split("\nFROM ")[0]
            assert "\nUSER 10001:10001\n" in stage


def test_the_configurations_of_compose_are_valid(tmp_path):
    run(MCPQ, "check", "--config", COMPOSE / "config/mcpq.yaml")
    for file in [COMPOSE / "prometheus.yaml", ALERTS]:
        (tmp_path / file.name).write_text(file.read_text())
    run("promtool", "check", "config", tmp_path / "prometheus.yaml")


def test_versions_follow_the_workspace():
    package = tomllib.loads((REPOSITORY / "Cargo.toml").read_text())["workspace"]["package"]
    assert re.findall(r"FROM rust:([\d.]+)", (DEPLOY / "Dockerfile").read_text()) == [package["rust-version"]]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == package["version"]
