import pytest

from tests.openapi.support import recording


@pytest.fixture(scope="module")
def api():
    with recording() as recorder:
        yield recorder
