// Requests of the stateless era (2026-07-28), each of which says in `_meta` who is asking.

import { checkMirroredHeaders, checkRevisionHeader } from "./headers.mjs";
import { CAPABILITIES, dispatch } from "./methods.mjs";
import { CODE, LOG_LEVELS, META, RpcError, STATELESS_REVISION, Verbatim, isObject } from "./protocol.mjs";
import { InputRequired } from "./questions.mjs";

/** @import { Call } from "./call.mjs" */
/** @import { Json } from "./protocol.mjs" */

/** @param {Call} call */
function discover({ server }) {
  return {
    supportedVersions: [STATELESS_REVISION, ...(server.era === "both" ? server.handshakeRevisions : [])],
    capabilities: CAPABILITIES,
    instructions: server.program.instructions,
  };
}

/** @param {Call} call */
async function listen(call) {
  const { server, params } = call;
  if (!isObject(params.notifications)) throw new RpcError(CODE.invalidParams, "notifications is required");
  const { toolsListChanged, promptsListChanged, resourcesListChanged, resourceSubscriptions } = params.notifications;
  const filter = { toolsListChanged, promptsListChanged, resourcesListChanged, resourceSubscriptions };
  const _meta = { [META.subscription]: call.exchange.message.id };
  /** @type {import("./server.mjs").Listener} */
  const listener = { filter, notify: (method, fields) => call.notify(method, { ...fields, _meta }) };

  server.listeners.add(listener);
  for (const uri of resourceSubscriptions ?? []) server.record({ event: "subscribe", uri });
  call.signal.addEventListener("abort", () => {
    server.listeners.delete(listener);
    for (const uri of resourceSubscriptions ?? []) server.record({ event: "unsubscribe", uri });
  });
  await listener.notify("notifications/subscriptions/acknowledged", { notifications: filter });
  return call.untilCancelled();
}

/** @param {unknown} requested */
const unsupported = (requested) =>
  new RpcError(CODE.unsupportedRevision, `Unsupported protocol version; use ${STATELESS_REVISION}`, {
    data: { supported: [STATELESS_REVISION], requested },
    status: 400,
  });

/** @param {Call} call */
function check({ server, exchange: { message, headers }, params, meta }) {
  // This error is all that a handshake-era client can show its user, so it names the revision.
  if (message.method === "initialize" && params._meta === undefined) throw unsupported(params.protocolVersion);
  const revision = meta[META.revision];
  if (typeof revision !== "string" || !isObject(meta[META.capabilities])) {
    throw new RpcError(CODE.invalidParams, `_meta needs ${META.revision} and ${META.capabilities}`, { status: 400 });
  }
  if (headers) checkRevisionHeader(headers, revision);
  if (revision !== STATELESS_REVISION) throw unsupported(revision);
  if (headers) checkMirroredHeaders(headers, message, server.tools);
  if (META.logLevel in meta && !LOG_LEVELS.includes(meta[META.logLevel])) {
    throw new RpcError(CODE.invalidParams, "Unknown log level", { status: 400 });
  }
}

/** @param {string} method */
function cacheHints(method) {
  if (method === "resources/read") return { ttlMs: 0, cacheScope: "private" };
  if (method === "server/discover" || method.endsWith("/list")) return { ttlMs: 60_000, cacheScope: "public" };
  return {};
}

/** @param {Call} call @returns {Promise<Json>} */
export async function serveStateless(call) {
  check(call);
  const _meta = { [META.serverInfo]: call.server.info };
  try {
    const result = await dispatch(call, { "server/discover": discover, "subscriptions/listen": listen });
    if (result instanceof Verbatim) return result;
    const resultType = call.server.quirks.noResultType ? undefined : "complete";
    return { resultType, ...result, ...cacheHints(call.exchange.message.method), _meta };
  } catch (error) {
    if (error instanceof InputRequired) return { ...error.result, _meta };
    throw error;
  }
}
