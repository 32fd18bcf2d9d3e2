// How the probe's tools are defined: each takes a `tag`, by which a test finds its call in the ledger.

import { tool } from "../kit/tools.mjs";

/** @import { Json } from "../kit/protocol.mjs" */
/** @import { Tool } from "../kit/types.mjs" */

export const STRING = { type: "string" };
export const INTEGER = { type: "integer" };

/**
 * @param {string} name
 * @param {string} description
 * @param {{ required?: Json, optional?: Json }} parameters Schemas by parameter name.
 * @param {Tool["run"]} run
 */
export const probeTool = (name, description, { required, optional }, run) =>
  tool(name, description, run, {
    properties: { ...required, ...optional, tag: STRING },
    ...(required && { required: Object.keys(required) }),
  });

/** Marks a tool as one that a gateway may run again. @param {Tool} plain @returns {Tool} */
export const safe = (plain, name = plain.definition.name) => ({
  ...plain,
  definition: { ...plain.definition, name, annotations: { readOnlyHint: true } },
});

/** @param {Tool} plain */
export const withSafeTwin = (plain) => [plain, safe(plain, `${plain.definition.name}_safe`)];

/** @param {string} name */
export const namedTool = (name) => probeTool(name, "Returns its own name", {}, () => name);
