// Lists tools and calls one with a client framework, without a model.
//
// Usage: node-frameworks.mjs FRAMEWORK URL TOOL ARGUMENTS. It prints the names and the result as JSON.

import { createMCPClient } from "@ai-sdk/mcp";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";

const [framework, url, name, text] = process.argv.slice(2);
const input = JSON.parse(text);

async function aiSdk() {
  const client = await createMCPClient({ transport: { type: "http", url } });
  /** @type {Record<string, any>} */
  const tools = await client.tools();
  const result = await tools[name].execute(input, { toolCallId: "1", messages: [] });
  await client.close();
  return { names: Object.keys(tools), text: result.content[0].text };
}

/**
 * mcp-remote stands between a client that only launches processes and a URL.
 * @param {string[]} flags
 */
async function mcpRemote(...flags) {
  const client = new Client({ name: "desktop", version: "1.0.0" });
  const args = [url, "--transport", "http-only", ...flags];
  await client.connect(new StdioClientTransport({ command: "mcp-remote", args }));
  const { tools } = await client.listTools();
  /** @type {any} */
  const result = await client.callTool({ name, arguments: input });
  await client.close();
  return { names: tools.map((tool) => tool.name), text: result.content[0].text };
}

/** @type {Record<string, () => Promise<unknown>>} */
const FRAMEWORKS = {
  "ai-sdk": aiSdk,
  "mcp-remote": mcpRemote,
  "mcp-remote-auto": () => mcpRemote("--protocol", "auto"),
};

console.log(JSON.stringify(await FRAMEWORKS[framework]()));
