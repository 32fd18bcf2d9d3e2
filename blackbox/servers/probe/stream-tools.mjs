// The probe's tools that take time or send messages: progress, logs, questions and announcements.

import { existsSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { elicitation, roots, sampling } from "../kit/questions.mjs";
import { INTEGER, STRING, namedTool, probeTool, withSafeTwin } from "./define.mjs";

/** @type {Record<string, (text: string) => import("../kit/protocol.mjs").Json>} */
const QUESTIONS = { elicitation: (text) => elicitation(text, { answer: STRING }), sampling, roots };

const sleep = probeTool(
  "sleep",
  "Waits ms, reporting progress in steps",
  { required: { ms: INTEGER }, optional: { steps: INTEGER } },
  async ({ ms, steps = 0, tag }, call) => {
    const start = performance.now();
    if (steps <= 0) await call.sleep(ms);
    for (let step = 1; step <= steps; step++) {
      await call.sleep(Math.max(0, start + (ms * step) / steps - performance.now()));
      await call.progress(step, steps, tag);
    }
    return tag ?? "done";
  },
);

const gate = probeTool("gate", "Waits until file exists", { required: { file: STRING } }, async ({ file, tag }, call) => {
  await call.progress(1, 3, tag);
  while (!existsSync(file)) await call.sleep(10);
  await call.progress(2, 3, tag);
  await call.progress(3, 3, tag);
  return tag ?? "done";
});

export const STREAM_TOOLS = [
  ...withSafeTwin(sleep),
  ...withSafeTwin(gate),
  probeTool(
    "flood",
    "Sends count progress messages of that many bytes",
    { required: { count: INTEGER, bytes: INTEGER } },
    async ({ count, bytes }, call) => {
      const message = "x".repeat(bytes);
      for (let sent = 1; sent <= count; sent++) {
        await call.progress(sent, count, message);
        // With a quick reader, nothing else would let a cancellation in.
        if (sent % 64 === 0) await nextTurn(undefined, { signal: call.signal });
      }
      return "done";
    },
  ),
  probeTool("log", "Logs its tag at four levels", {}, async ({ tag }, call) => {
    for (const level of ["debug", "info", "warning", "error"]) await call.log(level, tag ?? null);
    return "done";
  }),
  probeTool(
    "ask",
    "Asks the client, rounds times, and returns the answers",
    { required: { kind: { ...STRING, enum: Object.keys(QUESTIONS) } }, optional: { rounds: INTEGER } },
    async ({ kind, rounds = 1, tag = "" }, call) => {
      const answers = [];
      for (let round = 1; round <= rounds; round++) {
        const key = `q${round}`;
        answers.push((await call.ask({ [key]: QUESTIONS[kind](tag) }))[key]);
      }
      return JSON.stringify(answers);
    },
  ),
  probeTool("add_tool", "Adds a tool and announces it", { required: { name: STRING } }, ({ name }, { server }) => {
    server.tools.set(name, namedTool(name));
    server.announceListChanged("tools");
    return "done";
  }),
  probeTool("touch", "Announces that a resource changed", { required: { uri: STRING } }, ({ uri }, { server }) => {
    server.announceUpdated(uri);
    return "done";
  }),
];
