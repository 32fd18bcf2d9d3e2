// One running request as a tool sees it, the same in both eras: progress, logs, questions, cancellation.

import { setTimeout as delay } from "node:timers/promises";
import { LOG_LEVELS, META, encodeNotification } from "./protocol.mjs";
import { Rounds, askOverSession } from "./questions.mjs";

/** @import { Era, Json } from "./protocol.mjs" */
/** @import { Server } from "./server.mjs" */
/** @import { Exchange } from "./types.mjs" */

export class Call {
  #controller = new AbortController();
  /** @type {Rounds | undefined} */
  #rounds;
  signal = this.#controller.signal;
  /** Set once the socket was broken on purpose, which is not the client's cancellation. */
  dropped = false;
  /** @type {(() => void) | undefined} Runs as soon as the answer is written. */
  afterAnswer;

  /** @param {Server} server @param {Exchange} exchange @param {Era} era */
  constructor(server, exchange, era) {
    this.server = server;
    this.exchange = exchange;
    this.era = era;
    /** @type {Json} */
    this.params = exchange.message.params ?? {};
    /** @type {Json} */
    this.meta = this.params._meta ?? {};
    this.session = era === "handshake" ? exchange.session : undefined;
    /** @type {Json} */
    this.capabilities = this.session?.capabilities ?? this.meta[META.capabilities] ?? {};
  }

  cancel() {
    this.#controller.abort();
  }

  /** Breaks the socket without an answer. */
  drop() {
    this.dropped = true;
    this.exchange.reply.destroy?.();
    this.cancel();
  }

  /** Rejects on cancellation. @param {number} ms */
  sleep(ms) {
    return delay(ms, undefined, { signal: this.signal });
  }

  /** Rejects on cancellation, and never settles otherwise. @returns {Promise<never>} */
  untilCancelled() {
    return new Promise((_, reject) => {
      this.signal.throwIfAborted();
      this.signal.addEventListener("abort", () => reject(this.signal.reason));
    });
  }

  /** @param {string} method @param {Json} params */
  async notify(method, params) {
    this.signal.throwIfAborted();
    await this.exchange.reply.send(encodeNotification(method, params));
  }

  /** @param {number} progress @param {number} [total] @param {string} [message] */
  async progress(progress, total, message) {
    const { progressToken } = this.meta;
    if (progressToken === undefined) return;
    await this.notify("notifications/progress", { progressToken, progress, total, message });
  }

  /** @param {string} level @param {unknown} data */
  async log(level, data) {
    const threshold = this.session?.logLevel ?? this.meta[META.logLevel];
    if (threshold === undefined || LOG_LEVELS.indexOf(level) < LOG_LEVELS.indexOf(threshold)) return;
    await this.notify("notifications/message", { level, data });
  }

  /**
   * Puts questions to the client and gives its answers under the same keys. In the stateless era the
   * tool runs again from its start on each retry, and earlier answers are replayed.
   * @param {Record<string, Json>} questions
   * @param {{ withState?: boolean }} [options] A tool that asks only once can do without `requestState`.
   * @returns {Promise<Json>}
   */
  async ask(questions, { withState = true } = {}) {
    if (this.session) return askOverSession(this, this.session, questions);
    this.#rounds ??= new Rounds(this);
    return this.#rounds.next(questions, withState);
  }
}
