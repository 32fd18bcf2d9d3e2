"""However two principals' calls, cancellations and late messages fall on one child, none crosses over.

Every text that belongs to a principal holds that principal's name.
"""

import itertools
import json
import random
from dataclasses import dataclass

import pytest

from tests.access.support import key, keys
from tests.guards.owner_support import (
    COMPLETE,
    ERAS,
    METHODS,
    Caller,
    Exchange,
    Held,
    Puppet,
    new_tag,
    page,
    question,
    until,
    words_of,
)
from tests.upstream.instance_support import deploy, endpoint

NAMES = ["Annabel", "Roberto"]
SEEDS, STEPS = range(24), 80
PAIRS = list(itertools.product(ERAS, repeat=2))


@pytest.fixture(scope="module")
def puppets(shared):
    """A child for each seed, so that each begins by having served nobody."""
    return [Puppet(shared.folder) for _ in SEEDS]


@pytest.fixture(scope="module")
def gateways(shared, puppets):
    servers = {f"s{seed}": puppets[seed].config for seed in SEEDS}
    return deploy(shared, {"servers": servers, "auth": {"keys": keys(**dict.fromkeys(NAMES, {}))}})[0]


@dataclass
class Call:
    exchange: Exchange
    held: Held
    is_running: bool = True


class Player:
    """One principal's moves, and those that the child makes for them."""

    def __init__(self, caller, puppet, chance):
        self.caller, self.puppet, self.chance = caller, puppet, chance
        self.calls, self.visits, self.steps = [], [], itertools.count(1)
        caller.listen()

    def words(self):
        return new_tag(self.caller.name)

    def move(self):
        running = [it for it in self.calls if it.is_running]
        moves = [self.call] if len(running) < 2 else []
        if running:
            moves += [lambda: self.end(self.chance.choice(running))] * 3
        if self.calls:
            moves += [lambda: self.speak(self.chance.choice(self.calls[-3:]).held)] * 4
        self.chance.choice(moves)()

    def call(self):
        self.calls.append(Call(*self.caller.hold(self.puppet)))
        return self.calls[-1]

    def end(self, call):
        call.is_running = False
        match self.chance.choice(["result", "result", "visit", "cancel"]):
            case "result":
                call.held.finish(self.words())
            case "visit":
                self.visits.append(self.words())
                call.held.require_visit(self.visits[-1])
            case "cancel":
                self.caller.cancel(call.exchange)
        if self.chance.random() < 0.5:
            call.held.settle()

    def speak(self, held):
        match self.chance.choice(["log", "progress", "question", "visit", "complete", "result"]):
            case "log":
                held.log(self.words())
            case "progress":
                held.progress(self.words(), next(self.steps))
            case "question":
                held.send(id=self.words(), **question(self.chance.choice(list(METHODS)), self.words()))
            case "visit":
                self.visits.append(self.words())
                held.send(id=self.words(), method=METHODS["elicitation"], params=page(self.visits[-1]))
            case "complete":
                held.complete(self.chance.choice([*self.visits, self.words()]))
            case "result":
                held.finish(self.words())

    def get_own_things(self):
        """These come last, so whatever went astray has arrived before them."""
        call, progress, result = self.call(), self.words(), self.words()
        call.held.progress(progress)
        call.exchange.expect(progress)
        call.held.finish(result)
        assert words_of(call.exchange.response()) == result

    def get_own_late_message(self):
        if self.caller.era == "handshake":
            call, visit = self.call(), self.words()
            call.held.require_visit(visit)
            call.exchange.ended()
            call.held.complete(visit)
            until("the end of the elicitation", lambda: visit in self.completed())

    def completed(self):
        return [it["params"]["elicitationId"] for it in self.caller.heard() if it.get("method") == COMPLETE]


def assert_nothing_crossed(ann, bob, puppet):
    answers = [it for it in puppet.heard() if "result" in it]
    for own, other in [(ann, bob), (bob, ann)]:
        assert own.name in own.transcript()
        assert [it for it in own.heard() if other.name in json.dumps(it)] == []
        assert [it for it in answers if own.name in it["id"] and other.name in json.dumps(it)] == []


@pytest.mark.parametrize("seed", SEEDS)
def test_neither_of_two_principals_gets_anything_of_the_others(gateways, puppets, seed):
    chance, puppet = random.Random(seed), puppets[seed]
    ann, bob = (
        Caller(endpoint(chance.choice(gateways), f"s{seed}"), name, key(name), era)
        for name, era in zip(NAMES, PAIRS[seed % len(PAIRS)], strict=True)
    )
    with ann, bob:
        players = [Player(caller, puppet, chance) for caller in (ann, bob)]
        # The first has the child alone for a while, and so is asked things that are still open later.
        for _ in range(chance.randrange(10)):
            players[0].move()
        for _ in range(STEPS):
            chance.choice(players).move()
        for player in players:
            player.get_own_things()
        assert_nothing_crossed(ann, bob, puppet)
        for player in players:
            player.get_own_late_message()
    assert_nothing_crossed(ann, bob, puppet)
