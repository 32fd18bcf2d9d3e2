// The tools of the suite's `tasks-*` scenarios. Each hands its slow part to a `Runner`.

import { CODE, RpcError, ToolError } from "../kit/protocol.mjs";
import { elicitation } from "../kit/questions.mjs";
import { tool } from "../kit/tools.mjs";
import { EXTENSION, takesTasks } from "./tasks.mjs";

/** @import { Runner } from "./tasks.mjs" */

const STRING = { type: "string" };
const NAME = elicitation("What is your name?", { name: STRING });
const CONFIRM = elicitation("Go ahead?", { confirm: { type: "boolean" } });

/** @param {Runner} run */
export const taskTools = (run) => [
  tool("greet", "Greets at once", ({ name }) => `Hello, ${name}!`, { properties: { name: STRING } }),
  tool(
    "slow_compute",
    "Takes that many seconds",
    ({ seconds = 0, label = "work" }, call) =>
      run(call, async (job) => {
        await job.progress(1, 2, `Computing ${label}`);
        await job.sleep(seconds * 1000);
        return `Computed ${label}`;
      }),
    { properties: { seconds: { type: "number" }, label: STRING } },
  ),
  tool("failing_job", "Ends in a tool error, and only for a client that takes tasks", (_, call) => {
    if (!takesTasks(call)) {
      const data = { requiredCapabilities: { extensions: { [EXTENSION]: {} } } };
      throw new RpcError(CODE.missingCapability, "This tool runs only as a task", { data, status: 400 });
    }
    return run(call, () => Promise.reject(new ToolError("The job failed")));
  }),
  tool("protocol_error_job", "Ends in a JSON-RPC error", (_, call) =>
    run(call, () => Promise.reject(new RpcError(-32603, "The job broke"))),
  ),
  tool(
    "confirm_delete",
    "Asks once while it runs",
    ({ filename }, call) =>
      run(call, async (job) => {
        const { confirm } = await job.ask({ confirm: CONFIRM });
        return `${confirm.content?.confirm ? "Deleted" : "Kept"} ${filename}`;
      }),
    { properties: { filename: STRING } },
  ),
  tool("multi_input", "Asks two questions at once while it runs", (_, call) =>
    run(call, async (job) => JSON.stringify(await job.ask({ name: NAME, confirm: CONFIRM }))),
  ),
  tool("test_tool_with_task", "Asks first, and then starts its work", async (_, call) => {
    const { user_name: answer } = await call.ask({ user_name: NAME });
    return run(call, async () => `Hello, ${answer.content?.name}!`);
  }),
];
