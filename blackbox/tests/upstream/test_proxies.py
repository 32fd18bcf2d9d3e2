"""Outgoing HTTP goes where `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY` say, and children are told too."""

import base64
import json
import socket
from types import SimpleNamespace

import pytest

from harness import http, rpc
from harness.command_line import run_mcpq
from tests.access.mocks import Issuer
from tests.access.support import bearer, call, run, text_of
from tests.access.test_identity import trusting
from tests.access.test_outgoing import oauth
from tests.upstream.network_certificates import certify
from tests.upstream.network_fixtures import serve as serve
from tests.upstream.network_fixtures import without_proxies as without_proxies
from tests.upstream.network_proxy import VIA, Proxy
from tests.upstream.network_servers import Server, endpoint, is_failure, last_error, sent, start

CREDENTIALS = "ann:planted%40word"
BASIC = base64.b64encode(b"ann:planted@word").decode()
LOOPBACK_TOO = {"NO_PROXY": ""}


def both(url):
    return {"HTTP_PROXY": url, "HTTPS_PROXY": url} | LOOPBACK_TOO


def has_secret(text):
    return "planted" in text or BASIC in text


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    """Gives a server's certificate, and the variable that has it trusted."""
    folder = tmp_path_factory.mktemp("certificates")
    root = certify(folder, "root", is_ca=True, host=None)
    return certify(folder, "server", root), {"SSL_CERT_FILE": str(root.file)}


@pytest.fixture
def targets(certificate):
    with Server() as plain, Server(certificate[0]) as secure:
        servers = {"plain": plain.config, "secure": secure.config}
        yield SimpleNamespace(plain=plain, secure=secure, servers=servers, trust=certificate[1])


@pytest.fixture(scope="module")
def company(shared, serve, certificate):
    """One node behind a proxy for each scheme, both with a password."""
    it = SimpleNamespace(plain=serve(Server()), secure=serve(Server(certificate[0])), issuer=serve(Issuer()))
    it.proxy, it.tunnel = serve(Proxy(it.plain, it.issuer)), serve(Proxy(it.secure))
    servers = {"oauth": it.plain.config | oauth(it.issuer)}
    for name, server in [("plain", it.plain), ("secure", it.secure)]:
        servers |= {f"{name}-{kind}": getattr(server, kind) for kind in ["config", "declared", "openapi"]}
    env = {"HTTP_PROXY": it.proxy.url_with(CREDENTIALS), "HTTPS_PROXY": it.tunnel.url_with(CREDENTIALS)}
    it.node = start(shared, servers, env | LOOPBACK_TOO | certificate[1] | {"MCPQ_LOG": "debug"})
    return it


@pytest.mark.parametrize(
    "kind, method, path",
    [("config", "POST", "/mcp"), ("declared", "GET", "/headers"), ("openapi", "GET", "/openapi.json")],
)
def test_an_http_request_goes_to_the_proxy_in_absolute_form(company, kind, method, path):
    headers = sent(company.node, f"plain-{kind}")
    assert (method, company.plain.url + path) in company.proxy.seen()
    assert headers["host"] == company.plain.authority
    assert {request.headers["Via"] for request in company.plain.requests} == {VIA}


@pytest.mark.parametrize("kind", ["config", "declared", "openapi"])
def test_an_https_request_goes_through_a_tunnel(company, kind):
    assert sent(company.node, f"secure-{kind}")["host"] == company.secure.authority
    assert company.tunnel.seen() == {("CONNECT", company.secure.authority)}
    assert company.secure.callers <= company.tunnel.sources
    assert {request.path for request in company.secure.requests} <= {"/mcp", "/headers", "/openapi.json"}


def test_a_token_is_fetched_through_the_proxy(company):
    assert sent(company.node, "oauth")["authorization"] == f"Bearer {company.issuer.granted[0]}"
    assert {request.headers["Via"] for request in company.issuer.at("/token")} == {VIA}


def test_the_password_goes_to_the_proxy_and_nowhere_else(company):
    for server in ["plain-config", "plain-declared", "secure-config", "secure-declared"]:
        sent(company.node, server)
    for proxy in [company.proxy, company.tunnel]:
        assert {request.headers["Proxy-Authorization"] for request in proxy.requests} == {f"Basic {BASIC}"}
    assert not any("Proxy-Authorization" in request.headers for request in company.secure.requests)
    assert not has_secret(company.secure.transcript() + company.plain.transcript())
    assert not has_secret(company.node.process.output())


def test_signing_keys_are_fetched_through_the_proxy(cluster):
    with Issuer() as issuer, Proxy(issuer) as proxy:
        node = run(cluster, trusting(issuer), both(proxy.url))
        assert rpc(f"{node.url}/mcp", "ping", None, bearer(issuer.token())).status == 200
        assert {request.headers["Via"] for request in issuer.at("/jwks")} == {VIA}


@pytest.mark.parametrize("spelling", [str.upper, str.lower])
def test_mcpq_call_goes_through_the_proxy(targets, spelling):
    with Proxy(targets.plain, targets.secure) as proxy:
        env = {spelling(name): value for name, value in both(proxy.url).items()} | targets.trust
        for server in targets.servers.values():
            done = run_mcpq("call", "--url", server["url"], "headers", env=env)
            assert done.returncode == 0, done.stderr
        assert {request.headers["Via"] for request in targets.plain.requests} == {VIA}
        assert targets.secure.callers <= proxy.sources
        assert not any("Proxy-Authorization" in request.headers for request in proxy.requests)


@pytest.mark.parametrize("variable", ["http_proxy", "https_proxy"])
def test_a_variable_in_lower_case_serves_its_own_scheme_alone(cluster, targets, variable):
    with Proxy(targets.plain, targets.secure) as proxy:
        node = start(cluster, targets.servers, {variable: proxy.url, "no_proxy": ""} | targets.trust)
        assert ("via" in sent(node, "plain")) == (variable == "http_proxy")
        sent(node, "secure")
        assert bool(proxy.at(targets.secure.authority)) == (variable == "https_proxy")


@pytest.mark.parametrize("variable", ["NO_PROXY", "no_proxy"])
def test_only_the_hosts_that_are_excepted_go_direct(cluster, variable):
    with Server() as other, Server() as excepted, Proxy(other) as proxy:
        servers = {"other": other.config, "excepted": {"url": f"http://localhost:{excepted.server_port}/mcp"}}
        node = start(cluster, servers, {"HTTP_PROXY": proxy.url, variable: ".corp.test, localhost"})
        assert "via" not in sent(node, "excepted")
        assert sent(node, "other").get("via") == VIA


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1", "127.0.0.2", "::1"])
def test_loopback_goes_direct_while_no_exceptions_are_set(host):
    try:
        server = Server(host=host)
    except OSError:
        pytest.skip(f"this machine has no {host}")
    with server, Proxy(server) as proxy:
        for exceptions, via in [({}, None), (LOOPBACK_TOO, VIA)]:
            env = {"HTTP_PROXY": proxy.url} | exceptions
            done = run_mcpq("call", "--url", server.config["url"], "headers", env=env)
            assert done.returncode == 0, done.stderr
            assert json.loads(done.stdout).get("via") == via


def assert_blames(node, targets, server, cause):
    assert cause in last_error(node, server)
    assert not getattr(targets, server).requests
    assert not has_secret(http(f"{node.admin}/api/status").text + node.process.output())


def test_a_proxy_that_is_down_is_blamed_and_not_gone_around(cluster, targets):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        env = both(f"http://{CREDENTIALS}@127.0.0.1:{deaf.getsockname()[1]}") | targets.trust
        node = start(cluster, targets.servers | {"api": targets.plain.declared}, env)
        for server in targets.servers:
            assert_blames(node, targets, server, "proxy")
        reply = call(endpoint(node, "api"), "headers")
        assert is_failure(reply) and not has_secret(reply.text)


@pytest.mark.parametrize("status", [403, 407])
def test_a_proxy_that_refuses_a_tunnel_is_blamed(cluster, targets, status):
    with Proxy(refusal=status) as proxy:
        env = both(proxy.url_with(CREDENTIALS)) | targets.trust
        assert_blames(start(cluster, {"secure": targets.secure.config}, env), targets, "secure", "proxy")
        assert proxy.seen() == {("CONNECT", targets.secure.authority)}


def test_a_socks_proxy_is_refused_by_the_name_of_its_variable(cluster, targets):
    with Proxy(targets.plain, targets.secure) as proxy:
        env = both(proxy.url_with(CREDENTIALS).replace("http://", "socks5://")) | targets.trust
        node = start(cluster, targets.servers, env)
        assert_blames(node, targets, "plain", "HTTP_PROXY")
        assert_blames(node, targets, "secure", "HTTPS_PROXY")
        assert not proxy.requests


PROXIES = ["HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"]
INDEXES = [
    "npm_config_registry",
    "NPM_CONFIG_REGISTRY",
    "PIP_INDEX_URL",
    "PIP_EXTRA_INDEX_URL",
    "UV_INDEX_URL",
    "UV_DEFAULT_INDEX",
]


@pytest.fixture(scope="module")
def child(shared, serve):
    """A child that prints its settings on stderr, and keeps its whole environment in a file."""
    proxy = serve(Proxy())
    settings = {name: proxy.url_with(f"ann:planted-{n}-word") for n, name in enumerate(PROXIES + INDEXES)}
    settings |= {"NO_PROXY": "localhost", "no_proxy": "127.0.0.1"}
    file, probe = shared.folder / "environment", shared.stdio_server("probe")
    says = "".join(f'echo "{name} is $(printenv {name})" >&2; ' for name in settings)
    script = f'env > "$0"; {says}echo "all is said" >&2; exec "$@"'
    server = {"command": "sh", "args": ["-c", script, str(file), probe["command"], *probe["args"]]}
    node = start(shared, {"child": server}, settings | {"NPM_TOKEN": "kept-back", "MCPQ_LOG": "debug"})
    assert text_of(call(endpoint(node, "child"), "echo", text="up")) == "up"
    node.process.expect("all is said")
    inherited = dict(line.partition("=")[::2] for line in file.read_text().splitlines())
    return SimpleNamespace(settings=settings, inherited=inherited, log=node.process.output())


def test_a_child_inherits_the_proxies_and_indexes_but_no_token(child):
    assert {name: child.inherited.get(name) for name in child.settings} == child.settings
    assert "NPM_TOKEN" not in child.inherited


def test_a_password_that_a_child_prints_stays_out_of_the_log(child):
    for name in PROXIES + INDEXES:
        assert has_secret(child.inherited.get(name, "")) and f"{name} is " in child.log
    assert not has_secret(child.log)
