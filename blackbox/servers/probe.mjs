// The server for the gateway's end-to-end tests: it shows what reached it, keeps a ledger of what
// ran, and misbehaves on request. ../README.md lists its flags.

import { openSync, writeSync } from "node:fs";
import { parseArgs } from "node:util";
import { textContent, userMessage } from "./kit/protocol.mjs";
import { SERVE_FLAGS, serve, usageError, wholeNumber } from "./kit/serve.mjs";
import { namedTool } from "./probe/define.mjs";
import { FAULT_TOOLS } from "./probe/fault-tools.mjs";
import { applyQuirks } from "./probe/quirks.mjs";
import { STREAM_TOOLS } from "./probe/stream-tools.mjs";
import { VALUE_TOOLS } from "./probe/value-tools.mjs";

const { values: flags } = parseArgs({
  options: {
    ...SERVE_FLAGS,
    ledger: { type: "string" },
    tools: { type: "string", default: "0" },
    tool: { type: "string", multiple: true, default: [] },
    "page-size": { type: "string" },
    revision: { type: "string" },
    quirk: { type: "string", multiple: true, default: [] },
  },
});

const pageSize = flags["page-size"] === undefined ? undefined : wholeNumber("--page-size", flags["page-size"]);
if (pageSize === 0) usageError("--page-size takes at least 1");
const extras = Array.from({ length: wholeNumber("--tools", flags.tools) }, (_, i) => `extra_${String(i).padStart(5, "0")}`);

// One write per line to a file opened for appending, so that processes can share a ledger.
const ledger = flags.ledger === undefined ? undefined : openSync(flags.ledger, "a");
/** @param {import("./kit/protocol.mjs").Json} event */
function record(event) {
  if (ledger !== undefined) writeSync(ledger, `${JSON.stringify(event)}\n`);
}

record({ event: "boot", pid: process.pid });

await serve(
  {
    name: "probe",
    instructions: "Probe server.",
    tools: [...VALUE_TOOLS, ...STREAM_TOOLS, ...FAULT_TOOLS, ...[...flags.tool, ...extras].map(namedTool)],
    prompts: [
      {
        definition: { name: "greet", description: "Greets by name", arguments: [{ name: "name", required: true }] },
        messages: ({ name }) => [userMessage(textContent(`Hello, ${name}`))],
      },
    ],
    resources: [
      { definition: { uri: "probe://note", name: "note", mimeType: "text/plain" }, body: { text: "note" } },
      { definition: { uri: "ui://widget", name: "widget", mimeType: "text/html" }, body: { text: "widget" } },
    ],
    templates: [
      {
        definition: { uriTemplate: "probe://items/{id}", name: "item", mimeType: "text/plain" },
        pattern: /^probe:\/\/items\/([^/]+)$/,
        text: (id) => id,
      },
    ],
    complete: (ref, value) => [`${ref}:${value}`],
    methods: { "probe/custom": () => ({ custom: true }) },
    record,
    pageSize,
    revision: flags.revision,
    ...(await applyQuirks(flags.quirk, record)),
  },
  flags,
);
