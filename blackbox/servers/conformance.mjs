// The server that the official conformance suite expects. The names and texts that it serves are the
// ones that the suite's scenarios ask for. It keeps nothing per caller, so callers can share a session.
// With `--tasks` it runs the tasks extension itself. Without, its slow tools are ordinary calls.

import { parseArgs } from "node:util";
import { PROMPTS } from "./conformance/prompts.mjs";
import { QUESTION_TOOLS } from "./conformance/question-tools.mjs";
import { RESOURCES, TEMPLATES } from "./conformance/resources.mjs";
import { taskTools } from "./conformance/task-tools.mjs";
import { EXTENSION, TASK_METHODS, asTask, inCall } from "./conformance/tasks.mjs";
import { TOOLS } from "./conformance/tools.mjs";
import { CAPABILITIES } from "./kit/methods.mjs";
import { SERVE_FLAGS, serve } from "./kit/serve.mjs";

const { values: flags } = parseArgs({ options: { ...SERVE_FLAGS, tasks: { type: "boolean" } } });
if (flags.tasks) Object.assign(CAPABILITIES, { extensions: { [EXTENSION]: {} } });

await serve(
  {
    name: "conformance",
    instructions: "Fixtures for the MCP conformance suite.",
    tools: [...TOOLS, ...QUESTION_TOOLS, ...taskTools(flags.tasks ? asTask : inCall)],
    methods: flags.tasks ? TASK_METHODS : {},
    prompts: PROMPTS,
    resources: RESOURCES,
    templates: TEMPLATES,
    complete: (_, value) => ["paris", "park", "party"].filter((word) => word.startsWith(value)),
  },
  flags,
);
