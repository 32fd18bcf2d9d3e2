"""A stdio server that offers the tools in the JSON file named by its argument.

A tool's name says what it does; any other returns the request as it arrived.
"""

import json
import sys
import threading
import time
from pathlib import Path
from typing import Any

TOOLS = Path(sys.argv[1])
writing = threading.Lock()


def send(**message: Any) -> None:
    with writing:
        print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


def call(request: dict[str, Any], line: str) -> None:
    params = request["params"]
    arguments = params.get("arguments", {})
    result: dict[str, Any] = {"content": [{"type": "text", "text": line}]}
    match params["name"]:
        case "fail":
            return send(id=request["id"], error={"code": 1, "message": arguments["text"]})
        case "answer":
            result = arguments["result"]
        case "wait":
            progress = {"progress": 1, "total": 4, "message": arguments["text"]}
            token = params["_meta"]["progressToken"]
            send(method="notifications/progress", params={"progressToken": token, **progress})
            while not Path(arguments["until"]).exists():
                time.sleep(0.02)
    send(id=request["id"], result=result)


def announce_changes() -> None:
    seen = TOOLS.read_text()
    while True:
        time.sleep(0.05)
        if seen != (seen := TOOLS.read_text()):
            send(method="notifications/tools/list_changed")


def main() -> None:
    threading.Thread(target=announce_changes, daemon=True).start()
    for line in sys.stdin:
        request = json.loads(line)
        match request.get("method"):
            case "initialize":
                result = {
                    "protocolVersion": "2025-11-25",
                    "capabilities": {"tools": {"listChanged": True}},
                    "serverInfo": {"name": "console-test", "version": "1"},
                }
                send(id=request["id"], result=result)
            case "tools/list":
                send(id=request["id"], result={"tools": json.loads(TOOLS.read_text())})
            case "tools/call":
                threading.Thread(target=call, args=(request, line), daemon=True).start()
            case "notifications/cancelled":
                TOOLS.with_suffix(".cancelled").touch()
            case "ping":
                send(id=request["id"], result={})
            case _ if "id" in request:
                send(id=request["id"], error={"code": -32601, "message": "Method not found"})


if __name__ == "__main__":
    main()
