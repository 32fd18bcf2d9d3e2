// Requests of the handshake era (2024-11-05 to 2025-11-25), which live in a session.

import { CAPABILITIES, dispatch } from "./methods.mjs";
import { CODE, LOG_LEVELS, RpcError, isObject } from "./protocol.mjs";

/** @import { Call } from "./call.mjs" */
/** @import { Session } from "./session.mjs" */

/** @param {Session} session @returns {import("./methods.mjs").Methods} */
const methodsOf = (session) => ({
  initialize({ server, params: { protocolVersion, capabilities, clientInfo } }) {
    if (session.revision) throw new RpcError(CODE.invalidRequest, "Already initialized", { status: 400 });
    if (typeof protocolVersion !== "string" || !isObject(capabilities) || !isObject(clientInfo)) {
      throw new RpcError(CODE.invalidParams, "protocolVersion, capabilities and clientInfo are required");
    }
    const offered = server.handshakeRevisions;
    session.revision = offered.includes(protocolVersion) ? protocolVersion : offered[0];
    session.capabilities = capabilities;
    server.sessions.set(session.id, session);
    return {
      protocolVersion: session.revision,
      capabilities: CAPABILITIES,
      serverInfo: server.info,
      instructions: server.program.instructions,
    };
  },
  ping: () => ({}),
  "logging/setLevel"({ params: { level } }) {
    if (!LOG_LEVELS.includes(level)) throw new RpcError(CODE.invalidParams, `Unknown log level: ${level}`);
    session.logLevel = level;
    return {};
  },
  "resources/subscribe"({ server, params: { uri } }) {
    session.subscriptions.add(uri);
    server.record({ event: "subscribe", uri });
    return {};
  },
  "resources/unsubscribe"({ server, params: { uri } }) {
    session.subscriptions.delete(uri);
    server.record({ event: "unsubscribe", uri });
    return {};
  },
});

/** @param {Call} call */
export async function serveHandshake(call) {
  const { session } = call;
  const { method } = call.exchange.message;
  // Servers of this era know no `server/discover`, before the handshake or after it.
  const allowedEarly = ["initialize", "ping", "server/discover"].includes(method);
  if (!session || !(session.revision || allowedEarly)) {
    throw new RpcError(CODE.invalidRequest, "Send initialize first", { status: 400 });
  }
  return dispatch(call, methodsOf(session));
}
