"""An HTTP API that shows the keys that it gets, and a proxy that loses answers."""

import contextlib
import json
import socket
import socketserver
import threading
from http.client import parse_headers
from urllib.parse import urlsplit

from tests.access import mocks
from tests.bounds.key_support import HEADER, META
from tests.openapi.support import describe, operation, parameter


class Api(mocks.Mock):
    """Its tools are `note`, and `own`, which sets the header itself from an argument."""

    def __init__(self):
        super().__init__()
        tag = parameter("tag", "query", schema={"type": "string"})
        own = parameter(HEADER, "header", schema={"type": "string"})
        paths = {"/note": {"post": operation("note", tag)}, "/own": {"post": operation("own", tag, own)}}
        self.description = describe(paths)
        request = {"method": "POST", "url": f"{self.url}/note", "query": {"tag": "{tag}"}}
        tools = {
            "note": {"description": "Notes a tag.", "http": request},
            "own": {"description": "Has a key.", "http": request | {"headers": {HEADER: "{mine}"}}},
        }
        self.servers = {
            "declared": {"tools": tools},
            "openapi": {"openapi": f"{self.url}/openapi.json", "base_url": self.url},
        }

    def answer(self, request):
        return 200, self.description if request.path == "/openapi.json" else request.query["tag"], {}

    def keys(self, call):
        """For each request with the call's tag, all values of the header."""
        return [it.headers.get_all(HEADER, []) for it in self.requests if it.query.get("tag") == call.tag]


class LateApi(Api):
    """Holds its port, but refuses connections until `listen`."""

    def server_activate(self):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.server_close()

    @contextlib.contextmanager
    def listen(self):
        self.socket.listen()
        super().__enter__()
        try:
            yield
        finally:
            self.shutdown()


def hang_up(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class Relay(socketserver.StreamRequestHandler):
    is_muted = False

    def handle(self):
        with contextlib.suppress(OSError), socket.create_connection(self.server.target) as target:
            back = threading.Thread(target=self.pass_responses, args=[target], daemon=True)
            back.start()
            try:
                self.pass_requests(target)
            finally:
                hang_up(target)
                back.join()

    def pass_requests(self, target):
        while line := self.rfile.readline():
            headers = parse_headers(self.rfile)
            body = self.rfile.read(int(headers.get("Content-Length", 0)))
            if (message := json.loads(body or "{}")).get("method") == "tools/call":
                if self.server.is_losing:
                    self.is_muted = True
                    self.server.muted.append(self.connection)
                self.server.keys.append(message["params"].get("_meta", {}).get(META, headers[HEADER]))
            head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
            target.sendall(line + head.encode() + b"\r\n" + body)

    def pass_responses(self, target):
        with contextlib.suppress(OSError):
            while data := target.recv(65536):
                if not self.is_muted:
                    self.connection.sendall(data)
        hang_up(self.connection)


class Proxy(mocks.InBackground, socketserver.ThreadingTCPServer):
    """Stands before one URL. `keys` has the key of each `tools/call`, or `None`.

    While `is_losing`, such a call is passed on and no byte of its answer is.
    """

    daemon_threads = True

    def __init__(self, url):
        super().__init__(("127.0.0.1", 0), Relay)
        parts = urlsplit(url)
        self.target = parts.hostname, parts.port
        self.url = f"http://127.0.0.1:{self.server_address[1]}{parts.path}"
        self.keys, self.muted, self.is_losing = [], [], False

    def cut(self, goes_on_losing=False):
        """Breaks the connections whose answers it has kept back."""
        self.is_losing = goes_on_losing
        muted, self.muted = self.muted, []
        for connection in muted:
            hang_up(connection)
