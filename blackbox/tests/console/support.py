"""What the console's tests share."""

import json
import sys
from pathlib import Path

from playwright.sync_api import expect

from harness import rpc

HOSTILE = "<img src=x onerror=alert(1)></pre><script>alert(2)</script><b>&amp;"
KEY = "console-test-key-0123456789abcdef"
STRING = {"type": "string"}


def tool(name, description="", required=(), **properties):
    schema = {"type": "object", "properties": properties, "required": list(required)}
    return {"name": name, "description": description, "inputSchema": schema}


def server(file, tools, **settings):
    """Sets the tools that server.py offers, and gives its configuration."""
    draft = file.with_suffix(".draft")
    draft.write_text(json.dumps(tools))
    draft.replace(file)
    program = Path(__file__).with_name("server.py")
    return {"command": sys.executable, "args": [str(program), str(file)], **settings}


def call(node, name, **arguments):
    params = {"name": name, "arguments": arguments}
    return rpc(f"{node.url}/mcp", "tools/call", params, {"Authorization": f"Bearer {KEY}"}).json()


def visit(page, node, name):
    page.goto(f"{node.admin}/console/#{name}")
    expect(page.locator("#link")).to_have_text("Live")


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


def await_poll(page):
    """Waits until a round that began after now has been drawn, which the start of the next one shows."""
    for _ in range(2):
        with page.expect_request("**/api/approvals"):
            page.evaluate("document.dispatchEvent(new Event('refresh'))")
