"""Fixtures for the tests of outgoing HTTP. A module gets them by importing them."""

import os

import pytest

from tests.access.conftest import serve

__all__ = ["serve", "without_proxies"]


@pytest.fixture(scope="module", autouse=True)
def without_proxies():
    """Keeps the proxy settings of whoever runs the tests from the processes that they start."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.lower() in ["http_proxy", "https_proxy", "all_proxy", "no_proxy"]:
                patch.delenv(name)
        yield
