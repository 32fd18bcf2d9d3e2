"""A caller's credential goes no further than mcpq, and whatever waits or streams ends with it."""

import base64
import json
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from urllib.parse import quote

import pytest

from harness import http, rpc
from tests.access.mocks import Upstream
from tests.access.support import JWT, bearer, call, key, keys, message, text_of, token
from tests.guards.owner_support import (
    PATIENCE,
    Caller,
    Exchange,
    Puppet,
    new_tag,
    question,
    reconfigure,
    until,
    words_of,
)
from tests.upstream.instance_support import deploy
from tests.upstream.state_support import reason

ODD_KEY = "dummy/key+with=signs-0123456789"
FORWARDED = ["Authorization", "X-API-Key", "X-Notes-Key", "X-Other", "Cookie"]
NO_STREAM = {"Accept": "application/json"}
LIFE = 7


class Site:
    """A worker and two gateways, with a server for each way in which a call can wait."""

    def __init__(self, cluster, upstream):
        settings = {
            "plain": {"tasks": ["hold"], "timeout": "10m"},
            "own": {"isolation": "principal", "timeout": "10m"},
            "narrow": {"concurrency": 1, "timeout": "10m"},
            "held": {"approval": ["pid"], "approval_fallback": "hold", "timeout": "10m"},
        }
        self.cluster = cluster
        self.puppets = {name: Puppet(cluster.folder, **it) for name, it in settings.items()}
        self.servers = {name: puppet.config for name, puppet in self.puppets.items()}
        self.servers["notes"] = upstream.config | {"forward_headers": FORWARDED}
        self.keys = [*keys(keeper={}), {"name": "odd", "key": ODD_KEY}]
        self.gateways, _ = deploy(cluster, self.config())

    def config(self, more_keys=(), audiences=()):
        auth = {"keys": [*self.keys, *more_keys], "jwt": JWT | {"audience": ["mcpq", *audiences]}}
        return {"servers": self.servers, "auth": auth}

    def admit(self, *more):
        """Returns once each gateway has taken up the change."""
        witness = new_tag()
        self.keys[2:] = keys(**{witness: {}})
        reconfigure(self.cluster, self.config(*more), self.gateways)
        for gateway in self.gateways:
            until(
                "a reload", lambda it=gateway: rpc(f"{it.url}/mcp", "ping", None, key(witness)).status == 200
            )

    def add_gateway(self):
        self.gateways.append(self.cluster.node("gateway"))
        self.cluster.await_servers(self.gateways[-1], list(self.puppets))
        return self.gateways[-1]

    def admin(self, path, body=None):
        return http(f"{self.gateways[0].admin}/api/{path}", body)

    def queued(self):
        return next(it["waiting"] for it in self.admin("status").json()["servers"] if it["name"] == "narrow")

    def approvals(self, tag):
        return [it["id"] for it in self.admin("approvals").json() if tag in it["arguments"]]

    def approve(self, id):
        return self.admin(f"approvals/{id}/approve", {})

    def keeper(self, server):
        return Caller(
            f"{self.gateways[0].url}/servers/{server}/mcp", "keeper", key("keeper"), capabilities={}
        )


@pytest.fixture(scope="module")
def upstream():
    with Upstream() as upstream:
        yield upstream


@pytest.fixture(scope="module")
def site(shared, upstream):
    return Site(shared, upstream)


def basic(pair):
    return f"Basic {base64.b64encode(pair.encode()).decode()}"


COPIES = {
    "bearer": lambda it: bearer(it),
    "loose bearer": lambda it: {"Authorization": f"bearer   {it}"},
    "other scheme": lambda it: {"Authorization": f"Token {it}"},
    "basic password": lambda it: {"Authorization": basic(f"me:{it}")},
    "basic user": lambda it: {"Authorization": basic(f"{it}:")},
    "unpadded basic": lambda it: {"Authorization": basic(f"{it}:".ljust(3 * len(it) + 1, "x")).rstrip("=")},
    "own header": lambda it: {"X-Notes-Key": it},
    "cookie": lambda it: {"Cookie": f"theme=dark; key={quote(it, safe='')}; a=b"},
}


@pytest.mark.parametrize("kind", ["key", "token"])
@pytest.mark.parametrize("copy", COPIES)
def test_no_header_that_holds_the_credential_is_forwarded(site, upstream, kind, copy):
    credential = ODD_KEY if kind == "key" else token()
    holders = {"X-API-Key": credential} | COPIES[copy](credential)

    reply = call(f"{site.gateways[0].url}/servers/notes/mcp", "headers", holders | {"X-Other": "kept"})

    sent = json.loads(text_of(reply))
    assert sent["x-other"] == "kept"
    assert not sent.keys() & {name.lower() for name in holders}
    assert credential not in upstream.transcript()


@pytest.mark.parametrize("path", ["/tools/headers/call", "/tools/headers/tasks"])
def test_plain_routes_forward_no_copy_of_a_bearer(site, upstream, path):
    credential, mark = token(sub=new_tag()), new_tag()
    headers = bearer(credential) | {"X-Notes-Key": credential, "X-Other": mark}

    http(f"{site.gateways[0].url}/servers/notes{path}", {"arguments": {}}, headers)

    until(
        "the call",
        lambda: [
            it for it in upstream.requests if it.headers["X-Other"] == mark and b"tools/call" in it.body
        ],
    )
    assert credential not in upstream.transcript()


@pytest.mark.parametrize("kind", ["key", "token"])
def test_a_second_credential_for_mcpq_is_not_forwarded_either(site, kind):
    headers = key("keeper") | bearer(ODD_KEY if kind == "key" else token())

    sent = json.loads(text_of(call(f"{site.gateways[0].url}/servers/notes/mcp", "headers", headers)))

    assert "authorization" not in sent


def test_a_credential_for_the_server_is_still_forwarded(site):
    headers = key("keeper") | bearer("for-the-server")

    sent = json.loads(text_of(call(f"{site.gateways[0].url}/servers/notes/mcp", "headers", headers)))

    assert sent["authorization"] == "Bearer for-the-server"


class Work:
    """Everything that one credential can have under way, taken by one gateway."""

    def __init__(self, site, stack, gateway, credential):
        self.site, self.stack, self.base, self.credential = site, stack, gateway.url, credential

    def caller(self, server, era="handshake"):
        url = f"{self.base}/servers/{server}/mcp"
        return self.stack.enter_context(Caller(url, "ann", self.credential, era, {"sampling": {}}))

    def exchange(self, path, body=None, headers=None):
        exchange = Exchange(self.base + path, self.credential | (headers or {}), body)
        self.stack.callback(exchange.close)
        return exchange

    def submit(self, tool, tag):
        reply = http(f"{self.base}/tools/{tool}/tasks", {"arguments": {"tag": tag}}, self.credential)
        assert reply.status == 202, reply.text
        return reply.json()["taskId"]

    def begin_waiting(self):
        site = self.site
        self.tags = {it: new_tag() for it in ["queued call", "queued task", "held call", "held task"]}
        self.keeper = self.stack.enter_context(site.keeper("narrow"))
        _, self.blocker = self.keeper.hold(site.puppets["narrow"])
        self.callers = {"queued call": self.caller("narrow"), "held call": self.caller("held")}
        self.calls = {name: it.start("pid", tag=self.tags[name]) for name, it in self.callers.items()}
        self.tasks = {
            "queued task": self.submit("narrow_pid", self.tags["queued task"]),
            "held task": self.submit("held_pid", self.tags["held task"]),
        }
        until("two calls to be queued", lambda: site.queued() >= 2)
        self.approvals = [
            until("a request for approval", lambda it=it: site.approvals(self.tags[it]))[0]
            for it in ["held call", "held task"]
        ]

    def begin_running(self):
        plain, tags = self.site.puppets["plain"], [new_tag() for _ in range(4)]
        self.notifications = [self.caller("plain", era).listen() for era in ["handshake", "stateless"]]
        self.silent = self.exchange("/tools/plain_hold/call", {"arguments": {"tag": tags[0]}}, NO_STREAM)
        self.session, self.streams, self.held = self.caller("plain"), {}, {}
        for name, caller in [("session", self.session), ("stateless", self.caller("plain", "stateless"))]:
            self.streams[name], self.held[name] = caller.hold(plain)
            self.held[name].progress("begun")
            self.streams[name].expect("begun")
        self.task = self.submit("plain_hold", tags[1])
        self.streams["events"] = self.exchange(f"/tasks/{self.task}/events").opened()
        params = {"name": "hold", "arguments": {"tag": tags[2]}, "task": {}}
        task = self.session.request("tools/call", params).response()["result"]["task"]["taskId"]
        self.streams["tasks/result"] = self.session.open(message("tasks/result", {"taskId": task}))
        self.held |= {
            name: plain.held(tag)
            for name, tag in zip(["silent", "events", "tasks/result"], tags, strict=False)
        }
        self.parker = self.caller("own", "stateless")
        self.parked = self.parker.start("ask", question=question("sampling"), tag=tags[3])
        assert self.parked.response()["result"]["resultType"] == "input_required"
        self.held["parked"] = self.site.puppets["own"].held(tags[3])

    def release(self):
        """Lets all that waits go on, and returns once later calls have run."""
        for id in self.approvals:
            assert self.site.approve(id).status in (200, 204, 404)
        self.blocker.finish()
        assert self.keeper.value("pid")
        tag = new_tag()
        later = self.stack.enter_context(self.site.keeper("held")).start("pid", tag=tag)
        self.site.approve(until("a request for approval", lambda: self.site.approvals(tag))[0])
        assert words_of(later.response())

    def started(self):
        return [
            name
            for name, tag in self.tags.items()
            if any(it.started(tag) for it in self.site.puppets.values())
        ]

    def ended_task(self, id):
        def ended():
            task = http(f"{self.site.gateways[0].url}/tasks/{id}", None, self.renewed).json()
            return task["status"] != "working" and task

        return until("the task to end", ended)


ENDINGS = ["key removed", "audience removed", "rights changed", "token expired"]


def issue(site, ending):
    """A credential, another of the same principal that stays good, and what ends the first."""
    name, expiry = new_tag(), int(time.time()) + LIFE
    entry, spare = {"name": name, "key": f"{name}-key"}, {"name": name, "key": f"{name}-spare-key"}
    if ending == "key expired":
        entry["expires"] = datetime.fromtimestamp(expiry, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    site.admit([entry, spare], ["former"])
    by_key = key(name), key(f"{name}-spare")
    credentials = {
        "audience removed": (bearer(token(sub=name, aud="former")), bearer(token(sub=name))),
        "token expired": (bearer(token(sub=name, exp=expiry)), bearer(token(sub=name))),
    }.get(ending, by_key)

    def end():
        match ending:
            case "key removed" | "audience removed":
                site.admit([spare])
            case "rights changed":
                site.admit([entry | {"tools": ["notes_*"]}, spare], ["former"])
            case _:
                until("the expiry", lambda: time.time() > expiry)

    return *credentials, end


@pytest.fixture(scope="class", params=ENDINGS)
def work(request, site):
    credential, renewed, end = issue(site, request.param)
    with ExitStack() as stack:
        work = Work(site, stack, site.gateways[1], credential)
        work.renewed, work.is_removed = renewed, request.param.endswith("removed")
        work.begin_waiting()
        work.begin_running()
        end()
        # A held call shows when the news has reached the worker.
        work.calls["held call"].reader.join(PATIENCE)
        work.release()
        yield work


def is_stopped(task):
    return task["status"] == "cancelled" or reason(task) == "denied"


class TestWhenACredentialEnds:
    def test_nothing_that_waited_starts(self, work):
        assert work.started() == []

    def test_a_call_that_waited_is_denied(self, work):
        reasons = {name: [reason(it) for it in call.ended()] for name, call in work.calls.items()}
        assert reasons == dict.fromkeys(work.calls, ["denied"])

    def test_a_task_that_waited_is_denied(self, work):
        for task in map(work.ended_task, work.tasks.values()):
            assert is_stopped(task) if work.is_removed else reason(task) == "denied", task.get("error")

    def test_a_running_call_gets_its_result_unless_the_credential_was_removed(self, work):
        if work.is_removed:
            assert reason(work.silent.response()) == "denied"
            assert until("the cancellation", work.held["silent"].is_cancelled)
        else:
            work.held["silent"].finish()
            assert work.silent.response() == {"result": "done"}

    def test_each_stream_ends_without_a_result(self, work):
        for stream in work.streams.values():
            assert [it for it in stream.ended() if "result" in it] == []

    def test_a_stream_of_notifications_ends(self, work):
        for stream in work.notifications:
            stream.ended()
            assert stream.status == 200

    def test_a_streamed_call_without_a_session_is_cancelled(self, work):
        assert until("the cancellation", work.held["stateless"].is_cancelled)

    def test_a_session_resumes_with_a_new_credential_unless_the_old_was_removed(self, work):
        stream, held = work.streams["session"], work.held["session"]
        stream.ended()
        if work.is_removed:
            assert until("the cancellation", held.is_cancelled)
        else:
            held.finish()
            resumed = work.session.open(headers=work.renewed | {"Last-Event-ID": stream.last_event})
            assert words_of(resumed.response()) == "done"

    def test_a_running_task_goes_on_unless_the_credential_was_removed(self, work):
        if work.is_removed:
            for name in ["events", "tasks/result"]:
                assert until(f"the cancellation of {name}", work.held[name].is_cancelled)
            task = work.ended_task(work.task)
            assert is_stopped(task), task.get("error")
        else:
            work.held["events"].finish()
            assert work.ended_task(work.task)["status"] == "completed"

    def test_a_parked_call_cannot_be_taken_up_with_it(self, work):
        retry = work.parker.retry(work.parked)
        assert "error" in retry.response()
        pid = work.held["parked"].request["pid"]
        assert [it for it in work.site.puppets["own"].heard() if it["pid"] == pid and "result" in it] == []
        if work.is_removed:
            assert until("the cancellation", work.held["parked"].is_cancelled)


def test_what_waits_under_a_key_outlasts_a_change_to_other_keys(site):
    name = new_tag()
    site.admit(keys(**{name: {}, "other": {}}))
    with ExitStack() as stack:
        work = Work(site, stack, site.gateways[1], key(name))
        work.renewed = key(name)
        work.begin_waiting()

        site.admit(keys(**{"newcomer": {}, name: {}}))
        work.release()

        assert all(words_of(it.response()) for it in work.calls.values())
        assert [work.ended_task(it)["status"] for it in work.tasks.values()] == ["completed"] * 2


@pytest.mark.parametrize(
    ("ending", "stop"), [("key removed", "terminate"), ("key removed", "kill"), ("key expired", "kill")]
)
def test_what_waits_does_not_start_though_its_gateway_has_gone(site, ending, stop):
    gateway = site.add_gateway()
    credential, renewed, end = issue(site, ending)
    with ExitStack() as stack:
        work = Work(site, stack, gateway, credential)
        work.renewed = renewed
        work.begin_waiting()
        if stop == "terminate":
            # A gateway that is stopped waits for the calls that it is answering.
            for name, caller in work.callers.items():
                caller.cancel(work.calls[name])

        getattr(site.gateways.pop().process, stop)()
        end()
        denied = work.ended_task(work.tasks["held task"])
        work.release()

        assert [reason(denied), reason(work.ended_task(work.tasks["queued task"]))] == ["denied"] * 2
        assert work.started() == []


def test_a_yes_just_after_the_key_was_removed_starts_nothing_though_the_gateway_has_been_killed(site):
    gateway = site.add_gateway()
    credential, renewed, end = issue(site, "key removed")
    with ExitStack() as stack:
        work = Work(site, stack, gateway, credential)
        work.renewed = renewed
        work.begin_waiting()
        # A worker does not ask again about a credential that a gateway has let in within the last second.
        time.sleep(1.1)

        site.gateways.pop().process.kill()
        end()
        work.release()

        assert work.started() == []
