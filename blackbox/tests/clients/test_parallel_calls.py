"""A question on stdio names no call, and its session may have several."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from clients import TypeScriptClient
from harness import wait_for


@pytest.fixture(scope="module")
def servers(fleet):
    # Isolation puts both calls in one child.
    child = fleet.stdio_server("sdk-handshake", "--ledger", str(fleet.folder / "ledger.jsonl"))
    return {"own": {**child, "isolation": "session"}}


def test_a_question_outlives_another_call_of_its_session(fleet, base, driver):
    def recorded(event):
        return f'{{"event":"{event}","tag":"other"}}' in (fleet.folder / "ledger.jsonl").read_text()

    url = f"{base}/servers/own/mcp"
    with (
        ThreadPoolExecutor() as pool,
        TypeScriptClient(driver, "client", url, ["elicitation", "sampling"], "2025-11-25") as client,
    ):
        client.send("hold", method="elicitation/create")
        client.send("hold", method="sampling/createMessage")
        params = {
            "name": "interview",
            "arguments": {"tag": "asking", "rounds": [["elicitation"], ["sampling"]]},
        }
        # Unlike `call`, `invoke` is out of the reach of `cancel`.
        asking = pool.submit(client.send, "invoke", name="callTool", params=params)
        wait_for("the first question", lambda: client.heard("elicitation/create"))
        pool.submit(client.call, "hang", {"tag": "other"})
        wait_for("the other call", lambda: recorded("start"))
        client.send("release", method="elicitation/create")
        wait_for("the second question", lambda: client.heard("sampling/createMessage"))
        client.send("cancel")
        wait_for("the end of the other call", lambda: recorded("cancelled"))
        client.send("release", method="sampling/createMessage")
        _, [sampled] = json.loads(asking.result(30)["content"][0]["text"])
    assert sampled["content"]["text"] == "sampled asking"
