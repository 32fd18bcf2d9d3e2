"""GitHub's description as a server. Its tools are listed and searched, never called."""

from typing import Any

from harness import BLACKBOX, free_port

DESCRIPTION = BLACKBOX / "node_modules/@octokit/openapi/generated/api.github.com.json"


def server() -> dict[str, Any]:
    return {"openapi": str(DESCRIPTION), "base_url": f"http://127.0.0.1:{free_port()}"}
