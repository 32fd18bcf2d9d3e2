// What a program hands to the kit, and what transports hand to the server. Types only.

/** @import { IncomingHttpHeaders } from "node:http" */
/** @import { Call } from "./call.mjs" */
/** @import { Json, Verbatim } from "./protocol.mjs" */
/** @import { Session } from "./session.mjs" */

/**
 * @typedef {object} Tool
 * @property {Json} definition The entry in `tools/list`.
 * @property {boolean} [unlisted]
 * @property {(args: Json, call: Call) => ToolResult | Promise<ToolResult>} run
 */

/** @typedef {string | Json | Verbatim} ToolResult A string stands for one text content. */

/**
 * @typedef {object} Prompt
 * @property {Json} definition
 * @property {(args: Json, call: Call) => Json[] | Promise<Json[]>} messages
 */

/**
 * @typedef {object} Resource
 * @property {Json} definition
 * @property {{ text: string } | { blob: string }} body
 */

/**
 * @typedef {object} Template
 * @property {Json} definition
 * @property {RegExp} pattern Captures the template's one variable.
 * @property {(variable: string) => string} text
 */

/**
 * @typedef {object} Program
 * @property {string} name
 * @property {string} instructions
 * @property {Tool[]} tools
 * @property {Prompt[]} prompts
 * @property {Resource[]} resources
 * @property {Template[]} templates
 * @property {(ref: string, value: string) => string[]} complete
 * @property {Record<string, (call: Call) => Json>} [methods] Methods outside the specification.
 * @property {(event: Json) => void} [record] Told of each event as it happens.
 * @property {(exchange: Exchange) => boolean} [intercept] Sees each request first; true takes it over.
 * @property {number} [pageSize]
 * @property {string} [revision] The only handshake-era revision to agree to.
 * @property {Quirks} [quirks]
 */

/**
 * Faults of real servers that the kit can imitate.
 * @typedef {object} Quirks
 * @property {boolean} [banner]
 * @property {boolean} [cursorLoop]
 * @property {boolean} [noResultType]
 * @property {boolean} [listenNdjson]
 * @property {boolean} [outliveStdin]
 */

/**
 * The way back to the sender of one request.
 * @typedef {object} Reply
 * @property {(json: string) => Promise<void>} send A message ahead of the answer; settles when there is room for more.
 * @property {(json: string, status?: number) => void} answer
 * @property {() => void} abandon Ends the exchange with no answer.
 * @property {(cancel: () => void) => void} [onClose] Where each request has a stream of its own.
 * @property {() => void} [destroy] Breaks the socket, where there is one.
 */

/**
 * One incoming message.
 * @typedef {object} Exchange
 * @property {string} raw
 * @property {Json} message
 * @property {Reply} reply
 * @property {Session} [session]
 * @property {IncomingHttpHeaders} [headers]
 * @property {import("node:http").ServerResponse} [response]
 */

export {};
