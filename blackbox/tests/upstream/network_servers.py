"""A server whose bytes a test chooses, and ways to call it and to see why it cannot be called."""

import json
import socket
import ssl
import sys
from urllib.parse import parse_qsl

from harness import http, rpc, wait_for
from tests.access import mocks
from tests.access.support import call, text_of
from tests.openapi.support import describe, operation

EVENT_STREAM = {"Content-Type": "text/event-stream"}


class Handler(mocks.Handler):
    """Keeps connections. A body may also be bytes, or a generator of them; a header may be a list."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        path, _, query = self.path.partition("?")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = mocks.Request(self.command, path, dict(parse_qsl(query)), self.headers, body)
        self.server.requests.append(request)
        self.server.callers.add(self.client_address)
        if isinstance(self.connection, ssl.SSLSocket) and (shown := self.connection.getpeercert()):
            self.server.clients.add(shown["subject"][0][0][1])
        status, body, headers = self.server.answer(request)
        if body is None or isinstance(body, dict):
            body = b"" if body is None else json.dumps(body).encode()
        if isinstance(body, bytes):
            self.start(status, headers | {"Content-Length": len(body)})
            self.wfile.write(body)
        else:
            self.start(status, headers | {"Transfer-Encoding": "chunked"})
            for chunk in filter(None, body):
                self.wfile.write(b"%x\r\n%b\r\n" % (len(chunk), chunk))
            self.wfile.write(b"0\r\n\r\n")

    do_GET = do_DELETE = do_POST

    def start(self, status, headers):
        self.send_response(status)
        for name, values in ({"Content-Type": "application/json"} | headers).items():
            for value in values if isinstance(values, list) else [values]:
                self.send_header(name, value)
        self.end_headers()


class Server(mocks.Upstream):
    """MCP at `/mcp`, and an API at `/headers`. Each has the tool `headers`, which gives those it was sent.

    With a `certificate` it speaks TLS. With `clients_of` it asks for a certificate from that authority,
    and `clients` holds the names on those that it was shown. `callers` holds the addresses of its peers.
    """

    def __init__(self, certificate=None, clients_of=None, verify=ssl.CERT_REQUIRED, host="127.0.0.1"):
        self.host, self.clients, self.callers = host, set(), set()
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__()
        self.RequestHandlerClass = Handler
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate.file, certificate.key_file)
            if clients_of:
                context.load_verify_locations(clients_of.file)
                context.verify_mode = verify
            self.socket = context.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        self.authority = f"[{host}]:{self.server_port}" if ":" in host else f"{host}:{self.server_port}"
        self.url = f"{'https' if certificate else 'http'}://{self.authority}"
        self.config = {"url": f"{self.url}/mcp"}
        self.declared = {"tools": {"headers": declared(f"{self.url}/headers")}}
        self.openapi = {"openapi": f"{self.url}/openapi.json", "base_url": self.url}

    def server_bind(self):
        self.socket.bind((self.host, 0))
        self.server_port = self.socket.getsockname()[1]

    def handle_error(self, *arguments):
        # Refused handshakes and dropped connections are what many tests are about.
        if not isinstance(sys.exception(), OSError):
            super().handle_error(*arguments)

    def answer(self, request):
        match request.path:
            case "/headers":
                return 200, {name.lower(): value for name, value in request.headers.items()}, {}
            case "/openapi.json":
                return 200, describe({"/headers": {"get": operation("headers")}}), {}
            case "/redirect":
                return 307, None, {"Location": request.query["to"]}
        return super().answer(request)


def declared(url):
    return {"description": "Gets a URL.", "http": {"url": url}}


def message_of(request):
    """The JSON-RPC message of a request, or an empty one."""
    return json.loads(request.body or "{}")


def arguments_of(request):
    return message_of(request).get("params", {}).get("arguments", {})


def start(cluster, servers, env=None, **rest):
    """Gateway and worker in one process, whether or not its servers can be reached."""
    # A file of its own, or the cluster's earlier nodes would reload it.
    cluster.config = cluster.folder / f"mcpq-{len(cluster.processes)}.json"
    cluster.configure({"servers": servers, **rest})
    return cluster.node("run", env=env)


def status_of(node, server):
    return next(it for it in http(f"{node.admin}/api/status").json()["servers"] if it["name"] == server)


def settled(node, server):
    """Waits until a server is ready or has failed, and gives its status."""

    def found():
        status = status_of(node, server)
        return status if status["workers_ready"] and status["tools"] or status["last_error"] else None

    return wait_for(f"{server} to be ready or to fail", found)


def last_error(node, server):
    """Why a server cannot be reached. Fails if it can."""
    status = settled(node, server)
    assert not status["workers_ready"], status
    return status["last_error"]


def endpoint(node, server):
    """The URL of a server, once it is served. Fails with the cause if it cannot be reached."""
    status = settled(node, server)
    assert status["workers_ready"], status["last_error"]
    url = f"{node.url}/servers/{server}/mcp"
    wait_for(f"{server} to be served", lambda: rpc(url, "ping").is_from_known_server())
    return url


def sent(node, server, session=None, **arguments):
    """The headers that a server gets with a call."""
    reply = call(endpoint(node, server), "headers", session, **arguments)
    assert not is_failure(reply), reply.text
    return json.loads(text_of(reply))


def is_failure(reply):
    return "error" in reply.json() or reply.json()["result"].get("isError", False)
