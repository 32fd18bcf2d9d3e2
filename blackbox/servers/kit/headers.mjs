// Checks that the HTTP headers of a stateless-era request agree with its body.

import { CODE, RpcError } from "./protocol.mjs";

/** @import { IncomingHttpHeaders } from "node:http" */
/** @import { Json } from "./protocol.mjs" */

/** @param {string} name @param {string} fault */
const mismatch = (name, fault) => new RpcError(CODE.headerMismatch, `${name} ${fault}`, { status: 400 });

/** @param {IncomingHttpHeaders} headers @param {string} name */
function decoded(headers, name) {
  const value = headers[name.toLowerCase()]?.toString();
  if (value === undefined) return undefined;
  if (/[^\t\x20-\x7e]/.test(value)) throw mismatch(name, "holds characters that need Base64");
  const base64 = /^=\?base64\?(.*)\?=$/.exec(value)?.[1];
  if (base64 === undefined) return value;
  const bytes = Buffer.from(base64, "base64");
  // Node's decoder forgives bad padding and stray characters; encoding again exposes them.
  if (bytes.toString("base64") !== base64) throw mismatch(name, "is not valid Base64");
  return bytes.toString();
}

/** @param {string} name @param {unknown} header @param {unknown} body */
function compare(name, header, body) {
  if (body === undefined || body === null) {
    if (header !== undefined) throw mismatch(name, "has no value in the body");
  } else if (header === undefined) {
    throw mismatch(name, "is missing");
  } else if (typeof body === "number" ? header === "" || Number(header) !== body : header !== String(body)) {
    throw mismatch(name, "differs from the body");
  }
}

/** @param {IncomingHttpHeaders} headers @param {Json} schema @param {Json | undefined} args */
function checkParams(headers, schema, args) {
  for (const [key, property] of Object.entries(schema.properties ?? {})) {
    const suffix = property["x-mcp-header"];
    if (suffix) compare(`Mcp-Param-${suffix}`, decoded(headers, `Mcp-Param-${suffix}`), args?.[key]);
    checkParams(headers, property, args?.[key]);
  }
}

/** @param {IncomingHttpHeaders} headers @param {string} revision */
export function checkRevisionHeader(headers, revision) {
  compare("MCP-Protocol-Version", headers["mcp-protocol-version"], revision);
}

/** @param {IncomingHttpHeaders} headers @param {Json} message @param {Map<string, import("./types.mjs").Tool>} tools */
export function checkMirroredHeaders(headers, { method, params }, tools) {
  compare("Mcp-Method", headers["mcp-method"], method);
  if (method === "resources/read") compare("Mcp-Name", decoded(headers, "Mcp-Name"), params.uri);
  if (method === "tools/call" || method === "prompts/get") compare("Mcp-Name", decoded(headers, "Mcp-Name"), params.name);
  const tool = method === "tools/call" && tools.get(params.name);
  if (tool) checkParams(headers, tool.definition.inputSchema, params.arguments);
}
