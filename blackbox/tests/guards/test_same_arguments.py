"""For any request text, mcpq refuses it, or validates, shows, audits and runs the same arguments."""

import json
import random
from decimal import Decimal, InvalidOperation

import pytest

from harness import wait_for
from tests.access.support import run
from tests.guards.guard_support import ROUTES, decide, request, send, waiting

CASES = 200
TABLES = ["tmp", "a b", "é😀", 'q"\\/']
SCHEMA = {
    "table": {"type": "string", "enum": TABLES, "default": "ALL"},
    "count": {"type": "integer", "minimum": 1, "maximum": 100, "default": 7},
    "ratio": {"type": "number", "minimum": 0, "exclusiveMaximum": 1, "required": False},
    "note": {"type": "string", "maxLength": 12, "required": False},
}
DEFAULTS = {name: it["default"] for name, it in SCHEMA.items() if "default" in it}

NOTES = [
    "",
    "plain",
    "two\nlines",
    "\u202eevil",
    "\u200b",
    "{table}",
    '{"a": 1.0}',
    "\ufffd",
    "\x7f\u2028",
    "𝒳",
]
GOOD_NUMBERS = {
    "count": ["1", "100", "42", "1e2", "10.0", "1E+1", "500e-2", "100.000000000000000000000"],
    "ratio": ["0", "-0", "0.5", "0.1", "1e-7", "0.30000000000000004", "0.12345678901234567890123", "5e-324"],
}
ODD_VALUES = [
    *["null", "true", "[]", "{}", '["tmp"]', '"ALL"', '"TMP"', '"tmp "', '"5"', r'"tmp\u0000"'],
    *["0", "101", "-1", "1", "1.5", "1e999", "-1e999", "1e-999", "-1e-999", "1" + "0" * 400],
    *["100.00000000000000000001", "0.99999999999999999999999", "1.00000000000000000001", str(2**64 + 5)],
    *[
        r'"\ud800"',
        r'"tmp\udc00"',
        r'"\ude00\ud83d"',
        r'{"\ud800":0}',
        '{"a":1,"a":2}',
        "[" * 150 + "]" * 150,
    ],
    *["01", "+1", "1.", "NaN", "Infinity", "0x10", "'tmp'", r'"\x41"', '"a\tb"'],
    *['{"$serde_json::private::Number":"5"}', r'{"$serde_json::private::RawValue":"\"tmp\""}'],
]
ODD_KEYS = ["x", "", "Table", "COUNT", "table ", "table\0", "\ud800", "table\udc00", "_meta", "arguments"]
SPACES = ["", "", "", " ", "\n", "\t", "\r\n  "]
SPLINTERS = [*'{}[]",:\\ 0e-.', "\\u", "\\ud800", "\ufeff", "\0", "/**/", "null", ',"table":"ALL"']


def spell(chance, text):
    """A JSON string in which any character may be an escape."""

    def character(it):
        if chance.random() > 0.2 and not "\ud800" <= it <= "\udfff":
            return json.dumps(it, ensure_ascii=False)[1:-1]
        if it == "/":
            return r"\/"
        units = it.encode("utf-16-be", "surrogatepass").hex(" ", 2).split()
        return "".join(f"\\u{chance.choice([unit, unit.upper()])}" for unit in units)

    return f'"{"".join(map(character, text))}"'


def good_value(chance, name):
    if name in GOOD_NUMBERS:
        return chance.choice(GOOD_NUMBERS[name])
    return spell(chance, chance.choice(TABLES if name == "table" else NOTES))


def arguments_text(chance):
    members = [(name, good_value(chance, name)) for name in SCHEMA if chance.random() < 0.75]
    for _ in range(chance.choice([0, 0, 1, 1, 2])):
        name, odd = chance.choice(list(SCHEMA)), chance.choice(ODD_VALUES)
        match chance.randrange(4):
            case 0:
                members = [it for it in members if it[0] != name] + [(name, odd)]
            case 1:
                members.append((name, chance.choice([odd, good_value(chance, name)])))
            case 2:
                members.append((chance.choice(ODD_KEYS), chance.choice([odd, '"ALL"'])))
            case 3:
                members.append(("x", odd))
    chance.shuffle(members)

    def spaced(text):
        return chance.choice(SPACES) + text + chance.choice(SPACES)

    return "{" + ",".join(f"{spaced(spell(chance, name))}:{spaced(value)}" for name, value in members) + "}"


def damage(chance, text):
    at = chance.randrange(len(text))
    return text[:at] + chance.choice(["", *SPLINTERS]) + text[at + chance.randrange(2) :]


def generate(chance):
    """A route's path, body and headers, and the arguments in it unless the body was damaged."""
    arguments = arguments_text(chance)
    path, body, headers = request(chance.choice(ROUTES), "db", "drop", arguments)
    return (
        (path, damage(chance, body), headers, None)
        if chance.random() < 0.15
        else (path, body, headers, arguments)
    )


def exactly(text):
    """Reads JSON with no rounding, and fails on what two readers could take differently."""

    def number(digits):
        try:
            return Decimal(digits)
        except InvalidOperation:
            return ("number", digits)

    def members(pairs):
        assert len(dict(pairs)) == len(pairs), f"a key repeats in {text}"
        return dict(pairs)

    def constant(name):
        raise AssertionError(f"{name} in {text}")

    return json.loads(
        text, parse_int=number, parse_float=number, parse_constant=constant, object_pairs_hook=members
    )


def is_allowed(arguments):
    rules = {
        "table": lambda it: it in TABLES,
        "count": lambda it: isinstance(it, Decimal) and 1 <= it <= 100 and it == it.to_integral_value(),
        "ratio": lambda it: isinstance(it, Decimal) and 0 <= it < 1,
        "note": lambda it: isinstance(it, str) and len(it) <= 12,
    }
    return all(rule(arguments[name]) for name, rule in rules.items() if name in arguments)


class Site:
    def __init__(self, cluster):
        self.words, self.trail = cluster.folder / "words", cluster.folder / "audit.jsonl"
        self.words.touch()
        script = f'printf "%s\\0" "$@" END >> {self.words}'
        command = ["sh", "-c", script, "sh", *(f"{name}={{{name}}}" for name in SCHEMA)]
        tool = {"description": "Drops rows.", "arguments": SCHEMA, "command": command}
        config = {
            "servers": {"db": {"tools": {"drop": tool}, "approval": ["drop"]}},
            "audit": {"file": str(self.trail), "arguments": True},
        }
        self.node = run(cluster, config)

    def received(self):
        """What the command got in each run since this was last asked."""
        runs = self.words.read_bytes().decode().split("END\0")[:-1]
        self.words.write_text("")
        values = [dict(word.split("=", 1) for word in it.split("\0")[:-1]) for it in runs]
        return [
            {name: Decimal(it) if name in GOOD_NUMBERS else it for name, it in one.items()} for one in values
        ]

    def audited(self):
        """The arguments of each call that ran, by user agent."""
        records = map(exactly, self.trail.read_bytes().decode().split("\n")[:-1])
        ran = [it for it in records if (it["kind"], it["outcome"]) == ("call", "ok")]
        return {it["user_agent"]: it["arguments"] or {} for it in ran}


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_request_is_refused_or_validated_shown_audited_and_run_with_the_same_arguments(cluster, seed):
    chance, site = random.Random(seed), Site(cluster)
    approved, refused = {}, 0

    for number in range(CASES):
        path, body, headers, arguments = generate(chance)
        agent = f"case-{number}"
        headers |= {"User-Agent": agent}
        case = f"{agent}: {path} {body!r}"

        first = send(site.node, path, body, headers)
        assert first.status < 500 and site.received() == [], (case, first.text)
        if not (asked := waiting(site.node)):
            refused += 1
            continue
        shown = exactly(asked[0]["arguments"]) or {}
        assert len(asked) == 1 and is_allowed(shown), (case, asked)
        assert arguments is None or shown == exactly(arguments), (case, asked)

        decide(site.node, asked[0])
        second = send(site.node, path, body, headers)
        if "\0" in shown.get("note", ""):
            assert site.received() == [], case
            continue
        expected = DEFAULTS | {name: it for name, it in shown.items() if name in SCHEMA}
        assert site.received() == [expected], (case, second.text)
        approved[agent] = shown

    wait_for("the records", lambda: len(site.audited()) >= len(approved))
    assert site.audited() == approved
    assert min(len(approved), refused) >= CASES // 4
