"""The release's metrics keep their names, types, labels and buckets."""

import re
from contextlib import suppress

from harness import http, wait_for
from tests.releases.builds import NEW, assert_kept
from tests.releases.support import endpoint
from tests.tasks.support import Caller


def exported(role, node):
    text = http(f"{node.admin}/metrics").text
    found = {(role, name, "type", kind) for name, kind in re.findall(r"^# TYPE (\w+) (\w+)", text, re.M)}
    for name, labels in re.findall(r"^(\w+)\{(.*)\} ", text, re.M):
        for label, value in re.findall(r'(\w+)="(.*?)"', labels):
            found.add((role, name, label, "any" if label == "version" else value))
    return found


def test_every_metric_keeps_its_name_its_type_and_its_labels(old, deployment):
    cached = {"cache": {"tools": ["echo"], "ttl": "1h"}}
    deployment.prepare({"probe": deployment.probe() | cached}, audit={"file": "audit.jsonl"})
    documented = set(re.findall(r"^\| `(mcpq_\w+)`", "".join(page.text for page in old.pages()), re.M))
    assert documented

    def scrape(build, is_complete):
        nodes = {"worker": deployment.add_worker(build), "gateway": deployment.add_gateway(build)}
        Caller(endpoint(nodes["gateway"])).call("echo", text=build.name)

        def read():
            return {it for role, node in nodes.items() for it in exported(role, node)}

        # Some series appear with a process's first round of measuring.
        with suppress(TimeoutError):
            wait_for("every series", lambda: is_complete(read()), 10)
        found = read()
        deployment.stop(deployment.gateways)
        deployment.stop(deployment.workers)
        return found

    def shows_all(found):
        return documented <= {name for _, name, *_ in found}

    released = scrape(old, shows_all)
    assert shows_all(released), "this configuration does not show every metric of the release"
    assert_kept(released, scrape(NEW, released.issubset))
