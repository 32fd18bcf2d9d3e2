from contextlib import ExitStack

import pytest

from harness import Cluster


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """One cluster for a whole module."""
    with Cluster(tmp_path_factory.mktemp("access")) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def serve():
    """Starts mocks, and ends them with the module."""
    with ExitStack() as stack:
        yield stack.enter_context
