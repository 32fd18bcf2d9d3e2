"""A stdio MCP server whose one tool asks for a bare confirmation, and gives the action that came back."""

import json
import sys
from typing import Any


def send(**message: Any) -> None:
    print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


def main() -> None:
    call = None
    for message in map(json.loads, sys.stdin):
        match message:
            case {"method": "initialize", "id": id}:
                info = {"name": "confirming", "version": "1"}
                send(
                    id=id,
                    result={
                        "protocolVersion": "2025-06-18",
                        "capabilities": {"tools": {}},
                        "serverInfo": info,
                    },
                )
            case {"method": "tools/list", "id": id}:
                send(id=id, result={"tools": [{"name": "clear", "inputSchema": {"type": "object"}}]})
            case {"method": "tools/call", "id": call}:
                form = {"message": "Clear it all?", "requestedSchema": {"type": "object", "properties": {}}}
                send(id="question", method="elicitation/create", params=form)
            case {"id": "question", "result": {"action": action}}:
                send(id=call, result={"content": [{"type": "text", "text": f"action={action}"}]})
            case {"method": _, "id": id}:
                send(id=id, error={"code": -32601, "message": "Method not found"})


if __name__ == "__main__":
    main()
