// Runs one tool as a task of 2025-11-25 with the official SDK, and prints what it saw as JSON.
// Arguments: the endpoint, a key, the call's parameters, and `cancel` to cancel the task once it exists.

import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { ElicitRequestSchema } from "@modelcontextprotocol/sdk/types.js";

const [url, key, params, mode] = process.argv.slice(2);
const client = new Client({ name: "tasks", version: "1.0.0" }, { capabilities: { elicitation: {} } });
/** @type {unknown[]} */
const questions = [];
client.setRequestHandler(ElicitRequestSchema, (request) => {
  questions.push(request.params);
  return { action: "accept", content: { answer: "yes" } };
});
const requestInit = { headers: { Authorization: `Bearer ${key}` } };
await client.connect(new StreamableHTTPClientTransport(new URL(url), { requestInit }));
// The SDK asks for a task where the tool's definition offers one.
await client.listTools();

const steps = [];
for await (const step of client.experimental.tasks.callToolStream(JSON.parse(params))) {
  steps.push(step.type === "error" ? { type: "error", error: step.error.message } : step);
  if (step.type === "taskCreated" && mode === "cancel") await client.experimental.tasks.cancelTask(step.task.taskId);
}
console.log(`seen ${JSON.stringify({ steps, questions })}`);
await client.close();
