import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.tasks.support import Fleet


@pytest.fixture(scope="module")
def idle_fleet(tmp_path_factory):
    """Owns a module's processes."""
    with Fleet(tmp_path_factory.mktemp("fleet")) as fleet:
        yield fleet


@pytest.fixture
def tag():
    """Tells this test's calls from all others."""
    return f"t{uuid.uuid4().hex}"


@pytest.fixture
def gate(tmp_path):
    """The probe's `gate` tool ends once this file exists."""
    return tmp_path / "gate"


@pytest.fixture
def background():
    pool = ThreadPoolExecutor(16)
    yield pool.submit
    pool.shutdown(wait=False)
