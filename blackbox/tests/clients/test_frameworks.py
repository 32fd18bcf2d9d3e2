"""Client frameworks list tools and call one through the balancer."""

import json
from pathlib import Path

import pytest

from harness import rpc

PYTHON = ["python", Path(__file__).with_name("python_frameworks.py")]
NODE = ["node", Path(__file__).with_name("node-frameworks.mjs")]
FRAMEWORKS = {
    "openai-agents": PYTHON,
    "pydantic-ai": PYTHON,
    "ai-sdk": NODE,
    "mcp-remote": NODE,
    "mcp-remote-auto": NODE,
}
QUIET = {
    "FASTMCP_CHECK_FOR_UPDATES": "off",
    "FASTMCP_TELEMETRY_MODE": "off",
    "OPENAI_AGENTS_DISABLE_TRACING": "1",
}


@pytest.fixture(scope="module")
def servers():
    return {
        "everything": {"command": "mcp-server-everything", "args": ["stdio"]},
        "time": {"command": "mcp-server-time", "args": ["--local-timezone", "UTC"]},
    }


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_framework_lists_every_tool_and_calls_one(fleet, base, tmp_path, framework):
    url, arguments = f"{base}/mcp", json.dumps({"message": "żółw 🐢"})
    command = [*FRAMEWORKS[framework], framework, url, "everything_echo", arguments]
    program = fleet.spawn(framework, command, {"HOME": str(tmp_path), **QUIET})
    assert program.popen.wait(120) == 0, program.output()

    seen = json.loads(program.expect(r'(?m)^\{"names".*')[0])
    listed = [tool["name"] for tool in rpc(url, "tools/list").json()["result"]["tools"]]
    assert {"everything_echo", "time_convert_time"} <= set(listed)
    assert seen == {"names": listed, "text": "Echo: żółw 🐢"}
