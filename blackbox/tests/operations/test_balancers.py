"""The sample configurations in real HAProxy and nginx, with only their addresses changed."""

import json
import uuid
from collections import Counter
from contextlib import closing
from http.client import HTTPConnection

import pytest

from harness import free_port, http, rpc, wait_for
from tests.operations.support import DEPLOY, address, call, load, samples, start, substitute, text_of

NGINX_MAIN = """
daemon off;
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    include sample.conf;
}
"""


def haproxy(cluster, port, upstreams):
    local = {
        "bind :8080": f"bind 127.0.0.1:{port}",
        "parse-resolv-conf": f"nameserver unused 127.0.0.1:{port}",
    }
    file = cluster.folder / "haproxy.cfg"
    file.write_text(substitute((DEPLOY / "balancers/haproxy.cfg").read_text(), local | upstreams))
    cluster.spawn("haproxy", ["haproxy", "-db", "-n", "200", "-f", file])


def nginx(cluster, port, upstreams):
    local = {"listen 8080": f"listen 127.0.0.1:{port}"}
    sample = substitute((DEPLOY / "balancers/nginx.conf").read_text(), local | upstreams)
    (cluster.folder / "sample.conf").write_text(sample)
    (cluster.folder / "nginx.conf").write_text(NGINX_MAIN)
    cluster.spawn("nginx", ["nginx", "-e", "stderr", "-p", cluster.folder, "-c", "nginx.conf"])


@pytest.fixture(params=[haproxy, nginx])
def balanced(request, cluster):
    """The balancer's URL, and its two gateways."""
    probe = cluster.stdio_server("probe", "--ledger", str(cluster.folder / "ledger"))
    _, gateways = start(cluster, {"servers": {"probe": probe}, "shutdown": {"delay": "3s"}}, gateways=2)
    port = free_port()
    request.param(cluster, port, {f"gateway-{n}:8080": address(it.url) for n, it in enumerate(gateways, 1)})
    url = f"http://127.0.0.1:{port}"
    wait_for("the balancer", lambda: http(f"{url}/readyz").status == 200)
    return url, gateways


def gated_call(url, gate):
    """The messages of a call that reports progress once, and twice more when `gate` exists."""
    client = {
        "protocolVersion": "2025-06-18",
        "capabilities": {},
        "clientInfo": {"name": "t", "version": "1"},
    }
    headers = {
        "Mcp-Session-Id": rpc(f"{url}/mcp", "initialize", client).headers["Mcp-Session-Id"],
        "Content-Type": "application/json",
        "Accept": "application/json, text/event-stream",
    }
    params = {"name": "probe_gate", "arguments": {"file": str(gate)}, "_meta": {"progressToken": "p"}}
    body = json.dumps({"jsonrpc": "2.0", "id": 2, "method": "tools/call", "params": params})
    with closing(HTTPConnection(address(url), timeout=30)) as connection:
        connection.request("POST", "/mcp", body, headers)
        for line in connection.getresponse():
            if line.startswith(b"data:") and line[5:].strip():
                yield json.loads(line[5:])


def finish(messages, gate):
    gate.touch()
    *progress, answer = messages
    assert [message["params"]["progress"] for message in progress] == [2, 3]
    assert answer["result"]["content"][0]["text"] == "done"


def test_streams_progress_unbuffered(cluster, balanced):
    gate = cluster.folder / "gate"
    messages = gated_call(balanced[0], gate)
    # The tool cannot end before this has arrived.
    assert next(messages)["params"]["progress"] == 1
    finish(messages, gate)


def test_rides_out_a_drain(cluster, balanced):
    (url, gateways), gate = balanced, cluster.folder / "gate"
    messages = gated_call(url, gate)
    assert next(messages)["params"]["progress"] == 1
    [leaving] = [it for it in gateways if samples(it.admin)["mcpq_calls_in_flight"] == 1]

    def echo():
        tag = uuid.uuid4().hex
        assert text_of(call(url, "probe_echo", {"text": tag, "tag": tag})) == tag
        return tag

    def is_closed():
        try:
            http(f"{leaving.url}/healthz")
        except ConnectionError:
            return True
        return False

    def await_more_calls():
        wanted = len(answered) + 20
        wait_for("more calls", lambda: len(answered) >= wanted)

    with load(echo) as answered:
        await_more_calls()
        assert samples(leaving.admin)['mcpq_calls_total{outcome="ok",server="probe",tool="echo"}'] > 0
        leaving.process.popen.terminate()
        wait_for("the gateway to stop listening", is_closed)
        await_more_calls()
        finish(messages, gate)
        assert leaving.process.popen.wait(30) == 0
        await_more_calls()

    ledger = map(json.loads, (cluster.folder / "ledger").read_text().splitlines())
    runs = Counter(it["tag"] for it in ledger if it["event"] == "start" and it["tool"] == "echo")
    assert runs == Counter(answered)
