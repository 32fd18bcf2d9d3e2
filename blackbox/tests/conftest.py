import pytest

from harness import Cluster


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """One cluster for a whole module."""
    with Cluster(tmp_path_factory.mktemp("shared")) as cluster:
        yield cluster
