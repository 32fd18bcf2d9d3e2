"""Cached results, and their invalidation, outlast a change of build."""

from tests.tasks.support import text


def test_a_cached_result_is_served_without_running_the_tool(move, tag):
    move.begin({"cache": {"tools": ["echo", "sleep"], "ttl": "1h", "max_entries": 1_000_000_000}})
    kept = move.caller().call("echo", text="kept", tag=tag)
    move.caller().call("sleep", ms=0, tag="invalidated")
    move.operate(move.before, "invalidate", "probe", "sleep")

    move.replace_all()

    assert move.caller().call("echo", tag=tag, text="kept")["content"] == kept["content"]
    assert move.runs(tag) == 1
    assert text(move.caller("bob").call("echo", text="kept", tag=tag)) == "kept"
    assert move.runs(tag) == 2
    move.caller().call("sleep", ms=0, tag="invalidated")
    assert move.runs("invalidated") == 2
