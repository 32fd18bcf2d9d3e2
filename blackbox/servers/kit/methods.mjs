// The methods that both eras have: lists, tools, prompts, resources and completion.

import { CODE, RpcError } from "./protocol.mjs";
import { callTool } from "./tools.mjs";

/** @import { Call } from "./call.mjs" */
/** @import { Json } from "./protocol.mjs" */

export const CAPABILITIES = {
  tools: { listChanged: true },
  prompts: { listChanged: true },
  resources: { listChanged: true, subscribe: true },
  logging: {},
  completions: {},
};

/** @param {Call} call @param {string} key @param {Iterable<{ definition: Json, unlisted?: boolean }>} entries */
function page({ server, params }, key, entries) {
  const listed = [...entries].filter((entry) => !entry.unlisted);
  const size = server.program.pageSize ?? Infinity;
  const start = params.cursor === undefined ? 0 : Number(/^from-(\d+)$/.exec(params.cursor)?.[1]);
  if (Number.isNaN(start)) throw new RpcError(CODE.invalidParams, "Unknown cursor");
  const end = start + size;
  let next = end < listed.length ? end : undefined;
  // The first cursor of a list that fits in one page is that page's own.
  if (server.quirks.cursorLoop) next ??= size < listed.length ? size : 0;
  return {
    [key]: listed.slice(start, end).map((entry) => entry.definition),
    nextCursor: next === undefined ? undefined : `from-${next}`,
  };
}

/** @param {Call} call */
async function getPrompt(call) {
  const { name, arguments: args = {} } = call.params;
  const prompt = call.server.prompts.get(name);
  if (!prompt) throw new RpcError(CODE.invalidParams, `Unknown prompt: ${name}`);
  for (const argument of prompt.definition.arguments ?? []) {
    if (argument.required && args[argument.name] === undefined) {
      throw new RpcError(CODE.invalidParams, `Missing argument: ${argument.name}`);
    }
  }
  return { messages: await prompt.messages(args, call) };
}

/** @param {Call} call */
function readResource({ server, era, params: { uri } }) {
  for (const { definition, body } of server.program.resources) {
    if (definition.uri === uri) return { contents: [{ uri, mimeType: definition.mimeType, ...body }] };
  }
  for (const { definition, pattern, text } of server.program.templates) {
    const match = pattern.exec(uri);
    if (match) return { contents: [{ uri, mimeType: definition.mimeType, text: text(decodeURIComponent(match[1])) }] };
  }
  const code = era === "handshake" ? CODE.resourceNotFound : CODE.invalidParams;
  throw new RpcError(code, "Resource not found", { data: { uri } });
}

/** @param {Call} call */
function complete({ server, params: { ref, argument } }) {
  if (!ref || !argument) throw new RpcError(CODE.invalidParams, "ref and argument are required");
  return { completion: { values: server.program.complete(ref.name ?? ref.uri, argument.value) } };
}

/** @typedef {Record<string, (call: Call) => Json | Promise<Json>>} Methods */

/** @type {Methods} */
export const SHARED_METHODS = {
  "tools/list": (call) => page(call, "tools", call.server.tools.values()),
  "prompts/list": (call) => page(call, "prompts", call.server.prompts.values()),
  "resources/list": (call) => page(call, "resources", call.server.program.resources),
  "resources/templates/list": (call) => page(call, "resourceTemplates", call.server.program.templates),
  "tools/call": callTool,
  "prompts/get": getPrompt,
  "resources/read": readResource,
  "completion/complete": complete,
};

/** @param {Call} call @param {Methods} eraMethods */
export function dispatch(call, eraMethods) {
  const { method } = call.exchange.message;
  const table = [eraMethods, SHARED_METHODS, call.server.program.methods ?? {}].find((t) => Object.hasOwn(t, method));
  if (table) return table[method](call);
  throw new RpcError(CODE.methodNotFound, `Method not found: ${method}`, { status: call.era === "stateless" ? 404 : 200 });
}
