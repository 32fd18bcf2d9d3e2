// The HTTP+SSE transport of 2024-11-05: a stream from GET /sse carries all that the server sends.

import { randomUUID } from "node:crypto";
import { listen, openStream, readMessage, refusal, sseEvent } from "./listener.mjs";
import { Session } from "./session.mjs";
import { write } from "./write.mjs";

/** @import { ServerResponse } from "node:http" */

/** Starts serving and gives the URL. @param {import("./server.mjs").Server} server @param {number} port */
export async function serveSse(server, port) {
  /** @type {Map<string | null, { session: Session, reply: import("./types.mjs").Reply }>} */
  const connections = new Map();

  /** @param {ServerResponse} response */
  function connect(response) {
    const session = new Session(randomUUID());
    /** @param {string} json */
    const send = (json) => write(response, sseEvent(json));
    const end = () => {
      connections.delete(session.id);
      response.end();
    };
    session.stream = { send, end };
    connections.set(session.id, { session, reply: { send, answer: send, abandon() {}, destroy: () => response.destroy() } });
    response.once("close", () => {
      session.cancelAll();
      server.forget(session);
    });
    openStream(response);
    response.write(sseEvent(`/messages?session=${session.id}`, "endpoint"));
  }

  const origin = await listen(port, async (request, response, url) => {
    const allow = { "/sse": "GET", "/messages": "POST" }[url.pathname];
    if (!allow) return void response.writeHead(404).end();
    if (request.method !== allow) return void response.writeHead(405, { allow }).end();
    if (allow === "GET") return connect(response);

    const incoming = await readMessage(request);
    const connection = connections.get(url.searchParams.get("session"));
    if (!connection) throw refusal(404, "Unknown session");
    const exchange = { ...incoming, ...connection, response };
    const intercepted = server.intercepted(exchange);
    if (!response.headersSent) response.writeHead(202).end();
    if (!intercepted) server.receive(exchange);
  });
  return `${origin}/sse`;
}
