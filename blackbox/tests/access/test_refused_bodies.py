"""A request that is refused before its body has come leaves its connection fit for the next."""

from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest


@pytest.fixture(scope="module")
def address(shared):
    shared.configure({"auth": {"keys": [{"name": "one", "key": "a-key-that-is-long-enough-to-be-taken"}]}})
    return urlsplit(shared.node("run").url).netloc


@pytest.mark.parametrize(
    ("path", "origin", "status"),
    [("/mcp", None, 401), ("/mcp", "https://elsewhere.example", 403), ("/nowhere", None, 404)],
)
def test_the_connection_serves_the_next_request(address, path, origin, status):
    connection = HTTPConnection(address, timeout=30)
    connection.putrequest("POST", path)
    connection.putheader("Content-Length", "2")
    if origin:
        connection.putheader("Origin", origin)
    connection.endheaders()
    refusal = connection.getresponse()
    refusal.read()
    connection.send(b"{}")
    connection.request("GET", "/healthz")
    assert (refusal.status, connection.getresponse().status) == (status, 200)
    connection.close()
