// The probe's tools that answer at once, with a chosen value or with what they saw.

import { AUDIO } from "../kit/media.mjs";
import { Verbatim, textContent } from "../kit/protocol.mjs";
import { INTEGER, STRING, probeTool, safe } from "./define.mjs";

/** @type {Map<string | null, number>} By session id; null is the process's own. */
const counters = new Map();

export const VALUE_TOOLS = [
  safe(probeTool("echo", "Returns text", { required: { text: STRING } }, ({ text }) => text)),
  probeTool("raw", "Answers with json as its result, byte for byte", { required: { json: STRING } }, ({ json }) => new Verbatim(json)),
  probeTool("request", "Returns the request as it arrived", {}, (_, call) => call.exchange.raw),
  probeTool("headers", "Returns the HTTP request headers", {}, (_, call) => JSON.stringify(call.exchange.headers ?? {})),
  probeTool("whoami", "Describes this process and session", {}, (_, { era, session }) =>
    JSON.stringify({ pid: process.pid, era, session: session?.id ?? null, env: process.env, cwd: process.cwd() }),
  ),
  probeTool("count", "Counts its calls in this session, or else this process", {}, (_, { session }) => {
    const key = session?.id ?? null;
    counters.set(key, (counters.get(key) ?? 0) + 1);
    return String(counters.get(key));
  }),
  probeTool("big", "Returns that many x", { required: { bytes: INTEGER } }, ({ bytes }) => "x".repeat(bytes)),
  probeTool(
    "region",
    "Returns the Mcp-Param-Region header",
    { optional: { region: { ...STRING, "x-mcp-header": "Region" } } },
    (_, call) => String(call.exchange.headers?.["mcp-param-region"] ?? ""),
  ),
  probeTool("media", "Returns content that older revisions lack", {}, () => ({
    content: [AUDIO, { type: "resource_link", uri: "probe://note", name: "note" }, textContent("media")],
    structuredContent: { n: 1 },
  })),
  { ...probeTool("hidden", "Is never listed", {}, () => "found"), unlisted: true },
];
