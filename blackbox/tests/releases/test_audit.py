"""An audit trail that one build began is read whole, and carried on, by the other."""

import json

import pytest

from harness import wait_for
from tests.consent.postgres import Postgres
from tests.consent.support import admin, metric
from tests.releases.builds import assert_kept
from tests.releases.support import SEALING_KEY

PAYLOADS = {"arguments": True, "results": True}
COLUMNS = (
    "select table_name, column_name, data_type from information_schema.columns where table_schema = 'mcpq'"
)


@pytest.fixture(scope="module")
def postgres(shared):
    with Postgres(shared) as postgres:
        yield postgres


def make_each_kind_of_record(move):
    """Gives how many there are."""
    move.caller().call("echo", text="é", big=2**64 + 1)
    move.caller().send("tools/call", name="fail")
    move.caller("carol").send("tools/call", name="count")
    move.operate(move.before, "grants", "add", "alice", "probe", "echo")
    move.operate(move.before, "invalidate", "probe")
    return 5


def records(move, build, count):
    """Waits for that many, and gives them by id, as `mcpq audit` reads them from the sink."""

    def read():
        return [json.loads(line) for line in build.run("audit", "--json", "-c", move.config).splitlines()]

    wait_for(f"{count} records", lambda: len(read()) >= count)
    found = read()
    assert len(found) == count
    return {record["id"]: record for record in found}


def assert_agree(one, other):
    """Each build reads the same records, with the same value in each field that the two have."""
    assert one.keys() == other.keys()
    for key, record in one.items():
        common = record.keys() & other[key].keys()
        assert {it: record[it] for it in common} == {it: other[key][it] for it in common}


def carry_on(move):
    count = make_each_kind_of_record(move)
    written = records(move, move.before, count)
    assert {it["kind"] for it in written.values()} == {"call", "refusal", "grant", "admin"}

    move.replace_all()

    assert_agree(records(move, move.after, count), written)
    count += make_each_kind_of_record(move)
    read = {build: records(move, build, count) for build in [move.before, move.after]}
    assert_agree(*read.values())
    assert_agree({it["id"]: it for it in admin(move.gateways[0], "audit").json()}, read[move.after])
    released = read.pop(move.release)
    [current] = read.values()
    assert_kept(*({(key, field) for key in it for field in it[key]} for it in [released, current]))


def test_the_file_is_read_and_appended_to(move):
    move.begin(audit={"file": "audit.jsonl", **PAYLOADS})
    carry_on(move)


def test_the_table_is_read_and_added_to(move, postgres, tag):
    database = postgres.create(f"d{tag}")
    move.begin(audit={"postgres": database, **PAYLOADS})
    carry_on(move)
    usage = postgres.rows(database, "select tool, calls, failures from mcpq.tool_usage order by tool")
    assert usage == [{"tool": "echo", "calls": 2, "failures": 0}, {"tool": "fail", "calls": 2, "failures": 2}]


def test_the_tables_and_views_keep_their_columns(move, postgres, tag):
    def columns(build, count):
        move.caller().call("count")
        records(move, build, count)
        return {tuple(it.values()) for it in postgres.rows(database, COLUMNS)}

    database = postgres.create(f"d{tag}")
    move.begin(audit={"postgres": database})
    before = columns(move.before, 1)
    move.replace_all()
    assert_kept(before, columns(move.after, 2))


def test_sealed_records_that_wait_in_redis_reach_their_sink(move):
    # The sink's folder is missing at first.
    trail = move.folder / "disk/audit.jsonl"
    move.env = {"MCPQ_ENCRYPTION_KEYS": SEALING_KEY}
    move.begin(audit={"file": str(trail), **PAYLOADS})
    count = make_each_kind_of_record(move)
    wait_for("the backlog", lambda: metric(move.gateways[0], 'mcpq_audit_backlog{sink="file"}') == count)
    move.stop(move.gateways)
    trail.parent.mkdir()

    move.replace_all()

    wait_for("the file", trail.exists)
    [echo] = [it for it in records(move, move.after, count).values() if it["result"] and it["tool"] == "echo"]
    assert (echo["principal"], echo["arguments"]) == ("alice", {"text": "é", "big": 2**64 + 1})
