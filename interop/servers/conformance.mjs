// The server that the official conformance suite expects. The names and texts that it serves are the
// ones that the suite's scenarios ask for. It keeps nothing per caller, so callers can share a session.

import { parseArgs } from "node:util";
import { PROMPTS } from "./conformance/prompts.mjs";
import { QUESTION_TOOLS } from "./conformance/question-tools.mjs";
import { RESOURCES, TEMPLATES } from "./conformance/resources.mjs";
import { TOOLS } from "./conformance/tools.mjs";
import { SERVE_FLAGS, serve } from "./kit/serve.mjs";

await serve(
  {
    name: "conformance",
    instructions: "Fixtures for the MCP conformance suite.",
    tools: [...TOOLS, ...QUESTION_TOOLS],
    prompts: PROMPTS,
    resources: RESOURCES,
    templates: TEMPLATES,
    complete: (_, value) => ["paris", "park", "party"].filter((word) => word.startsWith(value)),
  },
  parseArgs({ options: SERVE_FLAGS }).values,
);
