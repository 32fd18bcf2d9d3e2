import pytest

from clients import Driver
from harness import Cluster


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Owns a module's processes."""
    with Cluster(tmp_path_factory.mktemp("fleet")) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def base(fleet, servers):
    """The URL of HAProxy, before two gateways and two workers that run the module's `servers`."""
    fleet.redis()
    fleet.configure({"servers": servers})
    gateways = [fleet.node("gateway") for _ in range(2)]
    for _ in range(2):
        fleet.node("worker")
    for gateway in gateways:
        fleet.await_servers(gateway, list(servers), workers=2)
    return fleet.haproxy(gateways)


@pytest.fixture(scope="module")
def driver(fleet):
    return Driver(fleet)
