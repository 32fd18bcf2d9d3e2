"""The Python client, on an event loop in a thread of its own."""

from contextlib import ExitStack
from functools import partial
from typing import Any, Self

from anyio.from_thread import start_blocking_portal
from mcp import Client, types
from mcp.client.sse import sse_client
from pydantic import BaseModel


def wire(model: BaseModel) -> Any:
    return model.model_dump(mode="json", by_alias=True, exclude_none=True)


async def sample(context: object, params: types.CreateMessageRequestParams) -> types.CreateMessageResult:
    text = f"sampled {wire(params)['messages'][0]['content']['text']}"
    return types.CreateMessageResult(
        role="assistant", model="parrot", content=types.TextContent(type="text", text=text)
    )


class PythonClient:
    def __init__(self, url: str, mode: str) -> None:
        server = sse_client(url) if url.endswith("/sse") else url
        self.client = Client(server, mode=mode, sampling_callback=sample, read_timeout_seconds=60)
        self.reports: list[tuple[float, float | None]] = []

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.portal = stack.enter_context(start_blocking_portal())
            stack.enter_context(self.portal.wrap_async_context_manager(self.client))
            self.stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.stack.close()

    @property
    def revision(self) -> str:
        return self.client.protocol_version

    def call(self, name: str, arguments: dict[str, Any], progress_token: str | None = None) -> Any:
        """Any `progress_token` asks for progress. The library picks the token itself."""

        async def report(progress: float, total: float | None, message: str | None) -> None:
            self.reports.append((progress, total))

        callback = report if progress_token else None
        return wire(self.portal.call(partial(self.client.call_tool, name, arguments, None, callback)))

    def progress(self) -> list[tuple[float, float | None]]:
        return list(self.reports)

    def tools(self) -> Any:
        return wire(self.portal.call(self.client.list_tools))["tools"]

    def resources(self) -> Any:
        return wire(self.portal.call(self.client.list_resources))["resources"]

    def prompts(self) -> Any:
        return wire(self.portal.call(self.client.list_prompts))["prompts"]

    def read(self, uri: str) -> Any:
        return wire(self.portal.call(self.client.read_resource, uri))["contents"]

    def prompt(self, name: str, arguments: dict[str, str]) -> Any:
        return wire(self.portal.call(self.client.get_prompt, name, arguments))["messages"]
