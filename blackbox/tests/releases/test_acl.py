"""The release's ACL lines suffice in each layout of Redis. The other tests here use them on one server."""

import pytest

from tests.redis.servers import Store
from tests.redis.service import Service


@pytest.mark.parametrize("layout", ["database", "sentinel", "sharded"])
def test_this_build_serves_with_the_releases_acl_lines(old, cluster, layout):
    store = Store(cluster, "redis", old.source)
    if layout == "database":
        cluster.redis_url = f"{store.standalone().url()}/3"
    else:
        getattr(store, layout)()
    try:
        service = Service(store)
        service.check_session("only")
        service.check_rate_limit()
    finally:
        assert store.denials() == []
