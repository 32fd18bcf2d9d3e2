// Defining a tool, and running one for `tools/call`.

import { CODE, RpcError, ToolError, textContent } from "./protocol.mjs";

/** @import { Call } from "./call.mjs" */
/** @import { Json } from "./protocol.mjs" */
/** @import { Tool } from "./types.mjs" */

/**
 * @param {string} name
 * @param {string} description
 * @param {Tool["run"]} run
 * @param {Json} [schema] Keywords of the input schema.
 * @returns {Tool}
 */
export const tool = (name, description, run, schema = {}) => ({
  definition: { name, description, inputSchema: { type: "object", properties: {}, ...schema } },
  run,
});

/** Checks `required`, and the `type` and `enum` of top-level properties. @param {Json} schema @param {Json} args */
function checkArguments({ required = [], properties = {} }, args) {
  for (const name of required) {
    if (args[name] === undefined) throw new RpcError(CODE.invalidParams, `Missing argument: ${name}`);
  }
  for (const [name, { type, enum: choices }] of Object.entries(properties)) {
    const value = args[name];
    if (value === undefined || type === undefined) continue;
    const typed = type === "integer" ? Number.isInteger(value) : typeof value === type;
    if (!typed || choices?.includes(value) === false) throw new RpcError(CODE.invalidParams, `Invalid argument: ${name}`);
  }
}

/** @param {Call} call */
export async function callTool(call) {
  const { name } = call.params;
  const args = call.params.arguments ?? {};
  /** @param {string} event */
  const record = (event) => call.server.record({ event, tag: args.tag ?? null, tool: name, pid: process.pid });

  record("start");
  call.signal.addEventListener("abort", () => call.dropped || record("cancelled"));
  try {
    const found = call.server.tools.get(name);
    if (!found) throw new RpcError(CODE.invalidParams, `Unknown tool: ${name}`);
    checkArguments(found.definition.inputSchema, args);
    const result = await found.run(args, call);
    return typeof result === "string" ? { content: [textContent(result)] } : result;
  } catch (error) {
    if (error instanceof ToolError) return { isError: true, content: [textContent(error.message)] };
    throw error;
  } finally {
    if (!call.signal.aborted) record("finish");
  }
}
