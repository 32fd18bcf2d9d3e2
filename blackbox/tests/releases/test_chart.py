"""Values that were written for the release's chart have the same effect in this one."""

import itertools
import json
import re

import pytest
import yaml

from harness import Cluster, wait_for
from tests.operations.kubelet import Kubelet, render
from tests.operations.support import call
from tests.releases.builds import NEW, assert_kept
from tests.releases.schemas import admitted, narrowed, resolve

OPEN = {"allowAnonymous": True}
MARK = re.compile(r"(?<!\d)47\d{3}(?!\d)")


def schema_of(build):
    return json.loads((build.chart / "values.schema.json").read_text())


def defaults_of(build):
    return yaml.safe_load((build.chart / "values.yaml").read_text())


def leaves(value, path=""):
    """Each scalar, with its path. The order of a list is left out."""
    if isinstance(value, dict):
        return [it for key, child in value.items() for it in leaves(child, f"{path}.{key}")]
    if isinstance(value, list):
        return [it for child in value for it in leaves(child, f"{path}[]")]
    return [(path, value)]


def effects(build, values):
    """The resources, their selectors, which an upgrade cannot change, and the place of each marked value."""
    found = set()
    for (kind, name), manifest in render(values, folder=build.chart).items():
        found.add((kind, name))
        if kind == "Deployment":
            found.add((kind, name, json.dumps(manifest["spec"]["selector"], sort_keys=True)))
        for path, value in leaves(manifest):
            if "checksum" not in path:
                found |= {(kind, name, path, mark) for mark in MARK.findall(str(value))}
    return found


def every_value(schema, switches):
    """Values that set each key of a schema, texts and numbers to a mark of their own."""
    marks = itertools.count(47000)

    def fill(node):
        node, mark = resolve(schema, node), next(marks)
        match node.get("type"):
            case _ if "enum" in node:
                return node["enum"][-1]
            case "boolean":
                return switches
            case "string":
                texts = [f"v{mark}", f"{mark}s", f"{mark}mb"]
                return next(it for it in texts if re.search(node.get("pattern", ""), it))
            case "array":
                return [fill(node["items"])]
            case "object" if "properties" in node:
                return {key: fill(child) for key, child in node["properties"].items()}
            case "object":
                return {f"k{mark}": fill(node.get("additionalProperties", {"type": "string"}))}
        return mark

    return fill(schema)


def completed(values):
    """Adds what rendering insists on: a decision about callers, and the servers that pools name."""
    named = [name for pool in values.get("workers", {}).values() for name in pool.get("only", [])]
    return OPEN | {"config": {"servers": dict.fromkeys(named, {"command": "true"})}} | values


def test_every_value_keeps_its_types_its_choices_and_its_range(old):
    assert_kept(admitted(schema_of(old)), admitted(schema_of(NEW)))
    # A key that the chart demands and also supplies asks nothing of the operator.
    supplied = {" needs ".join(path.rsplit(".", 1)) for path, _ in leaves(defaults_of(NEW))}
    assert set(narrowed(schema_of(old), schema_of(NEW))) - supplied == set()


def test_the_defaults_and_the_samples_make_the_same_resources(old):
    defaults = defaults_of(old)
    examples = [yaml.safe_load(path.read_text()) for path in old.chart.glob("examples/*.yaml")]
    blocks = [yaml.safe_load(text) for page in old.pages() for text in page.blocks("yaml")]
    samples = [it for it in blocks if set(it) & (set(defaults) - set(old.schema()["properties"]))]
    assert examples and samples
    for values in map(completed, [{}, defaults | OPEN, *examples, *samples]):
        assert_kept(effects(old, values), effects(NEW, values))


@pytest.mark.parametrize("switches", [True, False], ids=["all on", "all off"])
@pytest.mark.parametrize("own_pool", [True, False], ids=["own pool and Redis", "default pool and Redis"])
def test_every_value_reaches_the_same_place(old, switches, own_pool):
    values = every_value(schema_of(old), switches) | OPEN
    del values["config"]
    if not own_pool:
        del values["workers"], values["redis"]["urlSecret"], values["workerDefaults"]["only"]
        values["config"] = {"servers": {"v47999": {"command": "true"}}}
    values = completed(values)
    expected = effects(old, values)
    assert any(len(it) == 4 for it in expected), "no marked value was found"
    assert_kept(expected, effects(NEW, values))


def test_this_build_runs_in_the_pods_of_the_releases_chart(old, cluster):
    values = OPEN | {"config": {"servers": {"probe": Cluster.stdio_server("probe")}}}
    kubelet = Kubelet(cluster, render(values, folder=old.chart))
    _, gateway, _ = map(kubelet.start, ["mcpq-redis", "mcpq-gateway", "mcpq-worker-default"])
    wait_for("a call", lambda: "result" in call(gateway.url("http"), "probe_echo", {"text": ""}).json())
