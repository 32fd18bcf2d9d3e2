// The server's side of the tasks extension, kept in memory.

import { randomUUID } from "node:crypto";
import { setTimeout as delay } from "node:timers/promises";
import { CODE, RpcError, ToolError, asRpcError, textContent } from "../kit/protocol.mjs";

/** @import { Call } from "../kit/call.mjs" */
/** @import { Json } from "../kit/protocol.mjs" */

/** @typedef {(job: Pick<Call, "ask" | "progress" | "sleep">) => Promise<string>} Work */
/** @typedef {(call: Call, work: Work) => Json | Promise<string>} Runner */

export const EXTENSION = "io.modelcontextprotocol/tasks";

/** @param {Call} call */
export const takesTasks = (call) => call.era === "stateless" && call.capabilities.extensions?.[EXTENSION] !== undefined;

/** @type {Map<string, Task>} */
const tasks = new Map();

class Task {
  #controller = new AbortController();
  /** @type {Map<string, { question: Json, resolve: (answer: Json) => void }>} */
  #open = new Map();
  /** @type {Json | undefined} */
  #end;
  /** @type {string | undefined} */
  #message;
  #created = new Date().toISOString();
  id = `own-${randomUUID()}`;

  /** @param {Work} work */
  async run(work) {
    /** @param {string} text @param {boolean} isError */
    const completed = (text, isError) => ({
      status: "completed",
      result: { resultType: "complete", content: [textContent(text)], isError },
    });
    const end = await work(this).then(
      (text) => completed(text, false),
      (thrown) => {
        if (thrown instanceof ToolError) return completed(thrown.message, true);
        const { code, message } = asRpcError(thrown);
        return { status: "failed", error: { code, message } };
      },
    );
    this.#end ??= end;
  }

  /** @param {number} ms */
  sleep(ms) {
    return delay(ms, undefined, { signal: this.#controller.signal });
  }

  /** @param {number} _done @param {number} [_total] @param {string} [message] */
  async progress(_done, _total, message) {
    this.#message = message;
  }

  /** @param {Record<string, Json>} questions */
  async ask(questions) {
    const answers = Object.entries(questions).map(async ([key, question]) => [
      key,
      await new Promise((resolve) => this.#open.set(key, { question, resolve })),
    ]);
    return Object.fromEntries(await Promise.all(answers));
  }

  /** @param {Json} answers */
  update(answers) {
    for (const [key, answer] of Object.entries(answers)) {
      this.#open.get(key)?.resolve(answer);
      this.#open.delete(key);
    }
  }

  cancel() {
    this.#end ??= { status: "cancelled" };
    this.#controller.abort();
  }

  summary() {
    const times = { createdAt: this.#created, lastUpdatedAt: this.#created, ttlMs: null, pollIntervalMs: 50 };
    return { taskId: this.id, status: "working", statusMessage: this.#message, ...times };
  }

  detailed() {
    const inputRequests = Object.fromEntries([...this.#open].map(([key, { question }]) => [key, question]));
    const waiting = this.#open.size > 0 ? { status: "input_required", inputRequests } : {};
    return { ...this.summary(), ...(this.#end ?? waiting) };
  }
}

/** Does the work within its call, as a server without tasks does. @type {Runner} */
export const inCall = (call, work) => work(call);

/** Answers with a task where the client takes one. @type {Runner} */
export function asTask(call, work) {
  if (!takesTasks(call)) return inCall(call, work);
  const task = new Task();
  tasks.set(task.id, task);
  void task.run(work);
  return { resultType: "task", ...task.summary() };
}

/** @param {Call} call */
function find({ params }) {
  const task = tasks.get(params.taskId);
  if (!task) throw new RpcError(CODE.invalidParams, "Unknown task");
  return task;
}

/** @type {Record<string, (call: Call) => Json>} */
export const TASK_METHODS = {
  "tasks/get": (call) => find(call).detailed(),
  "tasks/update"(call) {
    find(call).update(call.params.inputResponses ?? {});
    return {};
  },
  "tasks/cancel"(call) {
    find(call).cancel();
    console.error(`cancelled ${call.params.taskId}`);
    return {};
  },
};
