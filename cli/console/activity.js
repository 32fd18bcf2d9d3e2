// This gateway's latest calls, and its counts by tool.

import { get } from "./api.js";
import { badge, duration, h, moment, patch, section, subject, table } from "./dom.js";

/**
 * @typedef {{ server: string, tool: string }} Named
 * @typedef {Named & { time: string, principal: string | null, outcome: string, duration_ms: number }} Call
 * @typedef {Named & { calls: number, failures: number }} Usage
 */

/** @type {Record<string, string>} */
const TONES = { ok: "good", cancelled: "", approval_required: "warn", rate_limited: "warn" };

/** @type {{ recent: Call[], usage: Usage[] }} */
let latest = { recent: [], usage: [] };

const label = "Filter by tool, caller or outcome";
const filter = h("input", { type: "search", placeholder: label, "aria-label": label, oninput: draw });
const tables = h("div", { class: "pair uneven" });
const note = h("p", { class: "hint" }, "This gateway only, since it started. The audit trail covers the cluster.");
const element = h("div", { class: "stack" }, h("div", { class: "toolbar" }, filter, note), tables);

/** @type {import("./dom.js").Page} */
export const activity = { title: "Activity", element, refresh };

async function refresh() {
  latest = await get("activity");
  draw();
}

function draw() {
  const words = filter.value.toLowerCase().split(/\s+/);
  const matches = (/** @type {string} */ text) => words.every((word) => text.toLowerCase().includes(word));
  const calls = latest.recent.filter((it) => matches(`${subject(it)} ${it.principal ?? "anonymous"} ${it.outcome}`));
  const used = latest.usage.filter((it) => matches(subject(it)));
  patch(tables, section("Recent calls", recent(calls)), section("Usage", usage(used)));
}

/** @param {Call[]} rows */
function recent(rows) {
  return table(
    rows,
    (it) => `${subject(it)} ${it.duration_ms}`,
    [
      ["Time", (it) => moment(it.time)],
      ["Tool", subject, "text"],
      ["Caller", (it) => it.principal ?? "anonymous", "text"],
      ["Outcome", (it) => badge(it.outcome, TONES[it.outcome] ?? "bad")],
      ["Took", (it) => duration(it.duration_ms / 1000), "number"],
    ],
    latest.recent.length ? "No call matches." : "No calls yet. Try one on the Tools page.",
  );
}

/** @param {Usage[]} rows */
function usage(rows) {
  const max = rows[0]?.calls;
  return table(
    rows,
    subject,
    [
      ["Tool", (it) => [subject(it), h("progress", { max, value: it.calls, "aria-hidden": "true" })], "wide"],
      ["Calls", (it) => it.calls.toLocaleString(), "number"],
      ["Failed", (it) => h("span", { class: it.failures > 0 && "error" }, it.failures.toLocaleString()), "number"],
    ],
    latest.usage.length ? "No tool matches." : "Nothing has been counted yet.",
  );
}
