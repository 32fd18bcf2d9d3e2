// A stdio server of both eras on @modelcontextprotocol/server, with state in its process.
// `--stateless` refuses the handshake.

import { parseArgs } from "node:util";

import { Server, inputRequired } from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";

const { values: flags } = parseArgs({ options: { stateless: { type: "boolean" } } });
let calls = 0;

/** @param {unknown} value */
const say = (value) => ({ content: [{ type: "text", text: String(value) }] });

/**
 * Takes back only the state that this process gave out.
 * @param {string} tag
 * @param {any} request
 */
function ask(tag, request) {
  const state = request.requestState();
  const requestState = `${process.pid}:${tag}`;
  if (state === requestState) return say(request.inputResponses.only.content.answer);
  if (state !== undefined) throw new Error("The state is another process's");
  const only = inputRequired.elicit({
    message: tag,
    requestedSchema: { type: "object", properties: { answer: { type: "string" } } },
  });
  return inputRequired({ inputRequests: { only }, requestState });
}

function build() {
  const server = new Server({ name: "instance", version: "1.0.0" }, { capabilities: { tools: {} } });
  /** @type {Record<string, (request: any, args: any) => any>} */
  const tools = {
    count: () => say(++calls),
    pid: () => say(process.pid),
    capabilities: ({ envelope }) =>
      say(JSON.stringify(envelope?.["io.modelcontextprotocol/clientCapabilities"] ?? server.getClientCapabilities())),
    ask: (request, { tag }) => ask(tag, request),
    exit: () => process.exit(1),
  };
  server.setRequestHandler("tools/list", () => ({
    tools: Object.keys(tools).map((name) => ({ name, inputSchema: { type: /** @type {const} */ ("object") } })),
  }));
  server.setRequestHandler("tools/call", ({ params }, { mcpReq }) => tools[params.name](mcpReq, params.arguments));
  return server;
}

serveStdio(build, flags.stateless ? { legacy: "reject" } : {});
