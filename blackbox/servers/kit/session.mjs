// What is remembered about one client: a handshake-era session, or the two pipes of stdio.

/** @import { Json } from "./protocol.mjs" */

export class Session {
  /** @type {string | undefined} Set by `initialize`. */
  revision;
  /** @type {Json} */
  capabilities = {};
  logLevel = "debug";
  /** @type {Set<string>} */
  subscriptions = new Set();
  /** @type {Map<unknown, () => void>} How to cancel each running request, by its id. */
  running = new Map();
  /** @type {Map<unknown, (response: Json) => void>} Questions that await an answer, by their id. */
  questions = new Map();
  nextQuestion = 0;
  /** @type {{ send(json: string): unknown, end(): void } | undefined} Carries what belongs to no request. */
  stream;

  /** @param {string | null} id Null on stdio. */
  constructor(id) {
    this.id = id;
  }

  cancelAll() {
    for (const cancel of [...this.running.values()]) cancel();
  }
}
