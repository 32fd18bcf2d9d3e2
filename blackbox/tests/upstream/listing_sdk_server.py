"""A stdio server on the official Python SDK, which converts arguments before it checks them."""

from mcp.server.mcpserver import MCPServer

server = MCPServer("converting")


@server.tool()
def scale(factor: int, values: list[int]) -> str:
    return repr([factor * value for value in values])


if __name__ == "__main__":
    server.run()
