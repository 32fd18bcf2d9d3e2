"""A stdio server on FastMCP, with one of each thing that the framework offers."""

from typing import Literal

from fastmcp import Context, FastMCP
from fastmcp.exceptions import ToolError
from mcp import types
from pydantic import BaseModel

server = FastMCP("library", version="1.0.0", instructions="Ask `find_book` first.")
TITLES = ["Dune", "Dracula", "Emma"]


class Book(BaseModel):
    title: str
    copies: int = 1
    cover: Literal["hard", "soft"] | None = None


@server.tool(annotations={"readOnlyHint": True}, tags={"catalog"}, meta={"floor": 2})
def find_book(title: str) -> Book:
    """Looks a book up."""
    if title not in TITLES:
        raise ToolError(f"There is no {title}")
    return Book(title=title, copies=2**63 + 1)


@server.tool
def count_copies(books: list[Book], factor: int = 1) -> int:
    return factor * sum(book.copies for book in books)


@server.tool
def link_book(title: str) -> types.ResourceLink:
    return types.ResourceLink(type="resource_link", name=title, uri=f"library://books/{title}")


@server.tool
async def take_stock(context: Context) -> list[str]:
    for done, title in enumerate(TITLES, 1):
        await context.report_progress(done, len(TITLES), title)
    await context.warning("One is overdue")
    return TITLES


@server.tool
async def sign_up(context: Context) -> str | types.InputRequiredResult:
    """Asks in the manner of the caller's era. The SDK seals the state with a key of its process."""
    schema = {"type": "object", "properties": {"name": {"type": "string"}}, "required": ["name"]}
    if context.input_responses:
        return f"{context.request_state} for {context.input_responses['who'].content['name']}"
    if context.request_context.protocol_version < "2026-07-28":
        return f"A card for {(await context.session.elicit_form('Who?', schema)).content['name']}"
    question = types.ElicitRequestFormParams(message="Who?", requested_schema=schema)
    return types.InputRequiredResult(
        input_requests={"who": types.ElicitRequest(params=question)}, request_state="A card"
    )


@server.resource("library://logo", mime_type="image/png")
def logo() -> bytes:
    return bytes(range(256))


@server.resource("library://books/{title}")
def book(title: str) -> str:
    return f"The text of {title}"


@server.prompt
def review(title: str, tone: str = "kind") -> str:
    return f"Write a {tone} review of {title}."


@server.completion
def complete(reference, argument, context):
    return [title for title in TITLES if title.startswith(argument.value)]


if __name__ == "__main__":
    server.run()
