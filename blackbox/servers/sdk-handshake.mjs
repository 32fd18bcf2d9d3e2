// A server of the handshake era only, on @modelcontextprotocol/sdk.

import { randomUUID } from "node:crypto";

import { Server } from "@modelcontextprotocol/sdk/server/index.js";
import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import * as types from "@modelcontextprotocol/sdk/types.js";

import { capabilities, flags, listTools, listen, question, record, run, say, templates } from "./sdk/fixture.mjs";

function build() {
  const server = new Server({ name: "sdk-handshake", version: "1.0.0" }, { capabilities });
  /** @type {Set<string>} */
  const subscribed = new Set();
  server.setRequestHandler(types.ListToolsRequestSchema, listTools);
  server.setRequestHandler(types.ListResourcesRequestSchema, () => ({ resources: [] }));
  server.setRequestHandler(types.ListResourceTemplatesRequestSchema, () => templates);
  server.setRequestHandler(types.SubscribeRequestSchema, ({ params }) => {
    subscribed.add(params.uri);
    return {};
  });
  server.setRequestHandler(types.UnsubscribeRequestSchema, ({ params }) => {
    subscribed.delete(params.uri);
    return {};
  });
  server.setRequestHandler(types.CallToolRequestSchema, async ({ params }, extra) => {
    const { tag, rounds } = /** @type {{ tag: string, rounds: string[][] }} */ (params.arguments);
    record("start", tag);
    if (params.name === "interview") {
      /** @param {string} kind */
      const ask = (kind) =>
        extra.sendRequest(/** @type {types.ServerRequest} */ (question(kind, tag)), types.ResultSchema);
      const answers = [];
      for (const round of rounds) answers.push(await Promise.all(round.map(ask)));
      return say(JSON.stringify(answers));
    }
    const progressToken = params._meta?.progressToken;
    return run(params.name, tag, {
      signal: extra.signal,
      async progress(progress, total) {
        if (progressToken === undefined) return;
        await extra.sendNotification({ method: "notifications/progress", params: { progressToken, progress, total } });
      },
      async resourceUpdated(uri) {
        if (subscribed.has(uri)) await server.sendResourceUpdated({ uri });
      },
      toolsChanged: () => server.sendToolListChanged(),
    });
  });
  return server;
}

function serveStreamable() {
  /** @type {Map<unknown, StreamableHTTPServerTransport>} */
  const sessions = new Map();
  listen("/mcp", async (request, response) => {
    let transport = sessions.get(request.headers["mcp-session-id"]);
    if (!transport) {
      const fresh = new StreamableHTTPServerTransport({
        sessionIdGenerator: randomUUID,
        onsessioninitialized: (id) => void sessions.set(id, fresh),
      });
      await build().connect(fresh);
      transport = fresh;
    }
    await transport.handleRequest(request, response);
  });
}

function serveSse() {
  /** @type {Map<unknown, SSEServerTransport>} */
  const sessions = new Map();
  listen("/sse", async (request, response) => {
    if (request.method === "GET") {
      const transport = new SSEServerTransport("/messages", response);
      sessions.set(transport.sessionId, transport);
      return build().connect(transport);
    }
    const transport = sessions.get(new URLSearchParams(request.url?.split("?")[1]).get("sessionId"));
    if (transport) await transport.handlePostMessage(request, response);
    else response.writeHead(404).end();
  });
}

if (flags.transport === "http") serveStreamable();
else if (flags.transport === "sse") serveSse();
else await build().connect(new StdioServerTransport());
