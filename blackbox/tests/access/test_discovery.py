"""mcpq as an OAuth resource server: challenges, metadata, and the official client finding its way in."""

import re
from urllib.parse import parse_qsl, urlsplit

import anyio
import httpx2
import pytest
from mcp import Client
from mcp.client.auth import OAuthClientProvider
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.auth import AuthorizationCodeResult, OAuthClientMetadata

from harness import free_port, http, rpc
from tests.access.mocks import Issuer, Upstream
from tests.access.support import ISSUER, JWT, Stream, bearer, keys, run, token

WELL_KNOWN = "/.well-known/oauth-protected-resource"
ENDPOINTS = ["/mcp", "/servers/up/mcp", "/toolsets/set/mcp"]


def challenge(url, headers=None):
    reply = rpc(url, "ping", None, headers)
    assert reply.status == 401
    return dict(re.findall(r'(\w+)="([^"]*)"', reply.headers["WWW-Authenticate"]))


@pytest.fixture(scope="module")
def issuer(serve):
    return serve(Issuer())


@pytest.fixture(scope="module")
def url(shared, serve, issuer):
    address = f"127.0.0.1:{free_port()}"
    settings = {
        "issuer": issuer.url,
        "jwks_url": f"{issuer.url}/jwks",
        "audience": [f"http://{address}{path}" for path in ENDPOINTS],
        "rules": [{"scope": "tools"}],
    }
    config = {"servers": {"up": serve(Upstream()).config}, "toolsets": {"set": {}}, "auth": {"jwt": settings}}
    return run(shared, config, {"MCPQ_LISTEN": address}).url


@pytest.mark.parametrize("path", [*ENDPOINTS, "/sse", "/servers/up/sse"])
def test_each_endpoint_points_to_its_own_metadata(url, issuer, path):
    parameters = challenge(url + path)
    assert parameters == {"realm": "mcpq", "resource_metadata": url + WELL_KNOWN + path, "scope": "tools"}
    assert http(parameters["resource_metadata"]).json() == {
        "resource": url + path,
        "authorization_servers": [issuer.url],
        "bearer_methods_supported": ["header"],
        "scopes_supported": ["tools"],
    }


def test_a_proxy_can_say_where_the_gateway_is(url):
    proxy = {"X-Forwarded-Proto": "https", "X-Forwarded-Host": "mcp.test", "X-Forwarded-Prefix": "/ai"}
    assert challenge(f"{url}/mcp", proxy)["resource_metadata"] == f"https://mcp.test/ai{WELL_KNOWN}/mcp"
    assert http(f"{url}{WELL_KNOWN}/mcp", None, proxy).json()["resource"] == "https://mcp.test/ai/mcp"
    odd = {"X-Forwarded-Host": 'a", error="b'}
    assert challenge(f"{url}/mcp", odd) == challenge(f"{url}/mcp")


def test_public_url_overrules_the_request(cluster):
    url = run(cluster, {"gateway": {"public_url": "https://mcp.test/ai/"}, "auth": {"jwt": JWT}}).url
    headers = {"Host": "mcp.test", "X-Forwarded-Host": "other.test"}
    assert challenge(f"{url}/mcp", headers)["resource_metadata"] == f"https://mcp.test/ai{WELL_KNOWN}/mcp"
    for path in [f"{WELL_KNOWN}/mcp", f"{WELL_KNOWN}/ai/mcp"]:
        document = http(url + path, None, headers).json()
        assert document["resource"] == "https://mcp.test/ai/mcp"
        assert document["authorization_servers"] == [ISSUER]
    with Stream(f"{url}/sse", headers | bearer(token())) as stream:
        assert stream.until("sessionId")["data"].startswith("/ai/sse?")


def test_keys_alone_send_no_client_looking_for_an_issuer(cluster):
    url = run(cluster, {"auth": {"keys": keys(ci={})}}).url
    assert challenge(f"{url}/mcp") == {"realm": "mcpq"}
    assert http(f"{url}{WELL_KNOWN}/mcp").status == 404


class User:
    """Keeps the client's tokens, and stands in for the browser."""

    tokens = client = None

    async def get_tokens(self):
        return self.tokens

    async def set_tokens(self, tokens):
        self.tokens = tokens

    async def get_client_info(self):
        return self.client

    async def set_client_info(self, client):
        self.client = client

    async def visit(self, url):
        self.callback = dict(parse_qsl(urlsplit(http(url).headers["Location"]).query))

    async def come_back(self):
        return AuthorizationCodeResult(**self.callback)


@pytest.mark.parametrize("mode", ["legacy", "auto"])
@pytest.mark.parametrize("path", ENDPOINTS)
def test_the_official_client_signs_in_knowing_only_the_url(url, issuer, path, mode):
    user = User()
    metadata = OAuthClientMetadata(redirect_uris=[f"{issuer.url}/back"], token_endpoint_auth_method="none")
    auth = OAuthClientProvider(url + path, metadata, user, user.visit, user.come_back)

    async def use():
        async with (
            httpx2.AsyncClient(auth=auth, trust_env=False, timeout=60) as connection,
            Client(streamable_http_client(url + path, http_client=connection), mode=mode) as client,
        ):
            [tool] = (await client.list_tools()).tools
            return (await client.call_tool(tool.name, {})).content[0].text

    upstream_headers = anyio.run(use)
    asked = issuer.at("/authorize")[-1].query
    assert (asked["resource"], asked["scope"]) == (url + path, "tools")
    assert user.tokens.access_token == issuer.granted[-1]
    assert "user-agent" in upstream_headers and "authorization" not in upstream_headers
