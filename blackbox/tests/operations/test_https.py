"""A remote server behind TLS is called only if its certificate is trusted."""

import socket
import subprocess
from urllib.parse import urlsplit

import pytest

from harness.process import free_port, wait_for
from harness.requests import http
from tests.operations.support import call

PROXY = """
defaults
  mode http
  timeout connect 10s
  timeout client 60s
  timeout server 60s
listen tls
  bind 127.0.0.1:{port} ssl crt {certificate}
  server probe {upstream}
"""


def issue(folder, name, *flags):
    request = "openssl req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256".split()
    files = ["-subj", f"/CN={name}", "-out", f"{name}.crt", "-keyout", f"{name}.crt.key"]
    subprocess.run([*request, *files, *flags], cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.crt"


@pytest.fixture
def roots(cluster):
    """Configures a server behind TLS, and gives the root that signed its certificate and another."""
    folder, port = cluster.folder, free_port()
    root, stranger = issue(folder, "root"), issue(folder, "stranger")
    extensions = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    certificate = issue(folder, "server", "-CA", root, "-CAkey", f"{root}.key", *extensions)
    upstream = urlsplit(cluster.http_server("probe")["url"])
    (folder / "tls.cfg").write_text(
        PROXY.format(port=port, certificate=certificate, upstream=upstream.netloc)
    )
    cluster.spawn("haproxy", ["haproxy", "-db", "-n", "200", "-f", folder / "tls.cfg"])
    wait_for("HAProxy", lambda: socket.create_connection(("127.0.0.1", port)).close() or True)
    cluster.configure({"servers": {"probe": {"url": f"https://127.0.0.1:{port}{upstream.path}"}}})
    return root, stranger


def test_a_trusted_server_is_called(cluster, roots):
    node = cluster.node("run", env={"SSL_CERT_FILE": str(roots[0])})
    cluster.await_servers(node, ["probe"])
    for text in ["on a new connection", "on a kept one"]:
        assert call(node.url, "probe_echo", {"text": text}).json()["result"]["content"][0]["text"] == text


def test_an_untrusted_one_fails_with_the_cause(cluster, roots):
    node = cluster.node("run", env={"SSL_CERT_FILE": str(roots[1])})
    error = wait_for(
        "the failure", lambda: http(f"{node.admin}/api/status").json()["servers"][0]["last_error"]
    )
    assert "UnknownIssuer" in error
