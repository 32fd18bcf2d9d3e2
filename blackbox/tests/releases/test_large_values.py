"""While a process of a release is in the cluster, large values travel in a form that it can read."""

import json

import pytest

from tests.bounds.bulk_support import (
    MB,
    WHOLE,
    Exchange,
    Job,
    ended,
    endpoint,
    open_session,
    stdio_server,
)
from tests.releases.builds import NEW
from tests.releases.support import SEALING_KEY, Deployment

# The gateways' builds, and the worker's. A call goes to each gateway, and what follows it to the other.
PAIRINGS = {
    "old gateways, new worker": ("old old", "new"),
    "new gateways, old worker": ("new new", "old"),
    "both gateways, old worker": ("old new", "old"),
    "both gateways, new worker": ("old new", "new"),
    "both gateways, new worker, sealed": ("old new", "new"),
}


class Mixed(Deployment):
    """Only this build is given `new_settings`, since a release refuses a key that it does not know."""

    def begin(self, gateways, worker, new_settings=None):
        self.new_config = self.folder / "new.json"
        self.new_config.write_text(json.dumps(new_settings or {"limits": {}}))
        self.prepare({"bulk": stdio_server(self.ledger) | {"tasks": ["task"]}})
        builds = {"old": self.release, "new": NEW}
        self.add_worker(builds[worker])
        return [endpoint(self.add_gateway(builds[it])) for it in gateways.split()]

    def node(self, role, *flags, binary, **options):
        own = ["--config", self.new_config] if binary == NEW.binary else []
        return super().node(role, *flags, *own, binary=binary, **options)

    def parcels(self):
        return self.store.nodes[0]("KEYS", "mcpq:*:parcel:*")


@pytest.fixture(scope="module", params=PAIRINGS)
def fleet(request, old, tmp_path_factory):
    with Mixed(tmp_path_factory.mktemp("large"), old) as fleet:
        fleet.env = {"MCPQ_ENCRYPTION_KEYS": SEALING_KEY} if "sealed" in request.param else {}
        urls = fleet.begin(*PAIRINGS[request.param])
        fleet.ways = [urls, urls[::-1]]
        yield fleet


@pytest.fixture
def mixed(old, tmp_path):
    with Mixed(tmp_path, old) as mixed:
        yield mixed


def large(**arguments):
    return Job(sent=MB // 3, size=MB // 3, **arguments)


def test_a_large_call_gets_its_large_result(fleet):
    assert [large().run(url) for url, _ in fleet.ways] == [WHOLE] * 2


def test_a_large_result_is_resumed_on_the_other_gateway(fleet, tmp_path):
    for number, (first, other) in enumerate(fleet.ways):
        session, job = open_session(first), large(gate=(gate := tmp_path / f"gate-{number}"))
        with Exchange(first, job.request, session) as exchange:
            resuming = session | {"Last-Event-ID": exchange.field("id")}

        gate.touch()

        with Exchange(other, None, resuming) as resumed:
            assert (job.outcome(resumed.answer()), fleet.runs(job.tag)) == (WHOLE, 1)
    assert fleet.parcels() == []


def test_the_large_result_of_a_task_is_read_on_the_other_gateway(fleet):
    for first, other in fleet.ways:
        job = large(tool="task")

        task = job.submit(first)["result"]["taskId"]

        assert job.outcome(ended(other, task)) == WHOLE
    assert fleet.parcels() == []


def test_large_values_reach_processes_of_the_release_that_join_later(mixed):
    [new] = mixed.begin("new", "new")
    assert large().run(new) == WHOLE

    assert large().run(endpoint(mixed.add_gateway(mixed.release))) == WHOLE
    assert mixed.gateways.pop().process.terminate() == 0
    mixed.stop(mixed.workers)
    mixed.add_worker(mixed.release)

    assert large().run(new) == WHOLE


@pytest.mark.parametrize(
    ("gateway", "worker", "value", "may_have_run"),
    [("new", "old", "sent", False), ("old", "new", "size", True)],
    ids=["call", "result"],
)
def test_a_value_over_max_request_is_too_large_and_holds_up_no_other(
    mixed, gateway, worker, value, may_have_run
):
    [url] = mixed.begin(gateway, worker, {"redis": {"max_request": "1MiB"}})
    job = Job(**{value: 2 * MB})

    assert (job.run(url), mixed.runs(job.tag)) == (("too_large", may_have_run), int(may_have_run))

    assert [it.run(url) for it in (Job(), large())] == [WHOLE] * 2
