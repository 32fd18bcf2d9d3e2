"""A guard in a worker's file holds, whatever the catalog said when the call was taken."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Cluster, http, wait_for
from harness.command_line import run_mcpq
from tests.access.support import call, reason_of, result_of, stateless, text_of, tools
from tests.consent.support import new_tag
from tests.guards.guard_support import Runs, call_with_text, decide, replace, server_status, waiting
from tests.upstream.scripted_server import Scripted

GUARDS = {
    "approval": {"approval": ["work"]},
    "unless": {"approval_unless_read_only": True},
    "exclude": {"exclude": ["work"]},
    "include": {"include": ["look"]},
}


def declared(runs, modes=("safe", "wild"), **settings):
    mode = {"enum": list(modes), "default": "safe"}
    work = runs.tool("{tag}\n{mode}", arguments={"mode": mode})
    return {"tools": {"work": work, "look": runs.tool(read_only=True)}, **settings}


def start_worker(cluster, name, servers):
    """A worker with a file of its own."""
    cluster.config = cluster.folder / f"{name}.json"
    cluster.configure({"servers": servers})
    return cluster.node("worker")


class Queued:
    """Calls that were queued with no worker, and then met one whose file has more guards."""

    def __init__(self, cluster, pool):
        self.runs = runs = Runs(cluster.folder / "runs")
        new = {name: declared(runs, **guard) for name, guard in GUARDS.items()}
        new |= {"enum": declared(runs, modes=["safe"]), "same": declared(runs)}
        new |= {name: declared(runs, approval=["work"]) for name in ["asked", "task"]}
        new |= {"held": declared(runs, approval=["work"], approval_fallback="hold")}
        cluster.redis()
        self.gateway = gateway = cluster.node("gateway")
        old = start_worker(cluster, "old", {name: declared(runs) for name in new})
        cluster.await_servers(gateway, list(new))
        assert old.process.terminate() == 0

        self.calls = {name: pool.submit(self.call, name) for name in new}
        wait_for("the calls to queue", lambda: all(server_status(gateway, it)["waiting"] for it in new))
        start_worker(cluster, "new", new)

    def call(self, server, **more):
        url, arguments = f"{self.gateway.url}/mcp", {"tag": server, "mode": "wild"}
        if server == "task":
            return call_with_text(self.gateway, "task", server, "work", json.dumps(arguments))
        if server == "asked":
            params = {"name": "asked_work", "arguments": arguments, **more}
            return http(url, *stateless("tools/call", params, {"elicitation": {"form": {}}}))
        return call(url, f"{server}_work", **arguments)


@pytest.fixture(scope="module")
def queued(tmp_path_factory):
    with ThreadPoolExecutor(12) as pool, Cluster(tmp_path_factory.mktemp("queued")) as cluster:
        yield Queued(cluster, pool)


def test_a_queued_call_that_meets_no_new_guard_runs(queued):
    assert "same" in text_of(queued.calls["same"].result())
    assert queued.runs.count("same") == 1


@pytest.mark.parametrize("server", ["approval", "unless"])
def test_a_queued_call_meets_an_approval_that_was_added_meanwhile(queued, server):
    reply = queued.calls[server].result()
    assert (reason_of(reply), queued.runs.count(server)) == ("approval_required", 0), reply.text

    [asked] = waiting(queued.gateway, f'"{server}"')
    decide(queued.gateway, asked)
    assert server in text_of(queued.call(server))
    assert queued.runs.count(server) == 1


def test_a_queued_task_meets_an_approval_that_was_added_meanwhile(queued):
    reply = queued.calls["task"].result()

    assert "approval_required" in reply.text and queued.runs.count("task") == 0, reply.text


def test_the_user_of_a_queued_call_is_asked_for_an_approval_that_was_added_meanwhile(queued):
    asked = result_of(queued.calls["asked"].result())
    assert (asked["resultType"], queued.runs.count("asked")) == ("input_required", 0)

    yes = dict.fromkeys(asked["inputRequests"], {"action": "accept", "content": {"approve": True}})
    assert "asked" in text_of(queued.call("asked", requestState=asked["requestState"], inputResponses=yes))
    assert queued.runs.count("asked") == 1


def test_a_queued_call_is_held_for_an_approval_that_was_added_meanwhile(queued):
    held = queued.calls["held"]
    wait_for("a request or an answer", lambda: waiting(queued.gateway, '"held"') or held.done())
    assert (held.done(), queued.runs.count("held")) == (False, 0)

    decide(queued.gateway, *waiting(queued.gateway, '"held"'))
    assert "held" in text_of(held.result())
    assert queued.runs.count("held") == 1


@pytest.mark.parametrize("server", ["exclude", "include", "enum"])
def test_a_queued_call_that_the_new_file_forbids_does_not_run(queued, server):
    answer = queued.calls[server].result().json()

    assert queued.runs.count(server) == 0
    assert "error" in answer or answer["result"]["isError"], answer


class Rollout:
    """Two live workers, one of whose files lacks the guards."""

    def __init__(self, cluster, remote, order):
        self.cluster, self.remote, self.runs = cluster, remote, Runs(cluster.folder / "runs")
        url = {"url": f"{remote.url}/mcp"}
        files = {
            "strict": {name: declared(self.runs, **guard) for name, guard in GUARDS.items()},
            "lax": {name: declared(self.runs) for name in GUARDS} | {"retry": url},
        }
        files["strict"]["retry"] = url | {"retry_safe": []}
        cluster.redis()
        self.gateway, self.workers = cluster.node("gateway"), {}
        self.url = f"{self.gateway.url}/mcp"
        for name in order:
            self.workers[name] = start_worker(cluster, name, files[name])
            cluster.await_servers(self.gateway, list(files[name]), len(self.workers))

    def warnings(self, server):
        return " ".join(server_status(self.gateway, server).get("warnings", []))

    def tries_of_a_call_that_breaks_once(self):
        tag = new_tag()
        call(self.url, "retry_read", tag=tag, refuse={"status": 500, "times": 1})
        call(self.url, "retry_read", tag="closes the breaker")
        return len(self.remote.tries(tag))


@pytest.fixture(scope="module", params=[("strict", "lax"), ("lax", "strict")], ids="-then-".join)
def rollout(request, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("rollout")) as cluster, Scripted() as remote:
        rollout = Rollout(cluster, remote, request.param)
        if request.param[-1] == "strict":
            # A gateway learns of a worker's terms a moment after that worker is ready.
            def knows_the_guards():
                tag = new_tag()
                guarded = all("error" in call(rollout.url, f"{it}_work", tag=tag).json() for it in GUARDS)
                return guarded and all(rollout.warnings(it) for it in [*GUARDS, "retry"])

            wait_for("the stricter terms", knows_the_guards)
        yield rollout


@pytest.mark.parametrize("server", ["approval", "unless"])
def test_one_worker_with_an_older_file_does_not_lift_approval(rollout, server):
    tag = new_tag()
    reasons = {reason_of(call(rollout.url, f"{server}_work", tag=tag)) for _ in range(12)}
    assert (reasons, rollout.runs.count(tag)) == ({"approval_required"}, 0)

    decide(rollout.gateway, *waiting(rollout.gateway, tag))
    for _ in range(4):
        call(rollout.url, f"{server}_work", tag=tag)
    assert rollout.runs.count(tag) == 1


@pytest.mark.parametrize("server", ["exclude", "include"])
def test_one_worker_with_an_older_file_does_not_bring_back_a_tool(rollout, server):
    tag = new_tag()
    for _ in range(6):
        call(rollout.url, f"{server}_work", tag=tag)
        call(f"{rollout.gateway.url}/servers/{server}/mcp", "work", tag=tag)

    assert rollout.runs.count(tag) == 0
    assert tools(f"{rollout.gateway.url}/servers/{server}/mcp") == {"look"}
    assert tag in text_of(call(rollout.url, f"{server}_look", tag=tag))


def test_one_worker_with_an_older_file_does_not_make_a_call_run_twice(rollout):
    assert [rollout.tries_of_a_call_that_breaks_once() for _ in range(8)] == [1] * 8


def test_status_names_the_keys_on_which_the_files_differ(rollout):
    differing = {name: next(iter(guard)) for name, guard in GUARDS.items()} | {"retry": "retry_safe"}
    wait_for("the warnings", lambda: all(rollout.warnings(it) for it in differing), 20)
    printed = run_mcpq("status", "--redis", rollout.cluster.redis_url).stdout

    for server, name in differing.items():
        assert f"disagree on `{name}`," in rollout.warnings(server)
        assert f"{server}: its workers' files disagree on `{name}`" in printed


@pytest.mark.parametrize("order", [("strict", "lax"), ("lax", "strict")], ids="-then-".join)
def test_guards_are_lifted_once_the_last_worker_that_has_them_is_gone(cluster, order):
    with Scripted() as remote:
        rollout = Rollout(cluster, remote, order)
        assert rollout.workers["strict"].process.terminate() == 0

        for server in GUARDS:
            tag = new_tag()
            wait_for(
                f"{server} to be lifted",
                lambda server=server, tag=tag: (
                    "result" in call(rollout.url, f"{server}_work", tag=tag).json()
                ),
            )
            assert rollout.runs.count(tag) == 1
        wait_for("a call to be tried again", lambda: rollout.tries_of_a_call_that_breaks_once() == 2)
        wait_for("agreement", lambda: "disagree" not in json.dumps([rollout.warnings(it) for it in GUARDS]))


def test_a_guard_follows_the_reloads_of_one_worker_among_two(cluster):
    runs = Runs(cluster.folder / "runs")
    cluster.redis()
    gateway = cluster.node("gateway")
    for name in ["other", "reloaded"]:
        start_worker(cluster, name, {"s": declared(runs)})
    cluster.await_servers(gateway, ["s"], 2)

    def reasons():
        return {reason_of(call(f"{gateway.url}/mcp", "s_work", tag="a")) for _ in range(10)}

    replace(cluster.config, {"servers": {"s": declared(runs, approval=["work"])}})
    wait_for("the guard", lambda: reasons() == {"approval_required"})
    assert reasons() == {"approval_required"}

    replace(cluster.config, {"servers": {"s": declared(runs)}})
    wait_for("the guard to be lifted", lambda: reasons() == {None})
    wait_for("agreement", lambda: server_status(gateway, "s")["warnings"] == [])


@pytest.mark.parametrize("change", [{"modes": ["safe"]}, {"read_only": True}], ids=json.dumps)
def test_status_warns_while_workers_define_a_tool_differently(cluster, change):
    runs = Runs(cluster.folder / "runs")
    changed = declared(runs, change.get("modes", ["safe", "wild"]))
    changed["tools"]["work"]["read_only"] = change.get("read_only", False)
    cluster.redis()
    gateway = cluster.node("gateway")
    first = start_worker(cluster, "first", {"s": declared(runs)})
    start_worker(cluster, "second", {"s": changed})

    assert wait_for("a warning", lambda: server_status(gateway, "s").get("warnings"), 20)
    assert first.process.terminate() == 0
    wait_for("agreement", lambda: server_status(gateway, "s")["warnings"] == [])
