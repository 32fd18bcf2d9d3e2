"""HTTP servers on loopback that remember what they were sent: an OAuth issuer and an MCP server."""

import base64
import hashlib
import json
import secrets
import threading
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from jwt.algorithms import get_default_algorithms

from tests.access.support import token


@dataclass
class Request:
    method: str
    path: str
    query: dict
    headers: Message
    body: bytes

    def form(self):
        return dict(parse_qsl(self.body.decode()))


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        path, _, query = self.path.partition("?")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.command, path, dict(parse_qsl(query)), self.headers, body)
        self.server.requests.append(request)
        status, body, headers = self.server.answer(request)
        payload = b"" if body is None else json.dumps(body).encode()
        self.send_response(status)
        usual = {"Content-Type": "application/json", "Content-Length": len(payload), "Connection": "close"}
        for name, value in (usual | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(payload)

    do_GET = do_DELETE = do_POST

    def log_message(self, *_):
        pass


class InBackground:
    """Makes a `socketserver` serve on a thread of its own, for as long as a `with` lasts."""

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02]).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Mock(InBackground, ThreadingHTTPServer):
    """`answer` gives the status, JSON body and headers for a request. Use it in a `with`."""

    request_queue_size = 64

    def __init__(self, answer=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests = []
        if answer:
            self.answer = answer

    def answer(self, request):
        return 200, None, {}

    def at(self, path):
        return [request for request in self.requests if request.path == path]

    def transcript(self):
        return "".join(f"{it.query}{it.headers}{it.body.decode('latin-1')}" for it in self.requests)


class Issuer(Mock):
    """Has a JWKS, registers clients, and grants tokens for a code with PKCE or for a client's secret."""

    def __init__(self):
        super().__init__()
        self.keys, self.codes, self.granted = {}, {}, []
        self.life, self.down = 3600, False
        self.add_key("first")

    def add_key(self, kid, algorithm="ES256"):
        make = {
            "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
            "RS256": lambda: rsa.generate_private_key(65537, 2048),
            "EdDSA": ed25519.Ed25519PrivateKey.generate,
        }
        self.keys[kid] = (make[algorithm](), algorithm)

    def token(self, kid="first", **claims):
        return token(*self.keys[kid], kid, **{"iss": self.url} | claims)

    def answer(self, request):
        match request.path:
            case _ if self.down:
                # Some issuers repeat the request in their error.
                return 500, {"error": f"{request.headers}{request.body}"}, {}
            case "/jwks":
                return 200, {"keys": [{"kty": "unheard-of"}, *map(self.jwk, list(self.keys))]}, {}
            case "/.well-known/oauth-authorization-server":
                return 200, self.metadata(), {}
            case "/register":
                return 201, json.loads(request.body) | {"client_id": "registered"}, {}
            case "/authorize":
                code = secrets.token_hex()
                self.codes[code] = request.query
                back = urlencode({"code": code, "state": request.query["state"]})
                return 302, None, {"Location": f"{request.query['redirect_uri']}?{back}"}
            case "/token":
                return self.grant(request.form())
        return 404, None, {}

    def jwk(self, kid):
        private, algorithm = self.keys[kid]
        return get_default_algorithms()[algorithm].to_jwk(private.public_key(), as_dict=True) | {"kid": kid}

    def metadata(self):
        return {
            "issuer": self.url,
            "authorization_endpoint": f"{self.url}/authorize",
            "token_endpoint": f"{self.url}/token",
            "registration_endpoint": f"{self.url}/register",
            "response_types_supported": ["code"],
            "code_challenge_methods_supported": ["S256"],
        }

    def grant(self, form):
        granted = f"granted-{secrets.token_hex()}"
        if form["grant_type"] == "authorization_code":
            asked = self.codes.pop(form["code"])
            digest = hashlib.sha256(form["code_verifier"].encode()).digest()
            if base64.urlsafe_b64encode(digest).decode().rstrip("=") != asked["code_challenge"]:
                return 400, {"error": "invalid_grant"}, {}
            granted = self.token(aud=form["resource"], scope=asked.get("scope"))
        self.granted.append(granted)
        return 200, {"access_token": granted, "token_type": "Bearer", "expires_in": self.life}, {}


class Upstream(Mock):
    """An MCP server of the handshake era. `tools_for` gives a request's tools, or `None` for a 401.

    A call returns the request's headers. It reads any resource and gives any prompt.
    """

    PROMPTS = ["open", "closed"]
    RESOURCES = ["file:///open/a", "file:///closed/a"]

    def __init__(self, tools_for=lambda request: ["headers"]):
        super().__init__()
        self.tools_for = tools_for
        self.config = {"url": f"{self.url}/mcp"}

    def answer(self, request):
        if (names := self.tools_for(request)) is None:
            return 401, {"error": f"not accepted: {request.headers}"}, {"WWW-Authenticate": "Bearer"}
        if request.method != "POST":
            return 405, None, {}
        body = json.loads(request.body)
        if "id" not in body:
            return 202, None, {}
        headers = {name.lower(): value for name, value in request.headers.items()}
        capabilities = {"tools": {}, "prompts": {}, "resources": {"subscribe": True}, "completions": {}}
        templates = [{"uriTemplate": "file:///{+path}", "name": "any"}]
        result = {
            "initialize": {
                "protocolVersion": "2025-11-25",
                "capabilities": capabilities,
                "serverInfo": {"name": "upstream", "version": "1"},
            },
            "tools/list": {"tools": [{"name": name, "inputSchema": {"type": "object"}} for name in names]},
            "tools/call": {"content": [{"type": "text", "text": json.dumps(headers)}]},
            "prompts/list": {"prompts": [{"name": name} for name in self.PROMPTS]},
            "prompts/get": {"messages": []},
            "resources/list": {"resources": [{"uri": uri, "name": uri} for uri in self.RESOURCES]},
            "resources/templates/list": {"resourceTemplates": templates},
            "resources/read": {"contents": []},
            "completion/complete": {"completion": {"values": []}},
        }.get(body["method"], {})
        reply = {"jsonrpc": "2.0", "id": body["id"]}
        if body["method"] == "server/discover":
            return 200, reply | {"error": {"code": -32601, "message": "Method not found"}}, {}
        opened = {"Mcp-Session-Id": secrets.token_hex()} if body["method"] == "initialize" else {}
        return 200, reply | {"result": result}, opened
