"""Lists tools and calls one with an agent framework, without a model.

Usage: python_frameworks.py FRAMEWORK URL TOOL ARGUMENTS. It prints the names and the result as JSON.
"""

import asyncio
import json
import sys


async def openai_agents(url, name, arguments):
    from agents import set_tracing_disabled
    from agents.mcp import MCPServerStreamableHttp, MCPUtil

    set_tracing_disabled(True)
    async with MCPServerStreamableHttp(
        {"url": url, "timeout": 60}, client_session_timeout_seconds=60
    ) as server:
        tools = [MCPUtil.to_function_tool(it, server, False) for it in await server.list_tools()]
        result = await server.call_tool(name, arguments)
    return [tool.name for tool in tools], result.content[0].text


async def pydantic_ai(url, name, arguments):
    from pydantic_ai.mcp import MCPToolset

    async with MCPToolset(url, init_timeout=60) as toolset:
        return [tool.name for tool in await toolset.list_tools()], await toolset.direct_call_tool(
            name, arguments
        )


if __name__ == "__main__":
    framework, url, name, arguments = sys.argv[1:]
    use = {"openai-agents": openai_agents, "pydantic-ai": pydantic_ai}[framework]
    names, text = asyncio.run(use(url, name, json.loads(arguments)))
    print(json.dumps({"names": names, "text": text}))
