// The Streamable HTTP transport, at /mcp, for both eras.

import { randomUUID } from "node:crypto";
import { listen, openStream, readMessage, refusal, sendJson, sseEvent } from "./listener.mjs";
import { Session } from "./session.mjs";
import { write } from "./write.mjs";

/** @import { IncomingMessage, ServerResponse } from "node:http" */
/** @import { Server } from "./server.mjs" */
/** @import { Exchange, Reply } from "./types.mjs" */

/**
 * Answers with JSON, unless something was sent ahead of the answer.
 * @param {ServerResponse} response
 * @param {boolean} asLines Stream lines of JSON in place of SSE.
 * @returns {Reply}
 */
function replyOn(response, asLines) {
  const open = () => openStream(response, asLines ? "application/json" : undefined);
  /** @param {string} json */
  const frame = (json) => (asLines ? `${json}\n` : sseEvent(json));
  return {
    send(json) {
      open();
      return write(response, frame(json));
    },
    answer(json, status = 200) {
      if (response.headersSent) response.end(frame(json));
      else sendJson(response, status, json);
    },
    abandon() {
      open();
      response.end();
    },
    onClose: (cancel) => response.once("close", cancel),
    destroy: () => response.destroy(),
  };
}

/** @param {IncomingMessage} request @param {string[]} types */
function requireAccept({ headers: { accept = "" } }, ...types) {
  if (accept.includes("*/*") || types.every((type) => accept.includes(type))) return;
  throw refusal(406, `Accept must list ${types.join(" and ")}`);
}

/** @param {Server} server @param {IncomingMessage} request */
function sessionOf(server, { headers }) {
  const id = headers["mcp-session-id"];
  if (id === undefined) throw refusal(400, "Mcp-Session-Id is required");
  const session = server.sessions.get(String(id));
  if (!session) throw refusal(404, "Unknown session");
  const revision = headers["mcp-protocol-version"];
  if (revision !== undefined && !server.handshakeRevisions.includes(String(revision))) {
    throw refusal(400, `Unsupported MCP-Protocol-Version: ${revision}`);
  }
  return session;
}

/** @param {Server} server @param {IncomingMessage} request @param {ServerResponse} response */
async function post(server, request, response) {
  const incoming = await readMessage(request);
  requireAccept(request, "application/json", "text/event-stream");
  const { method } = incoming.message;
  const asLines = method === "subscriptions/listen" && server.quirks.listenNdjson === true;
  /** @type {Exchange} */
  const exchange = { ...incoming, response, reply: replyOn(response, asLines) };
  if (server.intercepted(exchange)) return;

  if (server.eraOf(exchange) === "stateless") {
    if (method === undefined) throw refusal(400, "A stateless-era client sends no responses");
  } else if (method === "initialize" && request.headers["mcp-session-id"] === undefined) {
    const id = randomUUID();
    exchange.session = new Session(id);
    response.setHeader("mcp-session-id", id);
  } else {
    exchange.session = sessionOf(server, request);
  }
  if (!server.receive(exchange)) response.writeHead(202).end();
}

/** A new stream takes the place of the session's last. @param {Session} session @param {ServerResponse} response */
function attachStream(session, response) {
  session.stream?.end();
  openStream(response);
  session.stream = { send: (json) => write(response, sseEvent(json)), end: () => response.end() };
}

/** Starts serving and gives the URL. @param {Server} server @param {number} port */
export async function serveHttp(server, port) {
  const origin = await listen(port, async (request, response, url) => {
    if (url.pathname !== "/mcp") return void response.writeHead(404).end();
    if (request.method === "POST") return post(server, request, response);

    const sessionless = server.era === "stateless" || (server.era === "both" && !request.headers["mcp-session-id"]);
    if (sessionless || !(request.method === "GET" || request.method === "DELETE")) {
      return void response.writeHead(405, { allow: sessionless ? "POST" : "GET, POST, DELETE" }).end();
    }
    const session = sessionOf(server, request);
    if (request.method === "GET") {
      requireAccept(request, "text/event-stream");
      return attachStream(session, response);
    }
    server.record({ event: "delete_session" });
    session.cancelAll();
    server.forget(session);
    response.writeHead(200).end();
  });
  return `${origin}/mcp`;
}
