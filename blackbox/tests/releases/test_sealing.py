"""What one build has sealed, the other opens."""

import pytest

from tests.consent.support import admin
from tests.releases.support import CANNOT_BE_ASKED, SEALING_KEY, reason
from tests.tasks.support import text

READS = {
    "string": ["GET"],
    "hash": ["HGETALL"],
    "stream": ["XRANGE", "-", "+"],
    "zset": ["ZRANGE", 0, -1],
    "none": ["GET"],
}


def contents(redis):
    """All that a reader of Redis sees."""

    def read(key):
        command, *arguments = READS[redis("TYPE", key)]
        return redis(command, key, *arguments)

    return str({key: read(key) for key in redis("KEYS", "*")})


@pytest.mark.parametrize("sealed", [True, False], ids=["sealed", "plain"])
def test_values_open_with_a_new_key_put_first(move, sealed):
    """The plain run shows that the search would find each value, and that sealing can be switched on."""
    move.env = {"MCPQ_ENCRYPTION_KEYS": SEALING_KEY} if sealed else {}
    move.begin({"cache": {"tools": ["echo"], "ttl": "1h"}, "tasks": ["sleep"], "approval": ["count"]})
    secrets = cached, ended, queued, waiting = [f"secret-{it}" for it in ["one", "two", "three", "four"]]
    move.caller().call("echo", text=cached, tag=cached)
    tasks = {ended: move.caller().start("sleep", ms=0, tag=ended)}
    move.caller().result(tasks[ended])
    refused = move.caller(capabilities=CANNOT_BE_ASKED).send(
        "tools/call", name="count", arguments={"tag": waiting}
    )
    assert reason(refused) == "approval_required"
    move.stop(move.workers)
    tasks[queued] = move.caller().start("sleep", ms=0, tag=queued)
    move.stop(move.gateways)
    stored = contents(move.store.nodes[0])
    assert [it for it in secrets if it in stored] == ([] if sealed else secrets)

    move.env = {"MCPQ_ENCRYPTION_KEYS": f"{SEALING_KEY[::-1]},{SEALING_KEY}"}
    move.replace_all()

    assert text(move.caller().call("echo", text=cached, tag=cached)) == cached
    assert [text(move.caller().result(task)) for task in tasks.values()] == list(tasks)
    assert [move.runs(it) for it in secrets] == [1, 1, 1, 0]
    [request] = admin(move.gateways[0], "approvals").json()
    assert waiting in request["arguments"]
