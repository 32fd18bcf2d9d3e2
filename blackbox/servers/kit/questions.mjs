// Questions for the client: requests of the server's own in the handshake era, `input_required`
// round trips in the stateless era.

import { createHmac } from "node:crypto";
import { CODE, RpcError, ToolError, isObject, textContent, userMessage } from "./protocol.mjs";

/** @import { Call } from "./call.mjs" */
/** @import { Json } from "./protocol.mjs" */
/** @import { Session } from "./session.mjs" */

/** @param {string} message @param {Json} properties @param {string[]} [required] */
export const elicitation = (message, properties, required) => ({
  method: "elicitation/create",
  params: { message, requestedSchema: { type: "object", properties, required } },
});

/** @param {string} prompt */
export const sampling = (prompt, maxTokens = 100) => ({
  method: "sampling/createMessage",
  params: { messages: [userMessage(textContent(prompt))], maxTokens },
});

export const roots = () => ({ method: "roots/list", params: {} });

/** Each question's method begins with the name of its capability. @param {Json} question @returns {string} */
export const capabilityFor = (question) => question.method.split("/")[0];

/** @param {Call} call @param {Record<string, Json>} questions */
const undeclared = (call, questions) =>
  Object.values(questions)
    .map(capabilityFor)
    .filter((name) => !call.capabilities[name]);

/** @param {Call} call @param {Session} session @param {Record<string, Json>} questions */
export async function askOverSession(call, session, questions) {
  const missing = undeclared(call, questions);
  if (missing.length > 0) throw new ToolError(`The client did not declare ${missing.join(", ")}`);
  /** @type {Json} */
  const answers = {};
  for (const [key, question] of Object.entries(questions)) {
    const id = session.nextQuestion++;
    /** @type {Promise<Json>} */
    const answered = new Promise((resolve) => session.questions.set(id, resolve));
    try {
      await call.exchange.reply.send(JSON.stringify({ jsonrpc: "2.0", id, ...question }));
      const response = await Promise.race([answered, call.untilCancelled()]);
      if (response.error) throw new ToolError(response.error.message);
      answers[key] = response.result;
    } finally {
      session.questions.delete(id);
    }
  }
  return answers;
}

/** Unwinds a stateless-era request that cannot go on without answers. */
export class InputRequired extends Error {
  /** @param {Json} inputRequests @param {string} [requestState] */
  constructor(inputRequests, requestState) {
    super("input required");
    this.result = { resultType: "input_required", inputRequests, requestState };
  }
}

// No secret: the seal only shows whether state was altered. It is fixed because a retry may reach
// another process of the same program.
const SEAL_KEY = "mcpq-blackbox";

/** The answers that one stateless-era request brings: earlier rounds in its state, the last beside it. */
export class Rounds {
  #call;
  #asked = 0;
  /** @type {Json[]} */
  #answered = [];
  /** @type {Json | undefined} */
  #fresh;

  /** @param {Call} call */
  constructor(call) {
    this.#call = call;
    const { requestState, inputResponses } = call.params;
    if (inputResponses !== undefined && !(isObject(inputResponses) && Object.values(inputResponses).every(isObject))) {
      throw new RpcError(CODE.invalidParams, "inputResponses must be an object of objects");
    }
    this.#fresh = inputResponses;
    if (requestState === undefined) return;
    const [payload] = String(requestState).split(".");
    if (requestState !== this.#seal(payload)) throw new RpcError(CODE.invalidParams, "requestState was altered");
    this.#answered = JSON.parse(Buffer.from(payload, "base64url").toString());
  }

  /** @param {string} payload */
  #seal(payload) {
    const seal = createHmac("sha256", SEAL_KEY).update(`${this.#call.params.name}.${payload}`);
    return `${payload}.${seal.digest("base64url")}`;
  }

  /** @param {Record<string, Json>} questions @param {boolean} withState */
  next(questions, withState) {
    const round = this.#asked++;
    if (round < this.#answered.length) return this.#answered[round];

    const fresh = this.#fresh;
    this.#fresh = undefined;
    if (fresh && withState && this.#call.params.requestState === undefined) {
      throw new RpcError(CODE.invalidParams, "requestState was not echoed");
    }
    const keys = Object.keys(questions);
    if (fresh && keys.every((key) => key in fresh)) {
      this.#answered.push(Object.fromEntries(keys.map((key) => [key, fresh[key]])));
      return this.#answered[round];
    }

    const missing = undeclared(this.#call, questions);
    if (missing.length > 0) {
      const data = { requiredCapabilities: Object.fromEntries(missing.map((name) => [name, {}])) };
      throw new RpcError(CODE.missingCapability, `The client did not declare ${missing.join(", ")}`, { data, status: 400 });
    }
    const payload = Buffer.from(JSON.stringify(this.#answered)).toString("base64url");
    throw new InputRequired(questions, withState ? this.#seal(payload) : undefined);
  }
}
