"""What the audit trail holds, in JSON Lines and in PostgreSQL, and reading it with `mcpq audit`."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from harness import http, rpc, wait_for
from tests.consent.support import KEYS, Site, admin, call, mcpq, new_tag, operate, refusal, signed, text

TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"


@pytest.fixture(scope="module")
def database(postgres):
    return postgres.create("records")


@pytest.fixture(scope="module")
def site(shared, database):
    audit = {"file": "audit.jsonl", "postgres": database, "arguments": True, "results": True}
    servers = {
        "probe": {"approval": ["count"]},
        "cached": {"cache": {"tools": ["echo"], "ttl": "5m"}},
        "brief": {"timeout": "300ms"},
        "usage": {},
    }
    site = Site(
        shared, servers, audit=audit | {"redact": ["IBAN"]}, toolsets={"team": {"tools": ["probe_*"]}}
    )
    wait_for("the schema", lambda: admin(site.gateways[0], "audit").status == 200)
    return site


@pytest.fixture
def agent():
    """Headers that mark the records of one test."""
    return {"User-Agent": new_tag(), "traceparent": f"00-{TRACE}-00f067aa0ba902b7-01"}


def lines(site):
    return (site.cluster.folder / "audit.jsonl").read_text().split("\n")[:-1]


def records(site, agent, count):
    """Waits until both sinks have that many of the agent's records, and gives them if they agree."""

    def once_complete(read):
        def own():
            found = [it for it in read() if it["user_agent"] == agent["User-Agent"]]
            return len(found) >= count and sorted(found, key=lambda it: (it["time"], it["id"]))

        return wait_for(f"{count} records", own)

    in_file = once_complete(lambda: map(json.loads, lines(site)))
    assert once_complete(lambda: admin(site.gateways[1], "audit?limit=1000").json()) == in_file
    assert len(in_file) == count
    return in_file


def columns(found, *names):
    return sorted((tuple(it[name] for name in names) for it in found), key=str)


def test_a_call_is_recorded_with_every_field(site, agent):
    answer = call(site.gateways[0], "probe_sleep", {"ms": 30}, path="/toolsets/team/mcp", headers=agent)
    [record] = records(site, agent, 1)

    assert abs(datetime.fromisoformat(record.pop("time")) - datetime.now(UTC)) < timedelta(minutes=5)
    assert record.pop("id") and record.pop("duration_ms") >= 25
    assert record.pop("result")["content"] == answer["result"]["content"]
    assert record == {
        "kind": "call",
        "action": "tools/call",
        "outcome": "ok",
        "principal": "alice",
        "toolset": "team",
        "server": "probe",
        "tool": "sleep",
        "address": "127.0.0.1",
        "user_agent": agent["User-Agent"],
        "trace_id": TRACE,
        "detail": None,
        "arguments": {"ms": 30},
    }
    assert (site.cluster.folder / "audit.jsonl").stat().st_mode & 0o777 == 0o600


def test_each_kind_of_call_gets_one_record(site, agent):
    one, other = site.gateways
    call(one, "probe_fail", {}, headers=agent)
    call(other, "probe_raw", {"json": '{"content":[],"isError":true}'}, headers=agent)
    call(one, "brief_sleep", {"ms": 60_000}, headers=agent)
    http(f"{one.url}/tools/probe_echo/call", {"arguments": {"text": "x"}}, signed() | agent)
    rpc(f"{one.url}/servers/probe/mcp", "resources/read", {"uri": "probe://note"}, signed() | agent)
    rpc(f"{one.url}/mcp", "tools/list", headers=signed() | agent)

    assert columns(records(site, agent, 5), "kind", "action", "tool", "outcome") == [
        ("call", "resources/read", "probe://note", "ok"),
        ("call", "tools/call", "echo", "ok"),
        ("call", "tools/call", "fail", "error"),
        ("call", "tools/call", "raw", "tool_error"),
        ("call", "tools/call", "sleep", "timeout"),
    ]


def test_a_cache_hit_is_recorded(site, agent):
    for gateway in site.gateways:
        call(gateway, "cached_echo", {"text": "twice"}, headers=agent)

    found = records(site, agent, 2)
    assert columns(found, "detail", "trace_id") == [("from the cache", TRACE), (None, TRACE)]


def test_refusals_are_recorded(site, agent):
    one, other = site.gateways
    call(one, "probe_echo", {}, headers=agent)
    call(other, "probe_count", {}, who="bob", headers=agent)
    rpc(f"{one.url}/mcp", "tools/list", headers=agent | {"Authorization": "Bearer wrong-key-77"})

    found = records(site, agent, 3)
    assert columns(found, "kind", "outcome", "principal", "address") == [
        ("refusal", "approval_required", "bob", "127.0.0.1"),
        ("refusal", "invalid_params", "alice", "127.0.0.1"),
        ("refusal", "unauthenticated", None, "127.0.0.1"),
    ]
    assert all(it["detail"] for it in found)
    assert not [key for key in ["wrong-key-77", *KEYS.values()] if key in "".join(lines(site))]


def test_a_refusal_names_server_tool_and_trace_as_a_call_does(site, agent):
    assert refusal(call(site.gateways[0], "probe_count", {}, headers=agent)) == "approval_required"

    assert columns(records(site, agent, 1), "server", "tool", "trace_id") == [("probe", "count", TRACE)]


def test_what_operators_do_is_recorded(site, agent):
    one, other = site.gateways
    tag, api = new_tag(), f"{other.admin}/api"
    call(one, "probe_count", {"tag": tag})
    http(f"{api}/approvals/{site.waiting(tag)[0]['id']}/approve", {}, agent)
    text(call(one, "probe_count", {"tag": tag}, headers=agent))
    grant = {"principal": "alice", "server": "probe", "tool": "count", "duration": "1h"}
    grant = http(f"{api}/grants", grant, agent).json()
    text(call(one, "probe_count", {}, headers=agent))
    http(f"{api}/grants/{grant['id']}", headers=agent, method="DELETE")
    for on in [False, True]:
        http(f"{api}/switches", {"server": "probe", "tool": "media", "on": on}, agent)

    found = records(site, agent, 7)
    assert columns(found, "kind", "action", "principal", "tool") == [
        ("admin", "disable", "admin:api", "media"),
        ("admin", "enable", "admin:api", "media"),
        ("call", "tools/call", "alice", "count"),
        ("call", "tools/call", "alice", "count"),
        ("grant", "approve", "admin:api", "count"),
        ("grant", "grant", "admin:api", "count"),
        ("grant", "revoke", "admin:api", "count"),
    ]
    assert {it["detail"] for it in found} >= {
        "approved by an operator",
        "approved by a standing grant",
        f"for alice, until {grant['expires']}",
    }


def test_secrets_are_redacted_in_arguments_and_results(site, agent):
    inner = json.dumps({"access_token": "planted-1", "kept": 1})
    arguments = {"text": inner, "users": [{"Password": "planted-2"}], "iban": "planted-3"}
    assert text(call(site.gateways[0], "probe_echo", arguments, headers=agent)) == inner

    [record] = records(site, agent, 1)
    assert (record["arguments"]["users"], record["arguments"]["iban"]) == (
        [{"Password": "[redacted]"}],
        "[redacted]",
    )
    assert json.loads(text(record)) == {"access_token": "[redacted]", "kept": 1}
    assert "planted" not in "".join(lines(site))


def test_awkward_values_are_stored_as_they_came(site, agent):
    gateway = site.gateways[0]
    for value in ["12345678901234567890123.10", r'"\u0000"', r'"\ud800"', '[\n1,\n{"a":\n2}]']:
        params = f'{{"name":"probe_sleep","arguments":{{"ms":0,"value":{value}}}}}'
        body = f'{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{params}}}'
        http(f"{gateway.url}/mcp", body, signed() | agent)
    call(gateway, "probe_echo", {"text": "x" * 70_000}, headers=agent)
    call(gateway, "nul\0" + "y" * 5_000, {})

    found = records(site, agent, 5)
    assert [(it["arguments"], it["result"]) for it in found if it["tool"] == "echo"] == [(None, None)]
    stored = wait_for("the long name", lambda: admin(gateway, "audit?outcome=not_found&limit=1").json())
    assert stored[0]["tool"] == "nul\ufffd" + "y" * 508
    for trail in ["".join(lines(site)), operate(gateway, "audit", "--json")]:
        assert "12345678901234567890123.10" in trail


def test_the_schema_is_made_once_and_sums_up_usage(site, agent, postgres, database):
    for who, tool in [
        ("alice", "count"),
        ("bob", "count"),
        ("bob", "count"),
        ("bob", "fail"),
        ("bob", "big"),
    ]:
        call(site.gateways[0], f"usage_{tool}", {}, who=who, headers=agent)
    records(site, agent, 5)

    usage = postgres.rows(database, "select * from mcpq.tool_usage where server = 'usage'")
    assert columns(usage, "tool", "calls", "failures", "principals") == [
        ("count", 3, 0, 2),
        ("fail", 1, 1, 1),
    ]
    assert all(0 < it["median_ms"] <= it["p95_ms"] for it in usage)
    assert postgres.rows(database, "select version from mcpq.migrations") == [{"version": 1}]
    indexes = postgres.rows(database, "select indexname from pg_indexes where tablename = 'audit'")
    assert len(indexes) == 4


@pytest.mark.parametrize("source", ["file", "postgres", "admin"])
def test_the_command_filters_the_trail(site, agent, database, source):
    gateway, config = site.gateways[0], site.cluster.folder / f"{source}.json"
    sink = {"file": "audit.jsonl"} if source == "file" else {"postgres": database}
    config.write_text(json.dumps({"audit": sink}))
    where = ["--admin-url", gateway.admin] if source == "admin" else ["--config", str(config)]
    for who, tool in [("bob", "request"), ("alice", "request"), ("bob", "fail")]:
        call(gateway, f"probe_{tool}", {}, who=who, headers=agent)
    records(site, agent, 3)

    def query(*flags):
        found = map(json.loads, mcpq("audit", "--json", *where, *flags).splitlines())
        return [(it["principal"], it["tool"]) for it in found if it["user_agent"] == agent["User-Agent"]]

    assert query("--principal", "bob", "--since", "1h") == [("bob", "request"), ("bob", "fail")]
    assert query("--server", "probe", "--tool", "request", "--limit", "1") == [("alice", "request")]
    assert query("--kind", "call", "--outcome", "error") == [("bob", "fail")]
    assert query("--since", "0s") == []
    heading, row = mcpq("audit", "--limit", "1", *where).splitlines()
    assert heading.startswith("TIME") and row.split()[1:7] == "call bob tools/call probe fail error".split()


def test_a_faulty_time_is_the_callers_fault(site):
    assert admin(site.gateways[0], "audit?since=lately").status == 400
