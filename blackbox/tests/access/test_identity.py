"""API keys, and JWTs by secret and by JWKS."""

import base64
import hashlib
import hmac
import json
import time

import jwt
import pytest
import yaml
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from harness import rpc, wait_for
from tests.access.mocks import Issuer
from tests.access.support import JWT, Stream, bearer, claims_of, key, keys, mcpq, run, session, token


def ping(node, headers):
    return rpc(f"{node.url}/mcp", "ping", None, headers)


def forge(header, claims, secret=None):
    """A token that no library would agree to make."""

    def part(data):
        return base64.urlsafe_b64encode(data).decode().rstrip("=")

    signed = ".".join(part(json.dumps(it).encode()) for it in (header, claims))
    return f"{signed}.{part(hmac.digest(secret, signed.encode(), 'sha256')) if secret else ''}"


@pytest.fixture(scope="module")
def by_secret(shared):
    hashed = {"name": "hashed", "sha256": hashlib.sha256(b"hashed-key").hexdigest().upper()}
    listed = [*keys(plain={}, lasting={"expires": "2999-01-01"}), hashed]
    return run(shared, {"auth": {"keys": listed, "jwt": JWT | {"audience": ["mcpq", "authenticated"]}}})


@pytest.fixture(scope="module")
def issuer(serve):
    issuer = serve(Issuer())
    issuer.add_key("rsa", "RS256")
    issuer.add_key("edwards", "EdDSA")
    return issuer


def trusting(issuer):
    return {"auth": {"jwt": {"issuer": issuer.url, "audience": "mcpq", "jwks_url": f"{issuer.url}/jwks"}}}


@pytest.fixture(scope="module")
def by_jwks(shared, by_secret, issuer, tmp_path_factory):
    shared.config = tmp_path_factory.mktemp("jwks") / "mcpq.json"
    return run(shared, trusting(issuer))


@pytest.mark.parametrize("name", ["plain", "hashed", "lasting"])
def test_a_key_goes_in_either_header(by_secret, name):
    for headers in [key(name), bearer(f"{name}-key"), {"Authorization": f"bearer {name}-key"}]:
        assert ping(by_secret, headers).status == 200


def test_neither_a_hash_nor_a_key_in_the_url_is_a_credential(by_secret):
    assert ping(by_secret, bearer(hashlib.sha256(b"hashed-key").hexdigest())).status == 401
    assert rpc(f"{by_secret.url}/mcp?access_token=plain-key", "ping").status == 401


def test_mcpq_key_prints_a_key_and_the_entry_that_admits_it(cluster):
    made, other = mcpq("key", "build nightly"), mcpq("key")
    secret = made.stdout.strip()
    config = yaml.safe_load(made.stderr[made.stderr.index("auth:") :])
    assert secret not in made.stderr
    assert config["auth"]["keys"][0]["name"] == "build nightly"

    node = run(cluster, config)
    assert ping(node, bearer(secret)).status == 200
    assert ping(node, bearer(other.stdout.strip())).status == 401


def test_a_key_that_is_removed_stops_working_and_its_stream_ends(cluster):
    rotating = [{"name": "ci", "key": "old-key"}, {"name": "ci", "key": "new-key"}]
    node = run(cluster, {"auth": {"keys": rotating}})
    named = session(f"{node.url}/mcp", key("old"))
    with Stream(f"{node.url}/mcp", key("old") | named) as stream:
        assert stream.status == 200
        cluster.configure({"auth": {"keys": rotating[1:]}})
        assert list(stream.events()) == []
    assert ping(node, key("old") | named).status == 401
    assert ping(node, key("new") | named).status == 200


@pytest.mark.parametrize(
    "claims",
    [
        {"aud": "authenticated", "role": "authenticated"},
        {"aud": ["other", "mcpq"]},
        {"nbf": 1},
        {"exp": 4e9 + 0.5},
        {"sub": None, "client_id": "robot"},
        {"algorithm": "HS512"},
    ],
    ids=str,
)
def test_a_good_token_is_taken(by_secret, claims):
    assert ping(by_secret, bearer(token(**claims))).status == 200


@pytest.mark.parametrize(
    "claims",
    [
        *[{claim: None} for claim in ["iss", "aud", "exp", "sub"]],
        {"iss": "https://id.test/"},
        {"iss": 1},
        {"aud": "other"},
        {"aud": []},
        {"aud": 1},
        {"exp": 1},
        {"exp": "4000000000"},
        {"nbf": 4_000_000_000},
        {"nbf": 4e9 + 0.5},
        {"nbf": "4000000000"},
    ],
    ids=str,
)
def test_each_claim_is_enforced(by_secret, by_jwks, issuer, claims):
    for node, bad in [(by_secret, token(**claims)), (by_jwks, issuer.token(**claims))]:
        reply = ping(node, bearer(bad))
        assert reply.status == 401
        assert 'error="invalid_token"' in reply.headers["WWW-Authenticate"]


def test_a_token_that_expires_in_use_ends_its_stream(by_secret):
    named = session(f"{by_secret.url}/mcp", bearer(token()))

    def open_briefly():
        brief = bearer(token(exp=int(time.time()) + 2))
        with Stream(f"{by_secret.url}/mcp", brief | named) as stream:
            return stream.status == 200 and list(stream.events()) == [] and brief

    brief = wait_for("a stream that opens in time", open_briefly)
    wait_for("a refusal", lambda: ping(by_secret, brief).status == 401, 10)
    assert ping(by_secret, bearer(token()) | named).status == 200


@pytest.mark.parametrize("kid", ["first", "rsa", "edwards"])
def test_each_kind_of_public_key_verifies(by_jwks, issuer, kid):
    assert ping(by_jwks, bearer(issuer.token(kid))).status == 200
    assert ping(by_jwks, bearer(token(*issuer.keys[kid], iss=issuer.url))).status == 200


def test_a_token_cannot_choose_how_it_is_checked(by_secret, by_jwks, issuer, serve):
    claims, stranger = claims_of(iss=issuer.url), serve(Issuer())
    public = issuer.keys["rsa"][0].public_key()
    own_key = {"alg": "ES256", "kid": "first", "jwk": stranger.jwk("first"), "jku": f"{stranger.url}/jwks"}
    forged = [
        forge({"alg": "none"}, claims),
        forge({"alg": "RS256", "kid": "rsa"}, claims),
        *[
            forge({"alg": "HS256", "kid": "rsa"}, claims, public.public_bytes(encoding, form))
            for encoding in (Encoding.PEM, Encoding.DER)
            for form in (PublicFormat.SubjectPublicKeyInfo, PublicFormat.PKCS1)
        ],
        token(*issuer.keys["first"], "rsa", iss=issuer.url),
        jwt.encode(claims, stranger.keys["first"][0], headers=own_key),
    ]
    assert [ping(by_jwks, bearer(it)).status for it in forged] == [401] * len(forged)
    assert stranger.requests == []
    for bad in [forge({"alg": "none"}, claims_of()), token(*issuer.keys["rsa"])]:
        assert ping(by_secret, bearer(bad)).status == 401


def test_keys_are_cached_rotate_and_outlast_the_issuer(cluster, serve):
    issuer = serve(Issuer())
    issuer.down = True
    node = run(cluster, trusting(issuer))
    assert ping(node, bearer(issuer.token())).status == 503

    issuer.down, issuer.requests = False, []
    assert {ping(node, bearer(issuer.token(sub=f"user{n}"))).status for n in range(5)} == {200}
    assert len(issuer.at("/jwks")) == 1

    retired = issuer.token(sub="late")
    issuer.keys.clear()
    issuer.add_key("second")
    assert ping(node, bearer(issuer.token("second"))).status == 200
    issuer.down = True
    assert ping(node, bearer(retired)).status == 401
    assert ping(node, bearer(issuer.token("second", sub="new"))).status == 200
