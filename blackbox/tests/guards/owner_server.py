"""A stdio server of both eras that says what a test tells it to.

In the folder that it is given, it appends each message that it gets to `heard`, and it sends each line that
is written to the pipe named after its process id. A call of `hold` is answered only in that way.
"""

import json
import os
import sys
import threading
from pathlib import Path

REVISION = "io.modelcontextprotocol/protocolVersion"
DECLARED = "io.modelcontextprotocol/clientCapabilities"
CAPABILITIES = {"tools": {}, "logging": {}}
TOOLS = ["hold", "pid", "declared", "ask", "variable", "read"]

folder = Path(sys.argv[1])
writing = threading.Lock()
declared, asking = {}, {}


def write(line):
    with writing:
        print(line, flush=True)


def send(**message):
    write(json.dumps({"jsonrpc": "2.0", **message}))


def relay(pipe):
    for line in pipe:
        write(line.strip())


def text(value):
    return {"content": [{"type": "text", "text": json.dumps(value)}]}


def read(path):
    try:
        return Path(path.replace("$PPID", str(os.getppid()))).read_text(errors="replace")
    except OSError as error:
        return type(error).__name__


def call(id, params):
    arguments, meta = params.get("arguments", {}), params.get("_meta", {})
    match params["name"]:
        case "pid":
            return text(os.getpid())
        case "declared":
            return text(meta.get(DECLARED, declared))
        case "variable":
            return text(os.environ.get(arguments["name"]))
        case "read":
            return text(read(arguments["path"]))
        case "ask" if "inputResponses" in params:
            return text({"result": params["inputResponses"]["it"]})
        case "ask" if REVISION in meta:
            questions = {"it": arguments["question"]}
            return {"resultType": "input_required", "inputRequests": questions, "requestState": "asked"}
        case "ask":
            asking[f"for-{id}"] = id
            send(id=f"for-{id}", **arguments["question"])


def result(id, method, params):
    match method:
        case "initialize":
            declared.update(params["capabilities"])
            info = {"name": "puppet", "version": "1"}
            return {"protocolVersion": "2025-11-25", "capabilities": CAPABILITIES, "serverInfo": info}
        case "server/discover":
            return {"supportedVersions": ["2026-07-28"], "capabilities": CAPABILITIES}
        case "tools/list":
            return {"tools": [{"name": name, "inputSchema": {"type": "object"}} for name in TOOLS]}
        case "tools/call":
            return call(id, params)
        case "ping" | "logging/setLevel":
            return {}
    send(id=id, error={"code": -32601, "message": "Method not found"})


def main():
    orders = folder / str(os.getpid())
    os.mkfifo(orders)
    threading.Thread(target=relay, args=[open(os.open(orders, os.O_RDWR))], daemon=True).start()
    for message in map(json.loads, sys.stdin):
        with open(folder / "heard", "a") as heard:
            heard.write(json.dumps(message | {"pid": os.getpid()}) + "\n")
        id, method, params = message.get("id"), message.get("method"), message.get("params", {})
        if method is None and id in asking:
            send(id=asking.pop(id), result=text(message))
        elif method and id is not None and (found := result(id, method, params)) is not None:
            is_stateless = REVISION in params.get("_meta", {})
            send(id=id, result=({"resultType": "complete"} if is_stateless else {}) | found)
    os._exit(0)


if __name__ == "__main__":
    main()
