// What the two servers on the official SDKs have in common: flags, definitions and tools that ask nothing.

import { once } from "node:events";
import { appendFileSync } from "node:fs";
import { createServer } from "node:http";
import { parseArgs } from "node:util";

/** @typedef {{ content: { type: "text", text: string }[] }} TextResult */

/**
 * What a tool needs of its SDK.
 * @typedef {object} Context
 * @property {AbortSignal} signal
 * @property {(progress: number, total: number) => Promise<void>} progress
 * @property {(uri: string) => Promise<void>} resourceUpdated
 * @property {() => Promise<void>} toolsChanged
 */

export const { values: flags } = parseArgs({
  options: { transport: { type: "string", default: "stdio" }, ledger: { type: "string" } },
});

export const capabilities = { tools: { listChanged: true }, resources: { subscribe: true } };
export const templates = { resourceTemplates: [{ name: "note", uriTemplate: "note://{tag}" }] };

const names = ["echo", "count", "hang", "touch", "grow", "interview"];

export function listTools() {
  const inputSchema = {
    type: /** @type {const} */ ("object"),
    properties: { tag: { type: "string" } },
    required: ["tag"],
  };
  return { tools: names.map((name) => ({ name, inputSchema })) };
}

/**
 * @param {string} event
 * @param {string} tag
 */
export function record(event, tag) {
  if (flags.ledger) appendFileSync(flags.ledger, `${JSON.stringify({ event, tag })}\n`);
}

/**
 * @param {string} text
 * @returns {TextResult}
 */
export function say(text) {
  return { content: [{ type: "text", text }] };
}

/**
 * A question whose answer shows which call it was for.
 * @param {string} kind
 * @param {string} tag
 * @returns {{ method: string, params?: Record<string, unknown> }}
 */
export function question(kind, tag) {
  if (kind === "roots") return { method: "roots/list" };
  if (kind === "sampling") {
    const messages = [{ role: "user", content: { type: "text", text: tag } }];
    return { method: "sampling/createMessage", params: { messages, maxTokens: 10 } };
  }
  const requestedSchema = { type: "object", properties: { answer: { type: "string" } } };
  return { method: "elicitation/create", params: { message: tag, requestedSchema } };
}

/**
 * Runs any tool but `interview`.
 * @param {string} name
 * @param {string} tag
 * @param {Context} context
 */
export async function run(name, tag, context) {
  switch (name) {
    case "count":
      for (const step of [1, 2, 3]) await context.progress(step, 3);
      break;
    case "hang":
      if (!context.signal.aborted) await once(context.signal, "abort");
      record("cancelled", tag);
      break;
    case "touch":
      await context.resourceUpdated(`note://${tag}`);
      break;
    case "grow":
      names.push(tag);
      await context.toolsChanged();
  }
  return say(`${name} ${tag}`);
}

/**
 * Listens on loopback, and prints the URL.
 * @param {string} path
 * @param {import("node:http").RequestListener} listener
 */
export function listen(path, listener) {
  const server = createServer({ keepAliveTimeout: 600_000 }, listener).listen(0, "127.0.0.1", () => {
    const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
    console.log(`http://127.0.0.1:${port}${path}`);
  });
}
