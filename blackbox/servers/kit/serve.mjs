// The flags that every program takes, and starting the transport that they name.

import { Server } from "./server.mjs";

/** For `parseArgs`. */
export const SERVE_FLAGS = /** @type {const} */ ({
  transport: { type: "string", default: "stdio" },
  era: { type: "string", default: "both" },
  port: { type: "string", default: "0" },
});

/** @param {string} fault @returns {never} */
export function usageError(fault) {
  console.error(fault);
  process.exit(2);
}

/** @param {string} flag @param {string} value */
export const wholeNumber = (flag, value) => (/^\d+$/.test(value) ? Number(value) : usageError(`${flag} takes a whole number`));

/**
 * Transports are loaded on demand, which keeps the start on stdio short.
 * @param {import("./types.mjs").Program} program
 * @param {{ transport: string, era: string, port: string }} flags
 */
export async function serve(program, { transport, era, port }) {
  if (era !== "handshake" && era !== "stateless" && era !== "both") usageError("--era takes handshake, stateless or both");
  if (transport === "stdio") {
    const { serveStdio } = await import("./stdio.mjs");
    serveStdio(new Server(program, era));
  } else if (transport === "http") {
    const { serveHttp } = await import("./http.mjs");
    console.log(await serveHttp(new Server(program, era), wholeNumber("--port", port)));
  } else if (transport === "sse") {
    if (era === "stateless") usageError("The stateless era has no sse transport");
    const { serveSse } = await import("./sse.mjs");
    console.log(await serveSse(new Server(program, "handshake"), wholeNumber("--port", port)));
  } else {
    usageError("--transport takes stdio, http or sse");
  }
}
