"""A stdio server of both eras that keeps state, changes its lists and speaks outside calls.

A `gate` is a file: what it holds up goes on once the file exists.
"""

import argparse
import fcntl
import itertools
import json
import os
import queue
import sys
import threading
import time

STATELESS = "2026-07-28"
REVISION = "io.modelcontextprotocol/protocolVersion"
SUBSCRIPTION = "io.modelcontextprotocol/subscriptionId"
FORM = {"message": "name", "requestedSchema": {"type": "object", "properties": {}}}
CAPABILITIES = {
    "tools": {"listChanged": True},
    "prompts": {"listChanged": True},
    "resources": {"listChanged": True, "subscribe": True},
    "logging": {},
}
TOOLS = "pid count hold add remove notify report ask ask_by_retry visit require_visit crash".split()

parser = argparse.ArgumentParser()
parser.add_argument("--ledger", help="gets a line for each event, and is locked as a database file is")
parser.add_argument("--broken", default="no", help="`yes` exits at once")
parser.add_argument("--scheme", default="state", help="of its resources")
flags = parser.parse_args()

names = {"tools": list(TOOLS), "prompts": ["first"], "resources": ["first"]}
counter, question_ids = itertools.count(1), itertools.count(1)
answers, listens = {}, {}
writing = threading.Lock()


class Failure(Exception):
    pass


def note(event, **fields):
    if flags.ledger:
        entry = {"event": event, "pid": os.getpid(), "parent": os.getppid(), **fields}
        with open(flags.ledger, "a") as ledger:
            ledger.write(json.dumps(entry) + "\n")


def send(**message):
    with writing:
        print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


def pass_through(gate):
    while gate and not os.path.exists(gate):
        time.sleep(0.02)


def after(gate, action):
    """At once, or with a gate after the call has been answered."""
    if gate:
        threading.Thread(target=lambda: (pass_through(gate), action()), daemon=True).start()
    else:
        action()


def change(kind, edit, name):
    edit(names[kind], name)
    method = f"notifications/{kind}/list_changed"
    if not listens:
        send(method=method)
    for id, wanted in list(listens.items()):
        if wanted.get(f"{kind}ListChanged"):
            send(method=method, params={"_meta": {SUBSCRIPTION: id}})


def elicit(params):
    id = f"question-{next(question_ids)}"
    answers[id] = queue.SimpleQueue()
    send(id=id, method="elicitation/create", params=params)
    return answers[id].get().get("result", {}).get("action", "refused")


def page_to_visit(id):
    return {"mode": "url", "elicitationId": id, "url": "https://example.com/consent", "message": "Sign in"}


def call(name, arguments, params):
    gate = arguments.get("gate")
    match name:
        case "pid":
            return os.getpid()
        case "count":
            return next(counter)
        case "hold":
            note("start", tag=arguments.get("tag"))
            if started := arguments.get("started"):
                open(started, "w").close()
            pass_through(gate)
            note("finish", tag=arguments.get("tag"))
            return os.getpid()
        case "add" | "remove":
            edit = list.append if name == "add" else list.remove
            after(gate, lambda: change(arguments.get("kind", "tools"), edit, arguments["name"]))
        case "notify":
            after(gate, lambda: send(method=arguments["method"], params=arguments["params"]))
        case "report":
            token = params["_meta"]["progressToken"]
            for step, step_gate in enumerate(arguments["steps"], 1):
                pass_through(step_gate)
                send(method="notifications/progress", params={"progressToken": token, "progress": step})
            pass_through(gate)
        case "ask":
            return elicit(FORM)
        case "visit":
            action = elicit(page_to_visit(arguments["id"]))
            if arguments.get("complete"):
                send(method="notifications/elicitation/complete", params={"elicitationId": arguments["id"]})
            return action
        case "require_visit":
            data = {"elicitations": [page_to_visit(id) for id in arguments["ids"]]}
            raise Failure({"code": -32042, "message": "Sign in first", "data": data})
        case "crash":
            after(gate, lambda: os._exit(1))
    return name


def result(method, params):
    match method:
        case "initialize":
            info = {"name": "state", "version": "1"}
            return {"protocolVersion": "2025-11-25", "capabilities": CAPABILITIES, "serverInfo": info}
        case "server/discover":
            return {"supportedVersions": [STATELESS], "capabilities": CAPABILITIES}
        case "tools/list":
            return {"tools": [{"name": it, "inputSchema": {"type": "object"}} for it in names["tools"]]}
        case "prompts/list":
            return {"prompts": [{"name": it} for it in names["prompts"]]}
        case "resources/list":
            return {"resources": [{"name": it, "uri": f"{flags.scheme}://{it}"} for it in names["resources"]]}
        case "resources/templates/list":
            return {"resourceTemplates": []}
        case "resources/read":
            return {"contents": [{"uri": params["uri"], "text": str(os.getpid())}]}
        case "prompts/get":
            return {"messages": [{"role": "user", "content": {"type": "text", "text": params["name"]}}]}
        case "tools/call" if params["name"] == "ask_by_retry" and "requestState" not in params:
            question = {"method": "elicitation/create", "params": FORM}
            state = str(os.getpid())
            return {"resultType": "input_required", "inputRequests": {"it": question}, "requestState": state}
        case "tools/call" if params["name"] in names["tools"]:
            text = str(call(params["name"], params.get("arguments", {}), params))
            return {"content": [{"type": "text", "text": text}]}
        case "tools/call":
            raise Failure({"code": -32602, "message": "This instance has no such tool"})
        case "ping" | "logging/setLevel" | "resources/subscribe" | "resources/unsubscribe":
            return {}
    raise Failure({"code": -32601, "message": "Method not found"})


def answer(id, method, params):
    try:
        is_stateless = REVISION in params.get("_meta", {})
        send(id=id, result=({"resultType": "complete"} if is_stateless else {}) | result(method, params))
    except Failure as failure:
        send(id=id, error=failure.args[0])


def main():
    if flags.broken == "yes":
        note("failure")
        sys.exit(1)
    if flags.ledger:
        try:
            fcntl.flock(os.open(flags.ledger, os.O_CREAT | os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            note("overlap")
    note("boot")
    for message in map(json.loads, sys.stdin):
        id, method, params = message.get("id"), message.get("method"), message.get("params", {})
        if method is None:
            answers[id].put(message)
        elif method == "subscriptions/listen":
            listens[id] = params["notifications"]
            accepted = {"notifications": listens[id], "_meta": {SUBSCRIPTION: id}}
            send(method="notifications/subscriptions/acknowledged", params=accepted)
        elif method == "notifications/cancelled":
            listens.pop(params["requestId"], None)
        elif id is not None:
            threading.Thread(target=answer, args=(id, method, params), daemon=True).start()
    os._exit(0)


if __name__ == "__main__":
    main()
