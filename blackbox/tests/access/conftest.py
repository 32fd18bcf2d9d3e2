from contextlib import ExitStack

import pytest


@pytest.fixture(scope="module")
def serve():
    """Starts mocks, and ends them with the module."""
    with ExitStack() as stack:
        yield stack.enter_context
