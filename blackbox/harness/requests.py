"""Plain HTTP, for what no official client would send."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPMessage
from typing import Any
from urllib.parse import urlsplit


@dataclass
class Reply:
    status: int
    headers: HTTPMessage
    text: str

    def json(self) -> Any:
        return json.loads(self.text)

    def is_from_known_server(self) -> bool:
        """False while the server at the endpoint that was asked has not been published."""
        return self.status != 404 and '"unavailable"' not in self.text


def http(
    url: str, body: Any = None, headers: Mapping[str, str] | None = None, method: str | None = None
) -> Reply:
    """A GET, or with a body a POST. A body that is not text is sent as JSON."""
    parts = urlsplit(url)
    connection = HTTPConnection(parts.netloc, timeout=90)
    payload = None if body is None else (body if isinstance(body, str) else json.dumps(body)).encode()
    target = f"{parts.path or '/'}?{parts.query}" if parts.query else parts.path or "/"
    try:
        all_headers = {"Content-Type": "application/json", **(headers or {})}
        connection.request(method or ("GET" if body is None else "POST"), target, payload, all_headers)
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read().decode())
    finally:
        connection.close()


def rpc(url: str, method: str, params: Any = None, headers: Mapping[str, str] | None = None) -> Reply:
    """One JSON-RPC request with no session, answered as JSON."""
    return http(url, {"jsonrpc": "2.0", "id": 1, "method": method, "params": params or {}}, headers)
