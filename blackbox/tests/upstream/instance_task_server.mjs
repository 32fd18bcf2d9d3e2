// A stdio server on @modelcontextprotocol/sdk whose tools run only as tasks of 2025-11-25.
// Its task ids begin with `own-task-`.

import { randomUUID } from "node:crypto";

import { InMemoryTaskMessageQueue, InMemoryTaskStore } from "@modelcontextprotocol/sdk/experimental/tasks/index.js";
import { Server } from "@modelcontextprotocol/sdk/server/index.js";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import * as types from "@modelcontextprotocol/sdk/types.js";

/** @import { RequestTaskStore } from "@modelcontextprotocol/sdk/shared/protocol.js" */

const taskStore = new InMemoryTaskStore();
Object.assign(taskStore, { generateTaskId: () => `own-task-${randomUUID()}` });
const capabilities = { tools: {}, logging: {}, tasks: { cancel: {}, requests: { tools: { call: {} } } } };
const server = new Server(
  { name: "tasks", version: "1.0.0" },
  { capabilities, taskStore, taskMessageQueue: new InMemoryTaskMessageQueue() },
);

/** @param {string} text */
const say = (text) => ({ content: [{ type: "text", text }] });

/** @type {Record<string, (taskId: string, store: RequestTaskStore) => Promise<void>>} */
const TOOLS = {
  succeed: (taskId, store) => store.storeTaskResult(taskId, "completed", { ...say("done"), _meta: { kept: true } }),
  refuse: (taskId, store) => store.storeTaskResult(taskId, "failed", { ...say("refused"), isError: true }),
  async ask(taskId, store) {
    await store.updateTaskStatus(taskId, "input_required");
    const { content } = await server.elicitInput(
      { message: "name", requestedSchema: { type: "object", properties: { answer: { type: "string" } } } },
      { relatedTask: { taskId } },
    );
    await store.storeTaskResult(taskId, "completed", say(String(content?.answer)));
  },
  async log(taskId, store) {
    await store.updateTaskStatus(taskId, "working", "halfway");
    const params = { level: "error", data: "a line" };
    await server.notification({ method: "notifications/message", params }, { relatedTask: { taskId } });
    await store.storeTaskResult(taskId, "completed", say("logged"));
  },
  // The SDK answers `tasks/result` for these two with an error that names the task.
  give_up: (taskId, store) => store.updateTaskStatus(taskId, "failed", "out of paper"),
  forget: async () => taskStore.cleanup(),
};

server.setRequestHandler(types.ListToolsRequestSchema, () => ({
  tools: Object.keys(TOOLS).map((name) => ({
    name,
    inputSchema: { type: "object" },
    execution: { taskSupport: "required" },
  })),
}));
server.setRequestHandler(types.CallToolRequestSchema, async ({ params }, extra) => {
  const store = /** @type {RequestTaskStore} */ (extra.taskStore);
  const task = await store.createTask({ pollInterval: 20 });
  setImmediate(() => TOOLS[params.name](task.taskId, store).catch(console.error));
  return { task };
});

// The timers of the SDK would keep the process alive.
process.stdin.on("end", () => process.exit());
await server.connect(new StdioServerTransport());
