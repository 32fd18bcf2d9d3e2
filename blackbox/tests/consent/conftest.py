import pytest

from harness import Cluster
from tests.consent.postgres import Postgres


@pytest.fixture(scope="package")
def postgres(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("postgres")) as cluster, Postgres(cluster) as postgres:
        yield postgres
