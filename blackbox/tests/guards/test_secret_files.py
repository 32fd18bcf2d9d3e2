"""A secret can come from a file that is read again when it changes, and a child cannot read the worker's."""

import json
import os
import subprocess

import pytest

from harness import http, rpc
from harness.command_line import run_mcpq
from tests.access.mocks import Upstream
from tests.access.support import await_servers, bearer, call, run, text_of
from tests.guards.owner_support import Puppet, new_tag, replace, until
from tests.upstream.instance_support import endpoint


class Secret:
    def __init__(self, folder, name, ending=""):
        self.path, self.ending = folder / name, ending
        self.reference = f"${{file:{self.path}}}"
        self.change()

    def change(self):
        self.value = new_tag("dummy") + self.ending
        replace(self.path, f"{self.value}\n")


class Site:
    def __init__(self, cluster, upstream):
        self.bearer, self.variable, self.key, self.admin = (
            Secret(cluster.folder, name) for name in ["bearer", "variable", "key", "admin"]
        )
        servers = {
            "remote": upstream.config | {"bearer": self.bearer.reference},
            "child": Puppet(cluster.folder, env={"TOKEN": "is ${file:variable}"}).config,
        }
        cluster.configure(
            {"servers": servers, "auth": {"keys": [{"name": "ann", "key": self.key.reference}]}}
        )
        self.node = cluster.node("run", env={"MCPQ_ADMIN_TOKEN": self.admin.reference})
        await_servers(self.node, {"servers": servers}, {"MCPQ_ADMIN_TOKEN": self.admin.value})

    def call(self, server, tool, **arguments):
        reply = call(endpoint(self.node, server), tool, bearer(self.key.value), **arguments)
        return json.loads(text_of(reply))

    def ping(self, credential):
        return rpc(f"{self.node.url}/mcp", "ping", None, bearer(credential) if credential else {}).status

    def status(self, credential):
        return http(f"{self.node.admin}/api/status", None, {} if credential is None else bearer(credential))


@pytest.fixture(scope="module")
def site(shared):
    with Upstream() as upstream:
        yield Site(shared, upstream)


def test_a_bearer_follows_its_file(site):
    def is_sent():
        return site.call("remote", "headers")["authorization"] == f"Bearer {site.bearer.value}"

    assert is_sent()
    site.bearer.change()
    assert until("the new bearer", is_sent)


def test_a_childs_variable_follows_its_file(site):
    def is_set():
        return site.call("child", "variable", name="TOKEN") == f"is {site.variable.value}"

    assert is_set()
    site.variable.change()
    assert until("the new value", is_set)


def test_an_api_key_follows_its_file(site):
    old = site.key.value
    assert site.ping(old) == 200

    site.key.change()

    until("the new key", lambda: site.ping(site.key.value) == 200)
    assert [site.ping(old), site.ping(site.key.reference)] == [401, 401]


def test_the_admin_token_follows_its_file_at_once(site):
    old = site.admin.value
    assert site.status(old).status == 200

    site.admin.change()

    assert [site.status(it).status for it in [site.admin.value, old, site.admin.reference]] == [200, 401, 401]


def test_a_command_takes_the_admin_token_from_a_file(site):
    done = run_mcpq("status", "--admin-url", site.node.admin, env={"MCPQ_ADMIN_TOKEN": site.admin.reference})

    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("spoil", [lambda it: replace(it, "\n"), os.unlink], ids=["emptied", "removed"])
def test_without_its_file_the_admin_token_admits_nobody(site, spoil):
    spoil(site.admin.path)
    statuses = [site.status(it).status for it in [None, "", site.admin.reference]]
    site.admin.change()

    assert min(statuses) >= 400
    assert site.status(site.admin.value).status == 200


@pytest.mark.parametrize("spoil", [lambda it: replace(it, "\n"), os.unlink], ids=["emptied", "removed"])
def test_a_spoilt_key_file_is_refused_until_it_is_mended(site, spoil):
    def is_reported():
        return "auth.keys" in site.status(site.admin.value).text

    until("a clean status", lambda: not is_reported())
    spoil(site.key.path)
    try:
        until("status to name the fault", is_reported)
        assert [site.ping(site.key.value), site.ping(None), site.ping(" ")] == [200, 401, 401]
    finally:
        site.key.change()
    assert until("the new key", lambda: site.ping(site.key.value) == 200)


def test_no_secret_from_a_file_is_shown(site):
    shown = site.node.process.output() + site.status(site.admin.value).text

    assert "dummy-" not in shown


@pytest.mark.parametrize("content", [None, "", "\r\n"], ids=["missing", "empty", "line break"])
def test_a_missing_or_empty_file_is_a_fault_unless_there_is_a_default(cluster, content):
    def check(value):
        cluster.configure({"auth": {"keys": [{"name": "ann", "key": value}]}})
        return run_mcpq("check", "--config", cluster.config)

    if content is not None:
        (cluster.folder / "secret.txt").write_text(content)

    refused = check("${file:secret.txt}")
    assert refused.returncode != 0 and "secret.txt" in refused.stderr
    assert check("${file:secret.txt:-dummy-default}").returncode == 0


def test_a_mounted_secret_is_followed_through_a_swap_of_links(cluster):
    def mount(version):
        (cluster.folder / version).mkdir()
        (cluster.folder / version / "key").write_text(f"dummy-${{HOME}}-{version}")
        (cluster.folder / "next").symlink_to(version)
        (cluster.folder / "next").replace(cluster.folder / "..data")
        return bearer(f"dummy-${{HOME}}-{version}")

    first = mount("one")
    (cluster.folder / "key").symlink_to("..data/key")
    url = run(cluster, {"auth": {"keys": [{"name": "ann", "key": "${file:key}"}]}}).url + "/mcp"
    assert rpc(url, "ping", None, first).status == 200

    second = mount("two")

    until("the new key", lambda: rpc(url, "ping", None, second).status == 200)
    assert rpc(url, "ping", None, first).status == 401


def tell_redis(url, *words):
    done = subprocess.run(["redis-cli", "-u", url, *words], capture_output=True, text=True, timeout=60)
    return done.stdout.strip()


def on_redis(cluster, settings):
    """A gateway and a worker that take all that they know of Redis from the configuration."""
    cluster.redis_url = None
    cluster.configure({"redis": settings, "servers": {"child": Puppet(cluster.folder).config}})
    nodes = [cluster.node("gateway"), cluster.node("worker")]
    cluster.await_servers(nodes[0], ["child"])
    return nodes


def change_for(nodes, change):
    counts = [node.process.output().count("was reloaded") for node in nodes]
    change()
    for node, count in zip(nodes, counts, strict=True):
        until("a reload", lambda it=node, count=count: it.process.output().count("was reloaded") > count)


@pytest.mark.parametrize("is_in_url", [True, False], ids=["in the URL", "by itself"])
def test_the_redis_password_follows_its_file(cluster, is_in_url):
    cluster.redis()
    url, password = cluster.redis_url, Secret(cluster.folder, "password", "" if is_in_url else "%2F")
    assert tell_redis(url, "ACL", "SETUSER", "mcpq", "on", f">{password.value}", "~*", "&*", "+@all") == "OK"
    in_url = {"url": url.replace("//", f"//mcpq:{password.reference}@")}
    by_itself = {"url": url.replace("//", "//mcpq:@"), "password": password.reference}
    nodes = on_redis(cluster, in_url if is_in_url else by_itself)

    change_for(nodes, password.change)
    assert tell_redis(url, "ACL", "SETUSER", "mcpq", "resetpass", f">{password.value}") == "OK"
    assert int(tell_redis(url, "CLIENT", "KILL", "USER", "mcpq")) > 0

    assert until("a call to succeed", lambda: "result" in call(endpoint(nodes[0], "child"), "pid").json())
    assert not [node for node in nodes if "dummy-" in node.process.output()]


def test_encryption_keys_follow_their_files(cluster):
    cluster.redis()
    first, second = Secret(cluster.folder, "first"), Secret(cluster.folder, "second")
    nodes = on_redis(
        cluster, {"url": cluster.redis_url, "encryption_keys": [first.reference, second.reference]}
    )
    base = nodes[0].url

    def status(task):
        return http(f"{base}/tasks/{task}").json().get("status")

    def completed_task():
        task = http(f"{base}/tools/child_pid/tasks", {"arguments": {}}).json()["taskId"]
        until("the task to complete", lambda: status(task) == "completed")
        return task

    old = completed_task()
    change_for(nodes, lambda: replace(first.path, second.value))
    new = completed_task()

    assert status(old) != "completed"
    assert status(new) == "completed"


@pytest.mark.parametrize("role", ["run", "worker"])
def test_a_child_cannot_read_its_workers_environment(cluster, role):
    env = {"DUMMY_SECRET": new_tag("dummy")}
    cluster.configure({"servers": {"child": Puppet(cluster.folder).config}})
    if role == "worker":
        cluster.redis()
    node = cluster.node(role, env=env)
    gateway = cluster.node("gateway") if role == "worker" else node
    cluster.await_servers(gateway, ["child"])

    def read(path):
        return json.loads(text_of(call(endpoint(gateway, "child"), "read", path=path)))

    assert read("/proc/$PPID/stat").split()[0] == str(node.process.popen.pid)
    # Only the verdict is compared, so that a failure prints no environment.
    paths = ["/proc/$PPID/environ", "/proc/$PPID/task/$PPID/environ", "/proc/self/environ"]
    revealing = [path for path in paths if env["DUMMY_SECRET"] in read(path)]
    assert revealing == []
