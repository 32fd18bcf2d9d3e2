// Runs the official TypeScript clients for the Python tests. Each POST to /{command} carries that
// command's arguments as JSON, and is answered with `{ value }` or `{ error }`.

import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";

import * as current from "@modelcontextprotocol/client";
import { Client as SdkClient } from "@modelcontextprotocol/sdk/client/index.js";
import { SSEClientTransport } from "@modelcontextprotocol/sdk/client/sse.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import * as types from "@modelcontextprotocol/sdk/types.js";

/**
 * @typedef {object} Options
 * @property {"sdk" | "client"} library
 * @property {string} url Ends in `/sse` for HTTP+SSE.
 * @property {string | null} revision Only `client` can be pinned to one. It negotiates otherwise.
 * @property {string[]} abilities
 */

/**
 * @typedef {object} Connection
 * @property {any} client Of either library, whose methods the tests call by name.
 * @property {Options} options
 * @property {{ method: string, params?: unknown }[]} heard The server's notifications and requests.
 * @property {{ method: string, resumes: boolean, status: number }[]} exchanges
 * @property {AbortController} calls
 * @property {Map<string, AbortController>} holds By method, the questions whose answers must wait.
 */

const INFO = { name: "driver", version: "1.0.0" };
const STATELESS = "2026-07-28";

/** @type {Record<string, { method: string, schema: any, answer: (params: any) => any }>} */
const QUESTIONS = {
  sampling: {
    method: "sampling/createMessage",
    schema: types.CreateMessageRequestSchema,
    answer: ({ messages }) => ({
      role: "assistant",
      model: "parrot",
      content: { type: "text", text: `sampled ${messages[0].content.text}` },
    }),
  },
  elicitation: {
    method: "elicitation/create",
    schema: types.ElicitRequestSchema,
    answer: ({ message }) => ({ action: "accept", content: { answer: `elicited ${message}` } }),
  },
  roots: {
    method: "roots/list",
    schema: types.ListRootsRequestSchema,
    answer: () => ({ roots: [{ uri: "file:///project", name: "project" }] }),
  },
};

/** @type {Connection[]} */
const connections = [];

/**
 * @param {Options} options
 * @param {typeof globalThis.fetch} fetch
 * @returns {{ client: any, transport: any }}
 */
function build({ library, url, revision, abilities }, fetch) {
  const capabilities = Object.fromEntries(abilities.map((ability) => [ability, {}]));
  const sse = url.endsWith("/sse");
  if (library === "sdk") {
    const Transport = sse ? SSEClientTransport : StreamableHTTPClientTransport;
    return { client: new SdkClient(INFO, { capabilities }), transport: new Transport(new URL(url), { fetch }) };
  }
  /** @type {current.ClientOptions} */
  const pin =
    revision === null || revision === STATELESS
      ? { versionNegotiation: { mode: revision === null ? "auto" : { pin: revision } } }
      : { versionNegotiation: { mode: "legacy" }, supportedProtocolVersions: [revision] };
  const Transport = sse ? current.SSEClientTransport : current.StreamableHTTPClientTransport;
  return {
    client: new current.Client(INFO, { capabilities, ...pin }),
    transport: new Transport(new URL(url), { fetch }),
  };
}

/** @param {Options} options */
async function open(options) {
  /** @type {Connection["exchanges"]} */
  const exchanges = [];
  const { client, transport } = build(options, async (url, init) => {
    const response = await fetch(url, init);
    const resumes = new Headers(init?.headers).has("last-event-id");
    exchanges.push({ method: init?.method ?? "GET", resumes, status: response.status });
    return response;
  });
  /** @type {Connection} */
  const connection = { client, options, heard: [], exchanges, calls: new AbortController(), holds: new Map() };
  for (const { method, schema, answer } of options.abilities.map((ability) => QUESTIONS[ability])) {
    client.setRequestHandler(options.library === "sdk" ? schema : method, async (/** @type {any} */ request) => {
      connection.heard.push({ method, params: request.params });
      const hold = connection.holds.get(method)?.signal;
      if (hold && !hold.aborted) await once(hold, "abort");
      return answer(request.params);
    });
  }
  // `onprogress` hides the token, and misses a notification that arrives in one chunk with the result.
  client.removeNotificationHandler("notifications/progress");
  client.fallbackNotificationHandler = async (/** @type {any} */ notice) => void connection.heard.push(notice);
  await client.connect(transport);
  return { id: connections.push(connection) - 1, revision: client.getNegotiatedProtocolVersion?.() };
}

/** @type {Record<string, (connection: Connection, args: any) => unknown>} */
const COMMANDS = {
  invoke: ({ client }, { name, params }) => client[name](params),
  call({ client, options, calls: { signal } }, { params }) {
    return options.library === "sdk"
      ? client.callTool(params, undefined, { signal })
      : client.callTool(params, { signal });
  },
  cancel(connection) {
    connection.calls.abort();
    connection.calls = new AbortController();
  },
  hold: ({ holds }, { method }) => void holds.set(method, new AbortController()),
  release: ({ holds }, { method }) => holds.get(method)?.abort(),
  listen: async ({ client }, { filter }) => (await client.listen(filter)).honoredFilter,
  heard: ({ heard }) => heard,
  exchanges: ({ exchanges }) => exchanges,
  async close({ client }) {
    await client.transport?.terminateSession?.();
    await client.close();
  },
};

const server = createServer(async (request, response) => {
  const command = request.url?.slice(1) ?? "";
  const args = /** @type {any} */ (await json(request));
  try {
    const value = await (command === "open" ? open(args) : COMMANDS[command](connections[args.id], args));
    response.end(JSON.stringify({ value: value ?? null }));
  } catch (error) {
    response.end(JSON.stringify({ error: String(error) }));
  }
}).listen(0, "127.0.0.1", () => {
  console.log(`http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (server.address()).port}`);
});
