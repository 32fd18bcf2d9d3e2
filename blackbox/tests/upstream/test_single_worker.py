"""With `single_worker`, one child in the cluster has the server's state, and the other workers stand by."""

import json
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from harness import Cluster, http, wait_for
from harness.command_line import run_mcpq
from tests.upstream.instance_support import Session, Stateless, deploy, endpoint, text
from tests.upstream.state_support import is_running, state_server

LOCK_LIFE = 6
NOTE = "single_worker"


class Warehouse:
    """Two gateways and two workers, with a server whose children write to one ledger."""

    def __init__(self, cluster, others=None, first_is_broken=False):
        self.cluster, self.others = cluster, others or {}
        self.ledger, self.gate = cluster.folder / "ledger", cluster.folder / "gate"
        self.ledger.touch()
        self.configure()
        self.redis = cluster.redis()
        self.gateways = [cluster.node("gateway") for _ in range(2)]
        self.holder = cluster.node("worker", env={"BROKEN": "yes" if first_is_broken else "no"})
        wait_for("a child", self.events)
        self.standby = cluster.node("worker")
        for gateway in self.gateways:
            cluster.await_servers(gateway, ["warehouse"])
            cluster.await_servers(gateway, list(self.others), 2)
        self.await_status(workers_ready=1, workers_on_standby=1)

    def configure(self, **settings):
        server = state_server("--ledger", self.ledger, "--broken", "${BROKEN:-no}", single_worker=True)
        self.cluster.configure({"servers": {"warehouse": server | settings, **self.others}})

    def events(self, event=None):
        entries = map(json.loads, self.ledger.read_text().split("\n")[:-1])
        return [it for it in entries if event in (None, it["event"])]

    def parents(self):
        return [it["parent"] for it in self.events("boot")]

    def await_status(self, **wanted):
        def is_reached():
            reply = http(f"{self.gateways[0].admin}/api/status")
            servers = reply.json()["servers"] if reply.status == 200 else []
            return any(it["name"] == "warehouse" and wanted.items() <= it.items() for it in servers)

        wait_for(f"a status with {wanted}", is_reached)

    def call(self, tool, gateway=0, **arguments):
        return Stateless(endpoint(self.gateways[gateway], "warehouse")).call(tool, **arguments)

    def send(self, tool):
        return Stateless(endpoint(self.gateways[0], "warehouse")).send("tools/call", {"name": tool})

    def status(self, *flags):
        outcome = run_mcpq("status", "--redis", self.cluster.redis_url, *flags)
        assert outcome.returncode == 0, outcome.stderr
        return outcome.stdout


def pid(node):
    return node.process.popen.pid


def up_series(node):
    return re.findall(
        r'^mcpq_server_up\{server="warehouse"\} (\S+)', http(f"{node.admin}/metrics").text, re.M
    )


@pytest.fixture(scope="module")
def steady(shared):
    others = {
        "unsaid": state_server(),
        "stateless": state_server(single_worker=False),
        "isolated": state_server(isolation="session", era="handshake"),
    }
    return Warehouse(shared, others)


@pytest.fixture(scope="module", autouse=True)
def broken(tmp_path_factory):
    """A warehouse whose first worker cannot start the server. It takes its time beside the other tests."""
    with Cluster(tmp_path_factory.mktemp("broken")) as cluster, ThreadPoolExecutor() as pool:
        yield pool.submit(Warehouse, cluster, first_is_broken=True)


@pytest.fixture
def background():
    pool = ThreadPoolExecutor(8)
    yield pool.submit
    pool.shutdown(wait=False)


def test_callers_of_both_eras_on_both_gateways_see_one_state_in_one_child(steady):
    clients = [era(endpoint(it, "warehouse")) for it in steady.gateways for era in (Session, Stateless)]
    assert [int(client.call("count")) for client in clients * 5] == list(range(1, 21))
    assert steady.parents() == [pid(steady.holder)]


def test_status_counts_the_workers_that_stand_by(steady):
    assert re.search(r"^warehouse +ready +1/1 \+1 standby ", steady.status(), re.M)
    servers = {it["name"]: it for it in json.loads(steady.status("--json"))["servers"]}
    assert (servers["warehouse"]["workers_on_standby"], servers["unsaid"]["workers_on_standby"]) == (1, 0)


def test_a_standby_is_ready_and_reports_the_server_neither_up_nor_down(steady):
    assert (up_series(steady.holder), up_series(steady.standby)) == (["1"], [])
    assert http(f"{steady.standby.admin}/readyz").status == 200


def test_status_notes_only_the_server_of_whose_state_nothing_was_said(steady):
    [note] = wait_for("a note", lambda: re.findall(r"^note: .*", steady.status(), re.M), 10)
    assert note.startswith("note: unsaid: 2 workers") and NOTE in note


@pytest.mark.parametrize(
    ("settings", "has_redis", "is_noted"),
    [
        ({}, True, True),
        ({"pool": 2}, True, True),
        ({}, False, False),
        ({"single_worker": False}, True, False),
        ({"single_worker": True}, True, False),
        ({"isolation": "session"}, True, False),
    ],
)
def test_check_notes_a_shared_child_where_there_is_redis(cluster, steady, settings, has_redis, is_noted):
    redis = {"redis": {"url": steady.cluster.redis_url}} if has_redis else {}
    cluster.configure({"servers": {"notes": state_server(**settings)}, **redis})
    outcome = run_mcpq("check", "--config", cluster.config)
    assert outcome.returncode == 0, outcome.stderr
    notes = [line for line in outcome.stderr.splitlines() if NOTE in line]
    assert ["notes" in line for line in notes] == [True] * is_noted


def test_all_isolated_instances_of_a_single_worker_server_are_on_one_worker(cluster):
    ledger = cluster.folder / "ledger"
    server = state_server("--ledger", ledger, isolation="session", era="handshake", single_worker=True)
    gateways, _ = deploy(cluster, {"servers": {"browser": server}}, workers=2, awaited=[])
    cluster.await_servers(gateways[0], ["browser"])
    sessions = [Session(endpoint(gateways[0], "browser")) for _ in range(6)]
    assert [session.call("count") for session in sessions * 2] == ["1"] * 6 + ["2"] * 6
    assert len({json.loads(line)["parent"] for line in ledger.read_text().splitlines()}) == 1


def test_without_redis_the_one_process_runs_the_server(cluster):
    cluster.configure({"servers": {"warehouse": state_server(single_worker=True)}})
    node = cluster.node("run")
    cluster.await_servers(node, ["warehouse"])
    assert [Stateless(endpoint(node, "warehouse")).call("count") for _ in range(2)] == ["1", "2"]


def test_a_stopped_worker_finishes_its_calls_before_another_starts_the_server(cluster, background):
    it = Warehouse(cluster)
    running = background(it.call, "hold", gate=str(it.gate))
    [start] = wait_for("the call", lambda: it.events("start"))
    it.holder.process.popen.terminate()
    it.await_status(workers_ready=0)
    queued = [background(it.call, "count", n % 2) for n in range(4)]
    it.await_status(waiting=4)
    # The lock must be kept for as long as the calls take.
    time.sleep(LOCK_LIFE + 2)
    assert it.parents() == [pid(it.holder)]
    it.gate.touch()
    assert int(running.result(30)) == start["pid"]
    assert sorted(call.result(30) for call in queued) == ["1", "2", "3", "4"]
    assert (it.parents(), it.events("overlap")) == ([pid(it.holder), pid(it.standby)], [])
    assert it.holder.process.popen.wait(30) == 0
    assert wait_for("the metric", lambda: up_series(it.standby) == ["1"])


def test_calls_wait_for_another_worker_when_one_is_killed(cluster, background):
    it = Warehouse(cluster)
    assert it.call("count") == "1"
    it.holder.process.kill()
    queued = [background(it.call, "count", n % 2) for n in range(4)]
    assert sorted(call.result(60) for call in queued) == ["1", "2", "3", "4"]
    assert (it.parents(), it.events("overlap")) == ([pid(it.holder), pid(it.standby)], [])


def test_a_reload_ends_the_old_child_before_it_starts_the_new(cluster, background):
    it = Warehouse(cluster)
    running = background(it.call, "hold", gate=str(it.gate))
    [start] = wait_for("the call", lambda: it.events("start"))
    it.configure(env={"RELOADED": "yes"})
    for worker in (it.holder, it.standby):
        worker.process.popen.send_signal(signal.SIGHUP)
    it.await_status(workers_ready=0)
    queued = [background(it.call, "count", n % 2) for n in range(4)]
    it.await_status(waiting=4)
    it.gate.touch()
    assert int(running.result(30)) == start["pid"]
    assert sorted(call.result(30) for call in queued) == ["1", "2", "3", "4"]
    assert (len(it.parents()), it.events("overlap")) == (2, [])
    it.await_status(workers_ready=1, workers_on_standby=1)
    assert sorted(up_series(worker) for worker in (it.holder, it.standby)) == [[], ["1"]]


def test_the_server_stays_where_it_is_when_redis_restarts_empty(cluster):
    it = Warehouse(cluster)
    assert it.call("count") == "1"
    it.redis.kill()
    # The standby gets to the empty Redis first.
    it.holder.process.popen.send_signal(signal.SIGSTOP)
    port = str(urlsplit(cluster.redis_url).port)
    cluster.spawn("redis", ["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", ""])
    it.await_status(workers_on_standby=1)
    time.sleep(1.2)
    it.holder.process.popen.send_signal(signal.SIGCONT)
    time.sleep(LOCK_LIFE)
    it.await_status(workers_ready=1, workers_on_standby=1)
    cluster.await_servers(it.gateways[0], ["warehouse"])
    assert (it.call("count"), it.parents()) == ("2", [pid(it.holder)])


def test_a_worker_that_was_frozen_stops_its_child_and_runs_no_call_on_it(cluster, background):
    it = Warehouse(cluster)
    old = it.call("pid")
    it.holder.process.popen.send_signal(signal.SIGSTOP)
    queued = [background(it.send, "pid") for _ in range(4)]
    wait_for("another child", lambda: len(it.parents()) == 2)
    it.holder.process.popen.send_signal(signal.SIGCONT)
    responses = [call.result(60) for call in queued]
    assert old not in [text(response["result"]) for response in responses if "result" in response]
    assert old not in {it.call("pid", n % 2) for n in range(10)}
    wait_for("the old child to end", lambda: not is_running(old))
    assert wait_for("the metric to go", lambda: up_series(it.holder) == [])


def test_a_worker_that_cannot_start_the_server_gives_way(broken):
    it = broken.result()
    assert {failure["parent"] for failure in it.events("failure")} == {pid(it.holder)}
    assert (it.call("count"), it.parents()) == ("1", [pid(it.standby)])
    assert up_series(it.holder) == []
