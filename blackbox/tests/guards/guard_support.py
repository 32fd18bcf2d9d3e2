"""Requests as raw text on every route, declared tools that note their runs, and the operator's side."""

import json
from pathlib import Path

from harness import http, wait_for

STATELESS_META = json.dumps(
    {
        "io.modelcontextprotocol/protocolVersion": "2026-07-28",
        "io.modelcontextprotocol/clientCapabilities": {},
    }
)
ROUTES = [
    "mcp",
    "stateless",
    "server",
    "tools-call",
    "execute",
    "value",
    "root",
    "openai",
    "anthropic",
    "task",
]


def envelope(method, params):
    return f'{{"jsonrpc":"2.0","id":1,"method":"{method}","params":{params}}}'


def request(route, server, tool, arguments):
    """The path, body and headers of a call whose arguments are exactly that text."""
    name = f"{server}_{tool}"
    params = f'{{"name":"{name}","arguments":{arguments}}}'
    match route:
        case "mcp":
            return "/mcp", envelope("tools/call", params), {}
        case "stateless":
            headers = {"MCP-Protocol-Version": "2026-07-28", "Mcp-Method": "tools/call", "Mcp-Name": name}
            return "/mcp", envelope("tools/call", f'{params[:-1]},"_meta":{STATELESS_META}}}'), headers
        case "server":
            params = f'{{"name":"{tool}","arguments":{arguments}}}'
            return f"/servers/{server}/mcp", envelope("tools/call", params), {}
        case "tools-call":
            return "/mcp/tools/call", envelope("tools/call", params), {}
        case "execute":
            return "/api/tools/execute", f'{{"toolName":"{name}","parameters":{arguments}}}', {}
        case "value":
            return f"/tools/{name}/call", f'{{"arguments":{arguments}}}', {}
        case "root":
            return "/", envelope(name, arguments), {}
        case "openai":
            call = {"id": "a", "type": "function", "function": {"name": name, "arguments": arguments}}
            return "/openai/tool_calls", json.dumps({"tool_calls": [call]}), {}
        case "anthropic":
            block = f'{{"type":"tool_use","id":"a","name":"{name}","input":{arguments}}}'
            return "/anthropic/tool_calls", f'{{"content":[{block}]}}', {}
        case "task":
            return f"/tools/{name}/tasks", f'{{"arguments":{arguments}}}', {}
    raise ValueError(route)


def send(node, path, body, headers):
    """Gives the answer, or for a task what the task ends as."""
    reply = http(node.url + path, body, headers)
    if reply.status != 202 or not path.endswith("/tasks"):
        return reply

    def ended():
        task = http(f"{node.url}/tasks/{reply.json()['taskId']}", None, headers)
        return task.json()["status"] != "working" and task

    return wait_for("the task to end", ended)


def call_with_text(node, route, server, tool, arguments):
    return send(node, *request(route, server, tool, arguments))


class Runs:
    """A file to which declared commands add a line each time that they run."""

    def __init__(self, path: Path):
        self.path = path
        path.touch()

    def action(self, line):
        return {"command": ["tee", "-a", str(self.path)], "stdin": f"{line}\n"}

    def tool(self, line="{tag}", **more):
        return {"description": "Notes a line.", **self.action(line), **more}

    def lines(self):
        return self.path.read_text().split("\n")[:-1]

    def count(self, line):
        return self.lines().count(line)


def replace(path, content):
    """Changes a file in one step."""
    beside = path.with_name(f"{path.name}.new")
    beside.write_text(content if isinstance(content, str) else json.dumps(content))
    beside.rename(path)


def status(node):
    return http(f"{node.admin}/api/status").json()


def server_status(node, name):
    return next((it for it in status(node)["servers"] if it["name"] == name), {})


def waiting(node, text=""):
    """The requests for approval whose arguments hold that text."""
    return [it for it in http(f"{node.admin}/api/approvals").json() if text in it["arguments"]]


def decide(node, asked, decision="approve"):
    reply = http(f"{node.admin}/api/approvals/{asked['id']}/{decision}", method="POST")
    assert reply.status == 200, reply.text
