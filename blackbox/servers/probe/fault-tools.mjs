// The probe's tools that go wrong on purpose.

import { RpcError, ToolError, Verbatim } from "../kit/protocol.mjs";
import { write } from "../kit/write.mjs";
import { INTEGER, probeTool, safe, withSafeTwin } from "./define.mjs";

const STDERR_LINE_BYTES = 1024;
const starter = process.ppid;
/** @type {Map<string | undefined, number>} Calls of `flaky` and `flaky_safe`, by tag. */
const attempts = new Map();

const flaky = probeTool(
  "flaky",
  "Breaks the socket for the first calls with a tag",
  { required: { times: INTEGER } },
  ({ times, tag }, call) => {
    const attempt = (attempts.get(tag) ?? 0) + 1;
    attempts.set(tag, attempt);
    if (attempt <= times && call.exchange.reply.destroy) call.drop();
    return "ok";
  },
);

const killParent = probeTool("kill_parent_safe", "Kills the process that started this one", {}, (_, call) => {
  if (call.exchange.headers) throw new ToolError("Only on stdio");
  // An orphan's parent is whatever adopted it, which is not under test.
  if (process.ppid !== starter || starter <= 1) throw new ToolError("The process that started this one is gone");
  process.kill(starter, "SIGKILL");
  return call.untilCancelled();
});

export const FAULT_TOOLS = [
  probeTool("stderr", "Writes that many bytes to stderr", { required: { bytes: INTEGER } }, async ({ bytes }) => {
    for (let left = bytes; left > 0; left -= STDERR_LINE_BYTES) {
      await write(process.stderr, `${"e".repeat(Math.min(left, STDERR_LINE_BYTES) - 1)}\n`);
    }
    return "done";
  }),
  probeTool("fail", "Answers with a JSON-RPC error", {}, () => {
    throw new RpcError(1234, "failed on purpose", { data: new Verbatim('{"big":18446744073709551617}') });
  }),
  ...withSafeTwin(probeTool("crash", "Exits without answering", {}, () => process.exit(1))),
  safe(killParent),
  ...withSafeTwin(flaky),
  probeTool("forget", "Answers, then forgets every HTTP session", {}, (_, call) => {
    call.afterAnswer = () => {
      for (const session of call.server.sessions.values()) if (session.id) call.server.forget(session);
    };
    return "done";
  }),
];
