// A server of the stateless era only, on @modelcontextprotocol/server.

import { text } from "node:stream/consumers";

import { Server, createMcpHandler, inputRequired } from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";

import { capabilities, flags, listTools, listen, question, record, run, say, templates } from "./sdk/fixture.mjs";

/** @import { InputRequests, ServerContext, ServerNotifier } from "@modelcontextprotocol/server" */

/**
 * Asks the next round of questions. The answers so far travel in `requestState`.
 * @param {string} tag
 * @param {string[][]} rounds
 * @param {ServerContext["mcpReq"]} request
 */
function interview(tag, rounds, request) {
  const state = request.requestState();
  /** @type {unknown[][]} */
  const answers = typeof state === "string" ? JSON.parse(state) : [];
  if (state !== undefined) answers.push(rounds[answers.length].map((kind) => request.inputResponses?.[kind]));
  if (answers.length === rounds.length) return say(JSON.stringify(answers));
  const questions = Object.fromEntries(rounds[answers.length].map((kind) => [kind, question(kind, tag)]));
  const inputRequests = /** @type {InputRequests} */ (questions);
  return inputRequired({ inputRequests, requestState: JSON.stringify(answers) });
}

/** @param {ServerNotifier} [notifier] Over HTTP, where a server lasts for one request only. */
function build(notifier) {
  const server = new Server({ name: "sdk-stateless", version: "1.0.0" }, { capabilities });
  server.setRequestHandler("tools/list", listTools);
  server.setRequestHandler("resources/list", () => ({ resources: [] }));
  server.setRequestHandler("resources/templates/list", () => templates);
  server.setRequestHandler("tools/call", async ({ params }, { mcpReq }) => {
    const { tag, rounds } = /** @type {{ tag: string, rounds: string[][] }} */ (params.arguments);
    record(mcpReq.requestState() === undefined ? "start" : "retry", tag);
    if (params.name === "interview") return interview(tag, rounds, mcpReq);
    const progressToken = mcpReq._meta?.progressToken;
    return run(params.name, tag, {
      signal: mcpReq.signal,
      async progress(progress, total) {
        if (progressToken === undefined) return;
        await mcpReq.notify({ method: "notifications/progress", params: { progressToken, progress, total } });
      },
      resourceUpdated: async (uri) => (notifier ? notifier.resourceUpdated(uri) : server.sendResourceUpdated({ uri })),
      toolsChanged: async () => (notifier ? notifier.toolsChanged() : server.sendToolListChanged()),
    });
  });
  return server;
}

function serveHttp() {
  /** @type {import("@modelcontextprotocol/server").McpHttpHandler} */
  const handler = createMcpHandler(() => build(handler.notify), { legacy: "reject" });
  listen("/mcp", async (request, response) => {
    const closed = new AbortController();
    response.on("close", () => closed.abort());
    const answer = await handler.fetch(
      new Request(`http://${request.headers.host}${request.url}`, {
        method: request.method,
        headers: /** @type {Record<string, string>} */ (request.headers),
        body: request.method === "POST" ? await text(request) : undefined,
        signal: closed.signal,
      }),
    );
    response.writeHead(answer.status, Object.fromEntries(answer.headers)).flushHeaders();
    const sink = new WritableStream({ write: (chunk) => void response.write(chunk) });
    // The pipe fails when the client hangs up, which is how this era cancels.
    await answer.body?.pipeTo(sink, { signal: closed.signal }).catch(() => {});
    response.end();
  });
}

if (flags.transport === "http") serveHttp();
else serveStdio(() => build(), { legacy: "reject" });
