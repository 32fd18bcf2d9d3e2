"""A forward proxy that reaches only the mocks that it is given."""

import contextlib
import socket
import threading
from http.client import HTTPConnection
from urllib.parse import urlsplit

from tests.access import mocks

VIA = "1.1 mock-proxy"


class Handler(mocks.Handler):
    def admit(self, authority, body=b""):
        """Records the request, and gives the address to connect to, or refuses it."""
        self.server.requests.append(mocks.Request(self.command, self.path, {}, self.headers, body))
        if address := self.server.targets.get(authority):
            return address
        # Some proxies repeat the request in their error.
        self.send_error(self.server.refusal, explain=str(self.headers))
        return None

    def do_CONNECT(self):
        if address := self.admit(self.path):
            with socket.create_connection(address) as target:
                self.server.sources.add(target.getsockname())
                self.send_response(200)
                self.end_headers()
                back = threading.Thread(target=relay, args=[target, self.connection], daemon=True)
                back.start()
                relay(self.connection, target)
                back.join()

    def do_POST(self):
        url = urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if address := self.admit(url.netloc, body):
            headers = {name: it for name, it in self.headers.items() if name.lower() != "proxy-authorization"}
            with contextlib.closing(HTTPConnection(*address)) as target:
                path = url._replace(scheme="", netloc="").geturl()
                target.request(self.command, path, body, headers | {"Via": VIA})
                response = target.getresponse()
                self.send_response_only(response.status)
                for name, value in (dict(response.headers) | {"Connection": "close"}).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(response.read())

    do_GET = do_DELETE = do_POST


def relay(source, sink):
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)


class Proxy(mocks.Mock):
    """Answers a request for anything but `targets` with `refusal`.

    A recorded `path` is the whole target. `sources` holds the addresses that its tunnels come from.
    """

    def __init__(self, *targets, refusal=403):
        super().__init__()
        self.RequestHandlerClass = Handler
        self.refusal, self.sources = refusal, set()
        self.targets = {urlsplit(it.url).netloc: it.socket.getsockname()[:2] for it in targets}

    def url_with(self, credentials):
        return self.url.replace("://", f"://{credentials}@")

    def seen(self):
        return {(request.method, request.path) for request in self.requests}
