// The part of a server that no transport changes: it picks a message's era, runs it, and announces changes.

import { Call } from "./call.mjs";
import { serveHandshake } from "./handshake.mjs";
import { HANDSHAKE_REVISIONS, META, asRpcError, encodeError, encodeNotification, encodeResult } from "./protocol.mjs";
import { serveStateless } from "./stateless.mjs";

/** @import { Era, Json } from "./protocol.mjs" */
/** @import { Session } from "./session.mjs" */
/** @import { Exchange, Program } from "./types.mjs" */

/** @typedef {{ filter: Json, notify(method: string, params?: Json): Promise<void> }} Listener */

export class Server {
  /** @type {Map<string | null, Session>} */
  sessions = new Map();
  /** @type {Set<Listener>} Open `subscriptions/listen` requests. */
  listeners = new Set();

  /** @param {Program} program @param {Era | "both"} era */
  constructor(program, era) {
    this.program = program;
    this.era = era;
    this.info = { name: program.name, version: "1.0.0" };
    this.quirks = program.quirks ?? {};
    this.record = program.record ?? (() => {});
    this.handshakeRevisions = program.revision ? [program.revision] : HANDSHAKE_REVISIONS;
    this.tools = new Map(program.tools.map((tool) => [String(tool.definition.name), tool]));
    this.prompts = new Map(program.prompts.map((prompt) => [String(prompt.definition.name), prompt]));
  }

  /** @param {Exchange} exchange @returns {Era} */
  eraOf({ message: { method, params }, headers }) {
    if (this.era !== "both") return this.era;
    const meta = params?._meta;
    if (method === "initialize") return meta === undefined ? "handshake" : "stateless";
    if (method === "server/discover" || meta?.[META.revision] || meta?.[META.capabilities]) return "stateless";
    const revision = headers?.["mcp-protocol-version"];
    if (revision === undefined || headers?.["mcp-session-id"]) return "handshake";
    return HANDSHAKE_REVISIONS.includes(String(revision)) ? "handshake" : "stateless";
  }

  /** Records a message's arrival, and says whether the program took it over. @param {Exchange} exchange */
  intercepted(exchange) {
    const { method } = exchange.message;
    if (method === "initialize") this.record({ event: "initialize" });
    if (method === "server/discover") this.record({ event: "discover" });
    return this.program.intercept?.(exchange) ?? false;
  }

  /** Takes any message, and says whether it was a request. @param {Exchange} exchange */
  receive(exchange) {
    const { message, session } = exchange;
    if (message.method === undefined) {
      session?.questions.get(message.id)?.(message);
    } else if (message.id !== undefined) {
      void this.#serve(exchange);
      return true;
    } else if (message.method === "notifications/cancelled") {
      session?.running.get(message.params?.requestId)?.();
    } else if (message.method !== "notifications/initialized") {
      this.record({ event: "notification", method: message.method });
    }
    return false;
  }

  /** @param {Exchange} exchange */
  async #serve(exchange) {
    const { message, session, reply } = exchange;
    const call = new Call(this, exchange, this.eraOf(exchange));
    let open = true;
    const cancel = () => {
      if (!open) return;
      open = false;
      call.cancel();
      reply.abandon();
    };
    session?.running.set(message.id, cancel);
    // In the handshake era a lost connection is not a cancellation.
    if (call.era === "stateless") reply.onClose?.(cancel);

    let answer;
    let status = 200;
    try {
      answer = encodeResult(message.id, await (call.era === "stateless" ? serveStateless(call) : serveHandshake(call)));
    } catch (thrown) {
      const error = asRpcError(thrown);
      answer = encodeError(message.id, error);
      status = error.status;
    }
    open = false;
    if (session?.running.get(message.id) === cancel) session.running.delete(message.id);
    if (call.signal.aborted) return;
    reply.answer(answer, status);
    call.afterAnswer?.();
  }

  /** Makes a session unknown and closes its stream. Its running requests go on. @param {Session} session */
  forget(session) {
    this.sessions.delete(session.id);
    session.stream?.end();
  }

  /** @param {"tools" | "prompts" | "resources"} list */
  announceListChanged(list) {
    const method = `notifications/${list}/list_changed`;
    for (const session of this.sessions.values()) session.stream?.send(encodeNotification(method));
    for (const { filter, notify } of this.listeners) if (filter[`${list}ListChanged`]) void notify(method);
  }

  /** @param {string} uri */
  announceUpdated(uri) {
    const method = "notifications/resources/updated";
    for (const session of this.sessions.values()) {
      if (session.subscriptions.has(uri)) session.stream?.send(encodeNotification(method, { uri }));
    }
    for (const { filter, notify } of this.listeners) {
      if (filter.resourceSubscriptions?.includes(uri)) void notify(method, { uri });
    }
  }
}
