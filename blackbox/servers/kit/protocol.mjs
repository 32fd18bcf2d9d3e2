// The names, revisions, errors and content shapes of MCP that the other modules share.

/** @typedef {Record<string, any>} Json */
/** @typedef {"handshake" | "stateless"} Era */

export const STATELESS_REVISION = "2026-07-28";
/** Newest first. */
export const HANDSHAKE_REVISIONS = ["2025-11-25", "2025-06-18", "2025-03-26", "2024-11-05"];
/** Least severe first. */
export const LOG_LEVELS = ["debug", "info", "notice", "warning", "error", "critical", "alert", "emergency"];

export const META = {
  revision: "io.modelcontextprotocol/protocolVersion",
  capabilities: "io.modelcontextprotocol/clientCapabilities",
  logLevel: "io.modelcontextprotocol/logLevel",
  serverInfo: "io.modelcontextprotocol/serverInfo",
  subscription: "io.modelcontextprotocol/subscriptionId",
};

export const CODE = {
  parse: -32700,
  invalidRequest: -32600,
  methodNotFound: -32601,
  invalidParams: -32602,
  internal: -32603,
  resourceNotFound: -32002,
  headerMismatch: -32020,
  missingCapability: -32021,
  unsupportedRevision: -32022,
};

/** JSON text that goes out as it is, for spellings that `JSON.stringify` cannot produce. */
export class Verbatim {
  /** @param {string} json */
  constructor(json) {
    this.json = json;
  }
}

/** A JSON-RPC error, with the status that it has when it is the whole of an HTTP response. */
export class RpcError extends Error {
  /**
   * @param {number} code
   * @param {string} message
   * @param {{ data?: unknown, status?: number }} [details]
   */
  constructor(code, message, { data, status = 200 } = {}) {
    super(message);
    this.code = code;
    this.data = data;
    this.status = status;
  }
}

/** Thrown by a tool to end in an `isError` result. */
export class ToolError extends Error {}

/** @param {unknown} value */
const spell = (value) => (value instanceof Verbatim ? value.json : JSON.stringify(value));

/** @param {unknown} id @param {unknown} result */
export const encodeResult = (id, result) => `{"jsonrpc":"2.0","id":${spell(id)},"result":${spell(result)}}`;

/** @param {unknown} id @param {RpcError} error */
export function encodeError(id, { code, message, data }) {
  const tail = data === undefined ? "" : `,"data":${spell(data)}`;
  return `{"jsonrpc":"2.0","id":${spell(id ?? null)},"error":{"code":${code},"message":${spell(message)}${tail}}}`;
}

/** @param {string} method @param {Json} [params] */
export const encodeNotification = (method, params) => JSON.stringify({ jsonrpc: "2.0", method, params });

/** @param {unknown} value @returns {value is Json} */
export const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

/**
 * Reads one message. Batches are refused.
 * @param {string} raw
 * @returns {Json}
 */
export function decode(raw) {
  let message;
  try {
    message = JSON.parse(raw);
  } catch {
    throw new RpcError(CODE.parse, "Not JSON", { status: 400 });
  }
  const wellFormed =
    isObject(message) &&
    message.jsonrpc === "2.0" &&
    (typeof message.method === "string"
      ? ["undefined", "string", "number"].includes(typeof message.id) &&
        (message.params === undefined || isObject(message.params))
      : "result" in message || isObject(message.error));
  if (!wellFormed) throw new RpcError(CODE.invalidRequest, "Not one JSON-RPC message", { status: 400 });
  return message;
}

/** @param {unknown} error */
export const asRpcError = (error) =>
  error instanceof RpcError ? error : new RpcError(CODE.internal, String(error));

/** @param {string} text */
export const textContent = (text) => ({ type: "text", text });

/** @param {Json} content */
export const userMessage = (content) => ({ role: "user", content });
