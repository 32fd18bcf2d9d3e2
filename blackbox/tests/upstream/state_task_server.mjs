// A stdio server on @modelcontextprotocol/sdk whose tools run only as tasks of 2025-11-25, and report progress.
// Each of `steps` is a file that holds up one report until it exists, and `gate` holds up the result.

import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

import { InMemoryTaskMessageQueue, InMemoryTaskStore } from "@modelcontextprotocol/sdk/experimental/tasks/index.js";
import { Server } from "@modelcontextprotocol/sdk/server/index.js";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import * as types from "@modelcontextprotocol/sdk/types.js";

/** @import { RequestTaskStore } from "@modelcontextprotocol/sdk/shared/protocol.js" */

const server = new Server(
  { name: "reports", version: "1.0.0" },
  {
    capabilities: { tools: {}, tasks: { cancel: {}, requests: { tools: { call: {} } } } },
    taskStore: new InMemoryTaskStore(),
    taskMessageQueue: new InMemoryTaskMessageQueue(),
  },
);

/** @param {string | null} gate */
async function passThrough(gate) {
  while (gate && !existsSync(gate)) await sleep(20);
}

server.setRequestHandler(types.ListToolsRequestSchema, () => ({
  tools: ["report", "report_by_queue"].map((name) => ({
    name,
    inputSchema: { type: "object" },
    execution: { taskSupport: "required" },
  })),
}));
server.setRequestHandler(types.CallToolRequestSchema, async ({ params }, extra) => {
  const store = /** @type {RequestTaskStore} */ (extra.taskStore);
  const task = await store.createTask({ pollInterval: 20 });
  const { steps, gate } = /** @type {{ steps: (string | null)[], gate: string }} */ (params.arguments);
  const progressToken = params._meta?.progressToken;
  // The SDK keeps a message with `relatedTask` until it is asked for `tasks/result`.
  const options = params.name === "report_by_queue" ? { relatedTask: { taskId: task.taskId } } : {};

  async function work() {
    for (const [index, step] of steps.entries()) {
      await passThrough(step);
      const report = { progressToken, progress: index + 1 };
      await server.notification({ method: "notifications/progress", params: report }, options);
    }
    await passThrough(gate);
    await store.storeTaskResult(task.taskId, "completed", { content: [{ type: "text", text: "report" }] });
  }
  setImmediate(() => work().catch(console.error));
  return { task };
});

await server.connect(new StdioServerTransport());
