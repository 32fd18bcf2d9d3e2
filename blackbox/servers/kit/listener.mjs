// What the two HTTP transports share: the loopback listener, request bodies, refusals and SSE framing.

import { once } from "node:events";
import { createServer } from "node:http";
import { CODE, RpcError, asRpcError, decode, encodeError } from "./protocol.mjs";

/** @import { IncomingMessage, ServerResponse } from "node:http" */

const LOOPBACK = /^(https?:\/\/)?(localhost|127\.0\.0\.1|\[::1\])(:\d+)?$/;

/** @param {number} status @param {string} message */
export const refusal = (status, message) => new RpcError(CODE.invalidRequest, message, { status });

/** @param {ServerResponse} response @param {number} status @param {string} json */
export function sendJson(response, status, json) {
  response.writeHead(status, { "content-type": "application/json", "content-length": Buffer.byteLength(json) });
  response.end(json);
}

/** @param {ServerResponse} response */
export function openStream(response, type = "text/event-stream") {
  if (response.headersSent) return;
  response.writeHead(200, { "content-type": type, "cache-control": "no-cache", "x-accel-buffering": "no" });
  response.flushHeaders();
}

/** @param {string} data */
export const sseEvent = (data, name = "message") => `event: ${name}\ndata: ${data.replace(/\r\n?|\n/g, "\ndata: ")}\n\n`;

/** @param {IncomingMessage} request */
export async function readMessage(request) {
  let raw = "";
  for await (const chunk of request.setEncoding("utf8")) raw += chunk;
  if (!request.headers["content-type"]?.startsWith("application/json")) {
    throw refusal(415, "Content-Type must be application/json");
  }
  return { raw, message: decode(raw), headers: request.headers };
}

/**
 * Serves on loopback and gives the origin. What `route` throws becomes the response.
 * @param {number} port
 * @param {(request: IncomingMessage, response: ServerResponse, url: URL) => Promise<void>} route
 */
export async function listen(port, route) {
  // Idle connections stay open, so that a client never loses a request to a race with their closing.
  const listener = createServer({ keepAliveTimeout: 0 }, async (request, response) => {
    try {
      const { host = "", origin = host } = request.headers;
      if (!LOOPBACK.test(host) || !LOOPBACK.test(origin)) throw refusal(403, "Host and Origin must be loopback");
      await route(request, response, new URL(request.url ?? "/", "http://localhost"));
    } catch (thrown) {
      const error = asRpcError(thrown);
      if (response.headersSent) response.destroy();
      else sendJson(response, error === thrown ? error.status : 500, encodeError(null, error));
    }
  });
  await once(listener.listen({ port, host: "127.0.0.1", backlog: 4096 }), "listening");
  return `http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (listener.address()).port}`;
}
