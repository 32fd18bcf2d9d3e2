"""`mcpq call` and `mcpq stdio` send idempotency keys, and so can repeat a call whose answer is lost."""

import json
import os
import signal
import subprocess
import threading
from contextlib import ExitStack

import pytest

from harness import free_port, wait_for
from harness.cluster import MCPQ
from tests.access.support import HELLO, message
from tests.bounds.key_mocks import Proxy
from tests.bounds.key_support import META, Probes, Site, outcome_of, stateless_meta

ERAS = ["handshake", "stateless"]
ONCE = ["start", "finish"]

every_client = pytest.mark.parametrize("kind", ["call", *ERAS])


def launch(stack, url, *words):
    process = subprocess.Popen(
        [MCPQ, *words, "--url", url, "--header", "X-API-Key: ann-key"],
        env={"PATH": os.environ["PATH"]},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


class Command:
    """`mcpq call`, started anew for each call."""

    def __init__(self, stack, url):
        self.stack, self.url = stack, url

    def start(self, call, name=None):
        self.process = launch(
            self.stack, self.url, "call", name or call.name, json.dumps(call.arguments), "--json"
        )

    def has_answer(self):
        return self.process.poll() is not None

    def outcome(self):
        printed = json.loads(self.process.communicate(timeout=60)[0])
        assert self.process.returncode == (0 if "content" in printed else 1), printed
        return outcome_of(printed)

    def cancel(self):
        self.process.send_signal(signal.SIGINT)
        assert self.process.wait(60) == 130


class Bridge:
    """`mcpq stdio`, after a client's first request. It has one request open at a time, always with one id."""

    def __init__(self, stack, url, era):
        self.process, self.responses = launch(stack, url, "stdio"), []
        self.meta = stateless_meta() if era == "stateless" else {}
        reader = threading.Thread(target=self.read)
        reader.start()
        stack.callback(reader.join)
        stack.callback(self.process.kill)
        if era == "stateless":
            self.write(message("server/discover", {"_meta": self.meta}))
            assert "supportedVersions" in self.outcome()
        else:
            # In this revision a silent call has no event id, so it cannot be resumed.
            self.write(message("initialize", HELLO | {"protocolVersion": "2025-06-18"}))
            assert "protocolVersion" in self.outcome()
            self.write({"jsonrpc": "2.0", "method": "notifications/initialized"})

    def read(self):
        for received in map(json.loads, self.process.stdout):
            if "method" not in received:
                self.responses.append(received)

    def write(self, message):
        print(json.dumps(message), file=self.process.stdin, flush=True)

    def start(self, call, name=None):
        self.write(call.request(1, name, self.meta))

    def has_answer(self):
        return bool(self.responses)

    def outcome(self):
        wait_for("a response", self.has_answer, 60)
        response = self.responses.pop(0)
        assert response["id"] == 1
        return outcome_of(response)

    def cancel(self):
        self.write({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 1}})


@pytest.fixture(scope="module")
def probes(shared):
    return Probes(shared)


@pytest.fixture(scope="module")
def site(shared, probes):
    return Site(shared, "redis", {"old": probes.old})


@pytest.fixture
def stack(probes):
    with ExitStack() as stack:
        yield stack
    probes.release_all()


@pytest.fixture
def connect(stack, kind):
    return lambda url: Command(stack, url) if kind == "call" else Bridge(stack, url, kind)


@pytest.fixture
def proxy(stack, site):
    return stack.enter_context(Proxy(f"{site.gateways[0].url}/mcp"))


def cut_and_await_another_try(proxy, client, **more):
    tries = len(proxy.keys)
    proxy.cut(**more)
    wait_for("another try", lambda: len(proxy.keys) > tries or client.has_answer())
    assert len(proxy.keys) > tries, client.outcome()


@every_client
def test_each_call_has_a_key_of_its_own(probes, proxy, connect):
    call, first, second = probes.quick(), connect(proxy.url), connect(proxy.url)

    for client in [first, first, second]:
        client.start(call)
        assert client.outcome() == call.tag

    assert None not in proxy.keys
    assert (len(set(proxy.keys)), probes.runs(call)) == (3, 3)


@pytest.mark.parametrize("kind", ERAS)
def test_the_bridge_keeps_a_key_that_its_client_gives(probes, proxy, connect):
    call, client = probes.quick().with_key_in_meta(), connect(proxy.url)

    for _ in range(2):
        client.start(call)
        assert client.outcome() == call.tag

    assert (proxy.keys, probes.runs(call)) == ([call.meta[META]] * 2, 1)


@every_client
@pytest.mark.parametrize("has_ended", [False, True], ids=["running", "ended"])
def test_a_call_whose_connection_breaks_twice_gets_its_result(probes, proxy, connect, has_ended):
    call, client = probes.gated(), connect(proxy.url)
    proxy.is_losing = True
    client.start(call)
    probes.await_event(call, "start")
    if has_ended:
        probes.release(call)
        probes.await_event(call, "finish")

    cut_and_await_another_try(proxy, client, goes_on_losing=True)
    cut_and_await_another_try(proxy, client)
    probes.release(call)

    assert client.outcome() == call.tag
    assert (probes.events(call), len(set(proxy.keys))) == (ONCE, 1)


@every_client
def test_so_does_one_whose_gateway_is_killed_and_started_again(site, probes, connect):
    address = ["--listen", f"127.0.0.1:{free_port()}"]
    gateway = site.start("gateway", *address)
    call, client = probes.gated(), connect(f"{gateway.url}/mcp")
    client.start(call)
    probes.await_event(call, "start")

    gateway.process.kill()
    gateway = site.start("gateway", *address)
    probes.release(call)

    assert (client.outcome(), probes.events(call)) == (call.tag, ONCE)
    gateway.process.kill()


@every_client
@pytest.mark.parametrize("was_cut", [False, True], ids=["first try", "second try"])
def test_a_keyed_call_is_still_cancelled(probes, proxy, connect, was_cut):
    call, client = probes.gated(), connect(proxy.url)
    proxy.is_losing = was_cut
    client.start(call)
    probes.await_event(call, "start")
    if was_cut:
        cut_and_await_another_try(proxy, client)

    client.cancel()

    probes.await_event(call, "cancelled")
    assert probes.events(call) == ["start", "cancelled"]
    assert None not in proxy.keys


@every_client
def test_a_call_is_not_sent_again_to_a_server_without_keys(stack, probes, connect, kind):
    proxy = stack.enter_context(Proxy((probes.new if kind == "stateless" else probes.old)["url"]))
    call, client = probes.gated(), connect(proxy.url)
    proxy.is_losing = True
    client.start(call, call.tool)
    probes.await_event(call, "start")

    proxy.cut()
    probes.release(call)

    outcome = client.outcome()
    assert (len(proxy.keys), probes.runs(call)) == (1, 1)
    assert outcome["data"] == {"reason": "outcome_unknown", "may_have_run": True}
