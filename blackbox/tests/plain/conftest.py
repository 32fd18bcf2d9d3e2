import pytest

from harness import http, wait_for
from harness.cluster import MCPQ


@pytest.fixture(scope="module")
def demo(shared):
    """The base URL of `mcpq run` with no configuration."""
    process = shared.spawn("demo", [MCPQ, "run", "--listen", "0", "--admin-listen", "0"])
    url = process.expect(r"MCP endpoint: (\S+)/mcp")[1]
    wait_for("the demo tools", lambda: "convert_temp" in http(f"{url}/mcp/tools/list").text)
    return url
