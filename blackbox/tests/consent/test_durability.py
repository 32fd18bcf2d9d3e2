"""No record is lost to an outage or a killed process, and those past the bound are counted."""

import json
from concurrent.futures import ThreadPoolExecutor

from harness import wait_for
from tests.consent.postgres import PASSWORD
from tests.consent.support import Site, admin, call, metric, new_tag, text


def mark(gateway, count):
    """Makes that many calls, each with a user agent of its own, and gives those."""
    agents = [new_tag() for _ in range(count)]
    for agent in agents:
        assert text(call(gateway, "probe_echo", {"text": "private"}, headers={"User-Agent": agent}))
    return agents


def await_metric(gateway, series, value):
    wait_for(f"{series} to be {value}", lambda: metric(gateway, series) == value)


def in_file(path):
    """The records of calls."""
    records = [json.loads(line) for line in path.read_text().split("\n")[:-1] if line.endswith("}")]
    return [record for record in records if record["kind"] == "call"]


def test_an_outage_and_killed_processes_lose_nothing(cluster, postgres):
    database, trail = postgres.create("outage"), cluster.folder / "audit.jsonl"
    site = Site(cluster, {"probe": {}}, audit={"file": str(trail), "postgres": database})
    one, other = site.gateways
    agents = mark(one, 3)
    wait_for("the first records", lambda: admin(one, "audit?kind=call").text.count('"id"') == 3)

    postgres.crash()
    try:
        agents += mark(one, 10) + mark(other, 10)
        await_metric(other, 'mcpq_audit_backlog{sink="postgres"}', 20)
        wait_for("the file, which does not wait for the database", lambda: len(in_file(trail)) == 23)
        unread = admin(one, "audit")
        assert unread.status == 503

        running = new_tag()
        with ThreadPoolExecutor(1) as pool:
            arguments = {"file": str(cluster.folder / "never"), "tag": running}
            pool.submit(call, one, "probe_gate", arguments, headers={"User-Agent": running})
            wait_for("the call to start", lambda: site.runs(running))
            for node in [one, other, site.worker]:
                node.process.kill()
        assert PASSWORD not in unread.text + one.process.output() + other.process.output()
    finally:
        postgres.start()
    cluster.node("worker")
    late = site.start_gateway()

    def stored():
        return postgres.rows(database, "select * from mcpq.audit where kind = 'call'")

    wait_for("every record", lambda: len(stored()) >= 24 and running in trail.read_text(), 60)
    expected = dict.fromkeys(agents, "ok") | {running: "outcome_unknown"}
    assert len(stored()) == 24
    for records in [stored(), in_file(trail)]:
        assert {it["user_agent"]: it["outcome"] for it in records} == expected
        assert {(it["arguments"], it["result"]) for it in records} == {(None, None)}
    assert metric(late, 'mcpq_audit_lost_total{sink="postgres"}') == 0


def test_loss_past_the_bound_is_counted(cluster):
    lost, backlog = 'mcpq_audit_lost_total{sink="file"}', 'mcpq_audit_backlog{sink="file"}'
    # The sink's folder is missing at first.
    trail = cluster.folder / "disk/audit.jsonl"
    site = Site(cluster, {"probe": {}})
    cluster.configure(site.config | {"audit": {"file": str(trail), "max_backlog": 5}})
    for gateway in site.gateways:
        gateway.process.expect("the configuration was reloaded")
    one, other = site.gateways

    # One principal's share is four of the five places.
    agents = mark(one, 7)
    for gateway in site.gateways:
        await_metric(gateway, lost, 3)
        assert metric(gateway, backlog) == 4
    wait_for("a warning", lambda: "cannot be written" in one.process.output() + other.process.output())

    # Redis's own count starts again when Redis restarts.
    site.tell_redis("del", "mcpq:{0}:audit-losses")
    mark(one, 1)
    await_metric(one, lost, 4)

    # With half a line in it, as a killed writer leaves.
    disk = cluster.folder / "new-disk"
    disk.mkdir()
    (disk / trail.name).write_text('{"id":"torn')
    disk.rename(trail.parent)
    await_metric(one, backlog, 0)
    assert [it["user_agent"] for it in in_file(trail)] == agents[:4]


def test_the_file_rotates_by_renaming_and_is_complete_after_a_stop(cluster):
    trail, rotated = cluster.folder / "audit.jsonl", cluster.folder / "audit.1.jsonl"
    servers = {"probe": cluster.stdio_server("probe")}
    cluster.configure({"servers": servers, "audit": {"file": str(trail)}})
    node = cluster.node("run")
    cluster.await_servers(node, ["probe"])
    [first] = mark(node, 1)
    wait_for("the record", lambda: first in trail.read_text())

    trail.rename(rotated)
    agents = mark(node, 5)
    assert node.process.terminate() == 0
    assert [it["user_agent"] for it in in_file(trail)] == agents
