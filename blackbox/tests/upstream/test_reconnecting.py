"""A session that opens its stream is told of each list that has changed since it read it."""

import itertools
from contextlib import contextmanager

import pytest

from harness import rpc, wait_for
from tests.access.support import Stream, key, keys
from tests.upstream.instance_support import Session, deploy, endpoint, messages
from tests.upstream.listing_mock import (
    FIELDS,
    PATIENCE,
    PROMPTS,
    RESOURCES,
    TEMPLATES,
    TOOLS,
    Lister,
    item,
)

OWN = "/servers/own/mcp"
numbers = itertools.count()


class World:
    """A server, and the gateways before it."""

    def __init__(self, server, gateways):
        self.server, self.gateways = server, gateways

    def await_published(self, method):
        def is_published(gateway):
            result = rpc(gateway.url + OWN, method, None, key("ann")).json().get("result", {})
            names = sorted(it["name"] for it in result.get(FIELDS[method], []))
            return names == sorted(it["name"] for it in self.server.lists[method])

        wait_for(f"{method} to change", lambda: all(map(is_published, self.gateways)), PATIENCE)

    def publish(self, method, items):
        self.server.lists[method] = items
        self.server.announce(method)
        self.await_published(method)

    def grow(self, method):
        self.publish(method, [*self.server.lists[method], item(method, f"added{next(numbers)}")])

    def session(self, path=OWN, name="ann"):
        """It has read every list."""
        session = Session(self.gateways[0].url + path, headers=key(name))
        for method in FIELDS:
            session.ask(method)
        return session

    @contextmanager
    def stream(self, session, gateway=0):
        url = session.url.replace(self.gateways[0].url, self.gateways[gateway].url)
        with Stream(url, session.headers) as stream:
            assert stream.status == 200
            yield (it["method"] for it in messages(stream))

    def listen_and_leave(self, session):
        with self.stream(session):
            pass

    def told_on_opening(self, session, gateway=0, marker=PROMPTS):
        """The notifications that come before that of a later change to the list `marker`."""
        with self.stream(session, gateway) as notices:
            self.grow(marker)
            return sorted(itertools.takewhile(lambda it: it != changed(marker), notices))


def changed(method):
    return f"notifications/{method.split('/')[0]}/list_changed"


@pytest.fixture(scope="module")
def world(shared):
    with Lister() as server:
        config = {
            "servers": {"own": server.config},
            "toolsets": {"kit": {"tools": ["own_*"], "prompts": ["own_*"], "resources": ["*"]}},
            "auth": {"keys": keys(ann={}, narrow={"tools": ["own_first"], "prompts": ["*"]})},
        }
        world = World(server, deploy(shared, config)[0])
        for method in FIELDS:
            world.await_published(method)
        yield world


@pytest.mark.parametrize("gateway", [0, 1], ids=["same gateway", "other gateway"])
@pytest.mark.parametrize("method", FIELDS)
def test_a_change_while_the_stream_is_closed_is_announced_when_it_opens(world, method, gateway):
    session = world.session()
    world.listen_and_leave(session)
    world.grow(method)
    marker = TOOLS if method == PROMPTS else PROMPTS
    assert world.told_on_opening(session, gateway, marker) == [changed(method)]


@pytest.mark.parametrize("path", ["/mcp", "/toolsets/kit/mcp"])
def test_it_is_announced_where_servers_are_merged(world, path):
    session = world.session(path)
    world.listen_and_leave(session)
    world.grow(TOOLS)
    assert world.told_on_opening(session, 1) == [changed(TOOLS)]


def test_a_change_before_the_first_stream_is_announced(world):
    session = world.session()
    world.grow(TOOLS)
    assert world.told_on_opening(session) == [changed(TOOLS)]


def test_a_changed_definition_is_announced(world):
    session = world.session()
    first, *rest = world.server.lists[TOOLS]
    world.publish(TOOLS, [first | {"description": "Reworded"}, *rest])
    url = endpoint(world.gateways[1], "own")
    wait_for("the description", lambda: "Reworded" in rpc(url, TOOLS, None, key("ann")).text, PATIENCE)
    assert world.told_on_opening(session, 1) == [changed(TOOLS)]


def test_many_changes_are_announced_once_for_each_notification(world):
    session = world.session()
    for method in (TOOLS, TOOLS, RESOURCES, TEMPLATES):
        world.grow(method)
    assert world.told_on_opening(session, 1) == [changed(RESOURCES), changed(TOOLS)]


def test_a_notification_lost_with_its_stream_is_sent_again(world):
    session = world.session()
    with world.stream(session):
        world.grow(TOOLS)
    assert world.told_on_opening(session, 1) == [changed(TOOLS)]


def test_a_list_that_changes_back_is_announced_to_a_session_that_read_it_in_between(world):
    session, before = world.session(), world.server.lists[TOOLS]
    world.grow(TOOLS)
    session.ask(TOOLS)
    world.publish(TOOLS, before)
    assert world.told_on_opening(session, 1) == [changed(TOOLS)]


def test_only_a_session_that_has_not_read_the_change_is_told(world):
    behind, current = world.session(), world.session()
    world.grow(TOOLS)
    current.ask(TOOLS)
    assert world.told_on_opening(current, 1) == []
    behind.ask(PROMPTS)
    assert world.told_on_opening(behind, 1) == [changed(TOOLS)]


@pytest.mark.parametrize("name", ["ann", "narrow"])
def test_nothing_is_announced_if_nothing_has_changed(world, name):
    session = world.session("/mcp", name)
    world.listen_and_leave(session)
    assert world.told_on_opening(session, 1) == []


def test_a_change_that_the_caller_may_not_see_is_not_announced(world):
    session = world.session("/mcp", "narrow")
    world.grow(TOOLS)
    assert world.told_on_opening(session, 1) == []


def test_a_gateway_that_starts_after_the_change_announces_it(world, shared):
    session = world.session()
    world.grow(TOOLS)
    later = World(world.server, [*world.gateways, shared.node("gateway")])
    assert later.told_on_opening(session, 2) == [changed(TOOLS)]


def test_it_is_announced_without_redis(cluster):
    with Lister() as server:
        cluster.configure({"servers": {"own": server.config}, "auth": {"keys": keys(ann={})}})
        world = World(server, [cluster.node("run")])
        for method in FIELDS:
            world.await_published(method)
        session = world.session()
        world.listen_and_leave(session)
        world.grow(TOOLS)
        assert world.told_on_opening(session) == [changed(TOOLS)]
