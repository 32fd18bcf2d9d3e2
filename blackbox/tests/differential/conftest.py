import functools
import threading
from contextlib import ExitStack, closing
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from harness import Cluster
from tests.differential.servers import PAGE, SERVERS
from tests.differential.wire import HANDSHAKE, KEY, Client, Stdio


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("differential").resolve()


@pytest.fixture(scope="module")
def page(root):
    """The URL of a page for the browser."""
    (root / "index.html").write_text(PAGE)
    handler = functools.partial(SimpleHTTPRequestHandler, directory=root)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def base(root):
    """The URL of HAProxy, before two gateways and two workers that run every server."""
    with Cluster(root) as cluster:
        servers = {server.name: server.install(root / "behind" / server.name) for server in SERVERS}
        # A stateless-era client keeps its browser between calls only if it is authenticated.
        cluster.configure({"servers": servers, "auth": {"keys": [{"name": "tester", "key": KEY}]}})
        cluster.redis()
        gateways = [cluster.node("gateway") for _ in range(2)]
        for _ in range(2):
            cluster.node("worker")
        on_both = [name for name, server in servers.items() if not server.get("single_worker")]
        for gateway in gateways:
            cluster.await_servers(gateway, on_both, workers=2)
            cluster.await_servers(gateway, list(servers))
        yield cluster.haproxy(gateways)


@pytest.fixture(scope="module")
def direct(root):
    """Gives a client of a server's own child, and that child's folder. It lasts as long as mcpq's do."""
    with ExitStack() as children:

        @functools.cache
        def start(server, revision):
            folder = root / revision / server.name
            child = children.enter_context(closing(Stdio(server.install(folder), folder.with_suffix(".log"))))
            return Client(child, revision), folder

        yield lambda server, revision: start(server, revision if server.speaks_stateless else HANDSHAKE)
