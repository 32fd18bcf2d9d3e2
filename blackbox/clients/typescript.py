"""The TypeScript clients, which run in driver.mjs."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from harness import BLACKBOX, Cluster, http


class ClientError(Exception):
    """What the client threw."""


class Driver:
    def __init__(self, cluster: Cluster) -> None:
        process = cluster.spawn("driver", ["node", BLACKBOX / "clients/driver.mjs"])
        self.url = process.expect(r"(http://\S+)\n")[1]

    def send(self, command: str, **arguments: Any) -> Any:
        reply = http(f"{self.url}/{command}", arguments).json()
        if "error" in reply:
            raise ClientError(reply["error"])
        return reply["value"]


class TypeScriptClient:
    def __init__(
        self, driver: Driver, library: str, url: str, abilities: Sequence[str], revision: str | None = None
    ) -> None:
        opened = driver.send("open", library=library, url=url, abilities=abilities, revision=revision)
        self.driver = driver
        self.id: int = opened["id"]
        self.revision: str | None = opened.get("revision")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.send("close")

    def send(self, command: str, **arguments: Any) -> Any:
        """Runs one of the driver's commands on this client."""
        return self.driver.send(command, id=self.id, **arguments)

    def call(self, name: str, arguments: Mapping[str, Any], progress_token: str | None = None) -> Any:
        meta = {"_meta": {"progressToken": progress_token}} if progress_token else {}
        return self.send("call", params={"name": name, "arguments": arguments, **meta})

    def heard(self, method: str) -> list[Any]:
        """The parameters of each notification or question with that method, so far."""
        return [it.get("params") for it in self.send("heard") if it["method"] == method]

    def progress(self) -> list[tuple[float, float | None]]:
        return [(it["progress"], it.get("total")) for it in self.heard("notifications/progress")]

    def tools(self) -> Any:
        return self.send("invoke", name="listTools")["tools"]

    def resources(self) -> Any:
        return self.send("invoke", name="listResources")["resources"]

    def prompts(self) -> Any:
        return self.send("invoke", name="listPrompts")["prompts"]

    def read(self, uri: str) -> Any:
        return self.send("invoke", name="readResource", params={"uri": uri})["contents"]

    def prompt(self, name: str, arguments: dict[str, str]) -> Any:
        return self.send("invoke", name="getPrompt", params={"name": name, "arguments": arguments})[
            "messages"
        ]
