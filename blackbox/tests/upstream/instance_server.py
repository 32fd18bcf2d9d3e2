"""A stdio server of both eras on the official Python SDK, which seals `requestState` with a key of its own.

Given a file, it holds a lock on it as an embedded database does, and exits if another process has it.
"""

import fcntl
import itertools
import os
import sys
from typing import Annotated

from mcp import types
from mcp.server.mcpserver import Context, Elicit, MCPServer, Resolve
from pydantic import BaseModel

server = MCPServer("instance", log_level="WARNING")
calls = itertools.count(1)


class Answer(BaseModel):
    answer: str


def first(tag: str) -> Elicit[Answer]:
    return Elicit(tag, Answer)


def second(earlier: Annotated[Answer, Resolve(first)]) -> Elicit[Answer]:
    return Elicit(earlier.answer, Answer)


def name_if_possible(ctx: Context) -> Answer | Elicit[Answer]:
    can_ask = ctx.client_capabilities and ctx.client_capabilities.elicitation is not None
    return Elicit("name", Answer) if can_ask else Answer(answer="stranger")


def answer_or_question(tag: str, ctx: Context) -> str | types.InputRequiredResult:
    if ctx.request_state == tag:
        return ctx.input_responses["only"].content["answer"]
    schema = {"type": "object", "properties": {"answer": {"type": "string"}}}
    question = types.ElicitRequest(params=types.ElicitRequestFormParams(message=tag, requested_schema=schema))
    return types.InputRequiredResult(input_requests={"only": question}, request_state=tag)


@server.tool()
def count() -> str:
    return str(next(calls))


@server.tool()
def pid() -> str:
    return str(os.getpid())


@server.tool()
def ask(tag: str, given: Annotated[Answer, Resolve(first)]) -> str:
    return given.answer


@server.tool()
def ask_twice(tag: str, given: Annotated[Answer, Resolve(second)]) -> str:
    return given.answer


@server.tool()
def greet(given: Annotated[Answer, Resolve(name_if_possible)]) -> str:
    return f"Hello, {given.answer}"


@server.prompt()
def asking(tag: str, ctx: Context) -> str | types.InputRequiredResult:
    return answer_or_question(tag, ctx)


@server.resource("asking://{tag}")
def asking_resource(tag: str, ctx: Context) -> str | types.InputRequiredResult:
    return answer_or_question(tag, ctx)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        fcntl.flock(os.open(path, os.O_CREAT | os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB)
    server.run()
