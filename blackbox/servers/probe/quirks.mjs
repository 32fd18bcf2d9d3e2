// The probe's `--quirk` flags: each imitates a way in which real servers misbehave.

import { setTimeout as delay } from "node:timers/promises";
import { CODE, RpcError, encodeError } from "../kit/protocol.mjs";
import { usageError, wholeNumber } from "../kit/serve.mjs";

/** @import { Exchange, Program, Quirks } from "../kit/types.mjs" */

/** @type {Record<string, keyof Quirks>} */
const KIT_QUIRKS = {
  banner: "banner",
  "cursor-loop": "cursorLoop",
  "no-result-type": "noResultType",
  "listen-ndjson": "listenNdjson",
  "ignore-sigterm": "outliveStdin",
};

/** On stdio, which has no statuses, a JSON-RPC error stands in. @param {number} status @param {string} text @param {number} code */
const refuse = (status, text, code) => (/** @type {Exchange} */ { response, reply, message }) => {
  if (response) response.writeHead(status, { "content-type": "text/plain" }).end(text);
  else reply.answer(encodeError(message.id, new RpcError(code, text)));
};

/** @type {Record<string, (exchange: Exchange) => void>} */
const DISCOVER_QUIRKS = {
  "discover-silent": () => {},
  "discover-exit": () => process.exit(1),
  "discover-500": refuse(500, "Internal Server Error", CODE.internal),
  "discover-400-plain": refuse(400, "Bad Request", CODE.invalidRequest),
};

/**
 * Carries out the quirks of the process itself, and gives those that the kit carries out.
 * @param {string[]} names
 * @param {NonNullable<Program["record"]>} record
 * @returns {Promise<Pick<Program, "quirks" | "intercept">>}
 */
export async function applyQuirks(names, record) {
  /** @type {Quirks} */
  const quirks = {};
  /** @type {Program["intercept"]} */
  let intercept;
  let startMs = 0;
  if (names.includes("ignore-sigterm")) process.on("SIGTERM", () => {});
  for (const name of names) {
    if (Object.hasOwn(KIT_QUIRKS, name)) {
      quirks[KIT_QUIRKS[name]] = true;
    } else if (Object.hasOwn(DISCOVER_QUIRKS, name)) {
      intercept = (exchange) => {
        if (exchange.message.method !== "server/discover") return false;
        DISCOVER_QUIRKS[name](exchange);
        return true;
      };
    } else if (name.startsWith("slow-start=")) {
      startMs = wholeNumber("slow-start", name.slice("slow-start=".length));
    } else if (name === "grandchild") {
      // Left running at exit: only ending the process group ends it.
      const { spawn } = await import("node:child_process");
      record({ event: "grandchild", pid: spawn("sleep", ["600"], { stdio: "ignore" }).pid });
    } else {
      usageError(`Unknown quirk: ${name}`);
    }
  }
  if (startMs > 0) await delay(startMs);
  return { quirks, intercept };
}
