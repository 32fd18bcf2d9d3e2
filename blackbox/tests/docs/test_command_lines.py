"""Every `mcpq …` that a page shows uses commands and flags that exist. None is run: `--help` is asked."""

import functools
import re

import pytest

from harness.command_line import grammar

WORD = re.compile(r"""(?:'[^']*'|"(?:\\.|[^"\\])*"|[^\s'"])+""")
# Where a shell would take `mcpq` for a command: first, after an operator, or after variables.
COMMAND = re.compile(r"(?:^|[|;(]|&&)[ \t]*(?:\$ )?(?:\w+=\S*[ \t]+)*(?:[\w./]*/)?mcpq[ \t]+(.*)", re.M)
END = re.compile(r"[|#<>&;)]|\d>")


@pytest.fixture(scope="module")
def unknown_words(mcpq):
    @functools.cache
    def grammar_of(*command):
        return grammar(mcpq(*command, "--help").stdout)

    def find(line):
        command, words = (), iter(WORD.findall(line))
        for word in (word.strip("[]") for word in words):
            subcommands, flags = grammar_of(*command)
            name, equals, _ = word.partition("=")
            if END.match(word) or word in ("--", "help"):
                break
            if re.match(r"--?[a-zA-Z]", name):
                if name not in flags:
                    yield name
                elif flags[name] and not equals:
                    next(words, None)
            elif subcommands and word[:1].islower():
                choices = re.split(r"\\?\|", word.rstrip(")"))
                yield from (choice for choice in choices if choice not in subcommands)
                command += (choices[0],)

    return lambda line: list(find(line))


def command_lines(page):
    scripts = [block.replace("\\\n", " ") for block in page.blocks("sh", "bash", "shell", "console")]
    spans = re.findall(r"`([^`\n]+)`", page.prose)
    return [line for text in scripts + spans for line in COMMAND.findall(text)]


def test_command_lines_use_only_what_exists(page, unknown_words):
    assert {line: words for line in command_lines(page) if (words := unknown_words(line))} == {}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("-c a.yaml worker --only a,b | tail --lines 1", []),
        ("serve", ["serve"]),
        ("gateway --only a", ["--only"]),
        ("new tool|widget NAME", ["widget"]),
        ("grants add ci files write --until 1h", ["--until"]),
    ],
)
def test_an_unknown_command_or_flag_is_noticed(unknown_words, line, words):
    assert unknown_words(line) == words


def test_command_lines_are_found_in_blocks_and_in_prose(read_page):
    assert {"run", "run --config mcp.json"} <= set(command_lines(read_page("README.md")))
