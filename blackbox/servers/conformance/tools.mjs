// The conformance suite's tools for content, notifications, schemas and headers.

import { randomUUID } from "node:crypto";
import { AUDIO, IMAGE } from "../kit/media.mjs";
import { ToolError, textContent } from "../kit/protocol.mjs";
import { tool } from "../kit/tools.mjs";
import { prompt } from "./prompts.mjs";

const STRING = { type: "string" };
const PAUSE_MS = 50;

/** @param {string} uri @param {string} mimeType @param {string} text */
const embedded = (uri, mimeType, text) => ({ type: "resource", resource: { uri, mimeType, text } });

/** @type {import("../kit/types.mjs").Tool["run"]} */
async function logThreeLines(_, call) {
  await call.log("info", "Tool execution started");
  await call.sleep(PAUSE_MS);
  await call.log("info", "Tool processing data");
  await call.sleep(PAUSE_MS);
  await call.log("info", "Tool execution completed");
  return "Logged three lines.";
}

/** The keywords whose survival the suite checks. */
const CONTACT_SCHEMA = {
  $schema: "https://json-schema.org/draft/2020-12/schema",
  $defs: { address: { $anchor: "addressDef", type: "object", properties: { street: STRING, city: STRING } } },
  properties: {
    name: STRING,
    address: { $ref: "#/$defs/address" },
    contactMethod: { ...STRING, enum: ["phone", "email"] },
    phone: STRING,
    email: STRING,
  },
  allOf: [{ anyOf: [{ required: ["phone"] }, { required: ["email"] }] }],
  if: { properties: { contactMethod: { const: "phone" } }, required: ["contactMethod"] },
  then: { required: ["phone"] },
  else: { required: ["email"] },
  additionalProperties: false,
};

export const TOOLS = [
  // First, because the header scenario calls the first listed tool with no arguments.
  tool("test_simple_text", "Returns text", () => "This is a simple text response for testing."),
  tool("test_image_content", "Returns an image", () => ({ content: [IMAGE] })),
  tool("test_audio_content", "Returns audio", () => ({ content: [AUDIO] })),
  tool("test_embedded_resource", "Returns a resource", () => ({
    content: [embedded("test://embedded-resource", "text/plain", "This is an embedded resource content.")],
  })),
  tool("test_multiple_content_types", "Returns text, an image and a resource", () => ({
    content: [
      textContent("Multiple content types test:"),
      IMAGE,
      embedded("test://mixed-content-resource", "application/json", '{"test":"data","value":123}'),
    ],
  })),
  tool("test_error_handling", "Always fails", () => {
    throw new ToolError("This tool intentionally returns an error for testing");
  }),
  tool("test_tool_with_logging", "Logs three lines", logThreeLines),
  tool("test_logging_tool", "Logs three lines, if the request names a level", logThreeLines),
  tool("test_tool_with_progress", "Reports progress three times", async (_, call) => {
    await call.progress(0, 100);
    for (const progress of [50, 100]) {
      await call.sleep(PAUSE_MS);
      await call.progress(progress, 100);
    }
    // Some clients drop progress that arrives in the same read as the result.
    await call.sleep(PAUSE_MS);
    return "Reported progress.";
  }),
  tool("json_schema_2020_12_tool", "Has a JSON Schema 2020-12 input", (args) => JSON.stringify(args), CONTACT_SCHEMA),
  tool("test_custom_header", "Has its argument mirrored in a header", ({ value }) => value, {
    properties: { value: { ...STRING, "x-mcp-header": "Value" } },
    required: ["value"],
  }),
  // Each trigger makes a real change: a gateway may announce only lists that differ from the last.
  tool("test_trigger_tool_change", "Changes the list of tools", (_, { server }) => {
    server.tools.set("test_changing_tool", tool("test_changing_tool", `Edition ${randomUUID()}`, () => "ok"));
    server.announceListChanged("tools");
    return "Changed the tools.";
  }),
  tool("test_trigger_prompt_change", "Changes the list of prompts", (_, { server }) => {
    server.prompts.set("test_changing_prompt", prompt("test_changing_prompt", `Edition ${randomUUID()}`, [], () => []));
    server.announceListChanged("prompts");
    return "Changed the prompts.";
  }),
];
