import pytest

from tests.redis.servers import Authority, Store


@pytest.fixture(params=["redis", "valkey"])
def store(request, cluster):
    store = Store(cluster, request.param)
    yield store
    assert store.denials() == [], "the documented ACL is too narrow"


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))
