"""A server's own `ca_file`, `cert_file` and `key_file`, and certificates that sign themselves."""

import ssl
from types import SimpleNamespace

import pytest
from cryptography import x509

from harness.command_line import run_mcpq
from tests.access.support import call
from tests.operations.test_https import issue
from tests.upstream.network_certificates import bundle, certify
from tests.upstream.network_fixtures import serve as serve
from tests.upstream.network_fixtures import without_proxies as without_proxies
from tests.upstream.network_servers import Server, declared, endpoint, is_failure, last_error, sent, start

KINDS = ["config", "declared", "openapi"]
SELF_SIGNED = ["authority", "leaf"]
FLAWS = {
    "expired": ({"expired": True}, "expired"),
    "elsewhere": ({"host": x509.DNSName("elsewhere.test")}, "name"),
}


@pytest.fixture(scope="module")
def made(shared):
    folder = shared.folder
    it = SimpleNamespace(root=certify(folder, "root", is_ca=True, host=None))
    it.system = certify(folder, "system", is_ca=True, host=None)
    it.server, it.public = certify(folder, "server", it.root), certify(folder, "public", it.system)
    it.client = certify(folder, "client", it.root, host=None)
    return it


@pytest.fixture(scope="module")
def self_signed(shared, serve):
    """By name, a server and the file that is to be trusted for it."""
    found = {}

    def add(name, certificate, trusted=None):
        found[name] = serve(Server(certificate)), (trusted or certificate).file

    def by_openssl(name, *flags):
        file = issue(shared.folder, name, *flags)
        return SimpleNamespace(file=file, key_file=f"{file}.key")

    add("openssl", by_openssl("openssl", "-addext", "subjectAltName=IP:127.0.0.1"))
    add("openssl-nameless", by_openssl("openssl-nameless"))
    for kind in SELF_SIGNED:
        is_ca = kind == "authority"
        add(kind, certify(shared.folder, kind, is_ca=is_ca))
        add(f"{kind}-nameless", certify(shared.folder, f"{kind}-nameless", is_ca=is_ca, host=None))
        for flaw, (options, _) in FLAWS.items():
            add(f"{kind}-{flaw}", certify(shared.folder, f"{kind}-{flaw}", is_ca=is_ca, **options))
        # The same subject and host under another key.
        (twins := shared.folder / f"{kind}-twins").mkdir()
        pair = [certify(folder, f"{kind}-twin", is_ca=is_ca) for folder in [shared.folder, twins]]
        add(f"{kind}-different", *pair)
    return found


@pytest.fixture(scope="module")
def by_ca_file(shared, self_signed):
    servers = {name: it.config | {"ca_file": str(file)} for name, (it, file) in self_signed.items()}
    return start(shared, servers)


@pytest.fixture(scope="module")
def by_variable(shared, self_signed):
    roots = bundle(shared.folder / "roots.pem", *(file for _, file in self_signed.values()))
    return start(shared, {name: it.config for name, (it, _) in self_signed.items()}, {"SSL_CERT_FILE": roots})


@pytest.fixture(params=["by_ca_file", "by_variable"])
def trusting(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("server", ["openssl", *SELF_SIGNED])
def test_a_self_signed_certificate_works_once_it_is_named(trusting, server):
    assert sent(trusting, server)


@pytest.mark.parametrize("server", ["openssl", *SELF_SIGNED])
def test_one_that_names_no_host_works_from_ca_file(by_ca_file, server):
    assert sent(by_ca_file, f"{server}-nameless")


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("kind", SELF_SIGNED)
def test_naming_it_does_not_excuse_a_flaw(trusting, self_signed, kind, flaw):
    error = last_error(trusting, f"{kind}-{flaw}").lower()
    assert "certificate" in error and FLAWS[flaw][1] in error
    assert not self_signed[f"{kind}-{flaw}"][0].requests


@pytest.mark.parametrize("kind", SELF_SIGNED)
def test_naming_a_different_one_does_not_do(trusting, self_signed, kind):
    assert "certificate" in last_error(trusting, f"{kind}-different").lower()
    assert not self_signed[f"{kind}-different"][0].requests


@pytest.fixture(scope="module")
def mocks(serve, made):
    it = SimpleNamespace(private=serve(Server(made.server)), public=serve(Server(made.public)))
    it.mutual, it.home = serve(Server(made.server, made.root)), serve(Server(made.server, made.root))
    it.elsewhere = serve(Server(made.public, made.root, ssl.CERT_OPTIONAL))
    return it


@pytest.fixture(scope="module")
def node(shared, made, mocks):
    folder, trusted, client = shared.folder, made.root.trusted, made.client
    mutual = mocks.mutual.config | trusted
    middle = certify(folder, "middle", made.root, is_ca=True, host=None)
    below = certify(folder, "below", middle, host=None)
    redirects = {
        name: declared(f"{mocks.home.url}/redirect?to={server.url}/headers")
        for name, server in [("here", mocks.home), ("away", mocks.elsewhere)]
    }
    servers = {
        "public": mocks.public.config | trusted,
        "bundled": mocks.private.config
        | {"ca_file": bundle(folder / "bundle.pem", client.file, made.root.file, made.public.file)},
        "relative": mocks.private.config | {"ca_file": made.root.file.name},
        "untrusting": mocks.private.config,
        "untrusting-api": mocks.private.declared,
        "together": mutual | {"cert_file": bundle(folder / "together.pem", client.key_file, client.file)},
        "chained": mutual
        | below.shown
        | {"cert_file": bundle(folder / "chain.pem", below.file, middle.file)},
        "anonymous": mutual,
        "anonymous-api": mocks.mutual.declared | trusted,
        "mismatched": mutual | client.shown | {"key_file": str(made.public.key_file)},
        "redirects": {"tools": redirects} | trusted | client.shown,
    }
    for kind in KINDS:
        servers[f"private-{kind}"] = getattr(mocks.private, kind) | trusted
        servers[f"mutual-{kind}"] = getattr(mocks.mutual, kind) | trusted | client.shown
    return start(shared, servers, {"SSL_CERT_FILE": str(made.system.file)})


@pytest.mark.parametrize("server", [*(f"private-{kind}" for kind in KINDS), "bundled", "relative"])
def test_an_authority_in_ca_file_is_trusted(node, mocks, server):
    assert sent(node, server)["host"] == mocks.private.authority


def test_the_systems_roots_are_trusted_beside_it(node, mocks):
    assert sent(node, "public")["host"] == mocks.public.authority


def test_it_is_trusted_for_no_other_server_even_with_a_connection_open(node):
    sent(node, "private-declared")
    assert is_failure(call(endpoint(node, "untrusting-api"), "headers"))
    assert "UnknownIssuer" in last_error(node, "untrusting")


@pytest.mark.parametrize("server", [*(f"mutual-{kind}" for kind in KINDS), "together"])
def test_a_client_certificate_is_shown(node, mocks, server):
    assert sent(node, server)["host"] == mocks.mutual.authority
    assert "client" in mocks.mutual.clients


def test_its_chain_is_shown_with_it(node, mocks):
    sent(node, "chained")
    assert "below" in mocks.mutual.clients


def test_it_is_shown_for_no_other_server_even_with_a_connection_open(node):
    sent(node, "mutual-declared")
    assert is_failure(call(endpoint(node, "anonymous-api"), "headers"))
    assert last_error(node, "anonymous")


def test_a_key_that_does_not_fit_is_the_last_error(node, made):
    error = last_error(node, "mismatched")
    assert "key" in error.lower()
    assert made.public.key_file.read_text().splitlines()[1] not in error + node.process.output()


def test_a_redirect_takes_the_client_certificate_to_its_own_origin_alone(node, mocks):
    for tool in ["here", "away"]:
        reply = call(endpoint(node, "redirects"), tool)
        assert not is_failure(reply), reply.text
    assert mocks.home.at("/headers") and mocks.home.clients == {"client"}
    assert mocks.elsewhere.at("/headers") and mocks.elsewhere.clients == set()


@pytest.fixture
def check(cluster, mocks):
    """Runs `mcpq check` on a server with these keys, beside the files `own.crt`, `own.key` and `text`."""
    certify(cluster.folder, "own")
    (cluster.folder / "text").write_text("Nothing in PEM.\n")

    def check(keys, kind="config"):
        cluster.configure({"servers": {"secure": getattr(mocks.private, kind) | keys}})
        return run_mcpq("check", "--config", cluster.config)

    return check


@pytest.mark.parametrize("kind", ["config", "declared"])
def test_check_passes_good_files(check, kind):
    done = check({"ca_file": "own.crt", "cert_file": "own.crt", "key_file": "own.key"}, kind)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "keys, key, cause",
    [
        ({"ca_file": "missing"}, "ca_file", "missing"),
        ({"cert_file": "missing", "key_file": "own.key"}, "cert_file", "missing"),
        ({"cert_file": "own.crt", "key_file": "missing"}, "key_file", "missing"),
        ({"ca_file": "text"}, "ca_file", "no certificate"),
        ({"ca_file": "own.key"}, "ca_file", "no certificate"),
        ({"cert_file": "text", "key_file": "own.key"}, "cert_file", "no certificate"),
        ({"cert_file": "own.crt", "key_file": "text"}, "key_file", "private key"),
        ({"cert_file": "own.crt"}, "cert_file", "private key"),
        ({"key_file": "own.key"}, "key_file", "cert_file"),
    ],
)
def test_check_names_the_key_at_fault(check, keys, key, cause):
    done = check(keys)
    said = done.stdout + done.stderr
    assert done.returncode != 0
    assert f"servers.secure.{key}" in said and cause in said, said
