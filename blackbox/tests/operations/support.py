"""What the operations tests share: calls, load, metrics and a real Prometheus."""

import json
import re
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import urlencode

import yaml

from harness import REPOSITORY, free_port, http, rpc, wait_for

DEPLOY = REPOSITORY / "deploy"
CHART = DEPLOY / "helm/mcpq"
ALERTS = CHART / "files/alerts.yaml"
DASHBOARD = CHART / "files/dashboard.json"


def run(*command, stdin=None):
    """The standard output of a command that must succeed."""
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def substitute(text, replacements):
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, new)
    return text


def address(url):
    return url.removeprefix("http://")


def call(url, tool, arguments=None, headers=None, meta=None):
    params = {"name": tool, "arguments": arguments or {}} | ({"_meta": meta} if meta else {})
    return rpc(f"{url}/mcp", "tools/call", params, headers)


def text_of(reply):
    assert reply.status == 200 and "result" in reply.json(), reply.text
    return reply.json()["result"]["content"][0]["text"]


def start(cluster, config, gateways=1, flags=(), env=None):
    """Redis, a worker and gateways that serve every server of `config`. Gives the last two."""
    cluster.configure(config)
    cluster.redis()
    worker = cluster.node("worker", *flags, env=env)
    nodes = [cluster.node("gateway", *flags, env=env) for _ in range(gateways)]
    for gateway in nodes:
        cluster.await_servers(gateway, list(config["servers"]))
    return worker, nodes


@contextmanager
def load(action, callers=2):
    """Repeats `action` at a gentle pace, and gives the growing list of its results. Raises what it does."""
    results, stop = [], threading.Event()

    def repeat():
        while not stop.wait(0.01):
            results.append(action())

    with ThreadPoolExecutor(callers) as pool:
        running = [pool.submit(repeat) for _ in range(callers)]
        try:
            yield results
        finally:
            stop.set()
            for caller in running:
                caller.result()


def samples(admin):
    """A process's series, as `name{labels}` to value."""
    lines = [line for line in http(f"{admin}/metrics").text.splitlines() if not line.startswith("#")]
    return {series: float(value) for series, value in (line.rsplit(" ", 1) for line in lines)}


def metric_names(text):
    return {re.sub(r"_(bucket|sum|count)$", "", name) for name in re.findall(r"\bmcpq_[a-z_]+", text)}


class Prometheus:
    """Runs on Compose's configuration, with other targets and a quicker pace."""

    def __init__(self, cluster, admins, job="mcpq"):
        config = yaml.safe_load((DEPLOY / "compose/prometheus.yaml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(ALERTS)]
        targets = [address(admin) for admin in admins]
        config["scrape_configs"][0] |= {
            "job_name": job,
            "static_configs": [{"targets": targets}],
            "dns_sd_configs": [],
        }
        file = cluster.folder / "prometheus.yaml"
        file.write_text(json.dumps(config))
        self.url = f"http://127.0.0.1:{free_port()}"
        flags = [f"--config.file={file}", f"--web.listen-address={address(self.url)}"]
        cluster.spawn("prometheus", ["prometheus", *flags, f"--storage.tsdb.path={cluster.folder / 'tsdb'}"])
        wait_for("Prometheus", lambda: http(f"{self.url}/-/ready").status == 200, 60)
        wait_for("a scrape of every target", lambda: self.values("sum(up)") == [len(targets)], 60)

    def api(self, path, **parameters):
        reply = http(f"{self.url}/api/v1/{path}?{urlencode(parameters)}")
        assert reply.status == 200, f"{parameters}: {reply.text}"
        return reply.json()["data"]

    def values(self, query):
        return [float(series["value"][1]) for series in self.api("query", query=query)["result"]]
