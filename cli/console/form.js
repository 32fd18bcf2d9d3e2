// A form made from a JSON Schema. Values are read as JSON text, so that numbers stay as they were typed.

import { h } from "./dom.js";

/**
 * @typedef {Record<string, any>} Schema It comes from a server, so any keyword may have any type.
 * @typedef {HTMLInputElement | HTMLTextAreaElement | HTMLSelectElement} Control
 *
 * @typedef {object} Field
 * @property {HTMLElement} element
 * @property {() => string | undefined} read JSON text, or nothing if it was left empty.
 * @property {(isNeeded: boolean) => void} check Marks what is wrong, for `reportValidity`.
 */

/** Objects deeper than this are typed as JSON, which also ends a schema that refers to itself. */
const MAX_DEPTH = 3;
const MAX_FIELDS = 500;
const MAX_REFERENCES = 8;
const NUMBER = /^-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?$/;

let lastId = 0;

/** @param {unknown} inputSchema */
export function schemaForm(inputSchema) {
  const root = asSchema(inputSchema);
  const fields = group(resolve(root, root), { root, room: MAX_FIELDS }, 0);
  return { element: fields.element, check: () => fields.check(true), read: () => fields.read() ?? "{}" };
}

/**
 * @param {string} text
 * @returns {string} Why it is not JSON, or nothing.
 */
export function jsonFault(text) {
  try {
    JSON.parse(text);
    return "";
  } catch (cause) {
    return `This is not JSON: ${/** @type {Error} */ (cause).message}`;
  }
}

/**
 * @param {unknown} value
 * @returns {Schema}
 */
function asSchema(value) {
  return value && typeof value === "object" ? value : {};
}

/**
 * Follows local references, and unwraps a choice between one schema and null.
 * @param {unknown} value
 * @param {Schema} root
 */
function resolve(value, root) {
  let schema = asSchema(value);
  for (let hop = 0; hop < MAX_REFERENCES; hop++) {
    const { $ref, anyOf, oneOf, allOf, ...rest } = schema;
    const choices = [anyOf ?? oneOf ?? allOf ?? []].flat().filter((it) => it?.type !== "null");
    if (typeof $ref === "string" && $ref.startsWith("#")) {
      const steps = $ref.split("/").slice(1).map((step) => step.replaceAll("~1", "/").replaceAll("~0", "~"));
      schema = { ...steps.reduce((it, step) => asSchema(it[step]), root), ...rest };
    } else if (choices.length === 1) {
      schema = { ...asSchema(choices[0]), ...rest };
    } else {
      break;
    }
  }
  return schema;
}

/** @param {Schema} schema */
function typeOf(schema) {
  const types = [schema.type].flat().filter((it) => typeof it === "string" && it !== "null");
  return types.length === 1 ? String(types[0]) : "JSON";
}

/**
 * @param {Schema} schema
 * @param {{ root: Schema, room: number }} form `room` is how many more fields nested objects may add.
 * @param {number} depth
 * @returns {Field}
 */
function group(schema, form, depth) {
  const properties = Object.entries(asSchema(schema.properties));
  form.room -= properties.length;
  const members = properties.map(([name, value]) => {
    const inner = resolve(value, form.root);
    const isRequired = Array.isArray(schema.required) && schema.required.includes(name);
    const size = Object.keys(asSchema(inner.properties)).length;
    if (!size || size > form.room || depth >= MAX_DEPTH) return { name, isRequired, ...single(name, inner, isRequired) };
    const nested = group(inner, form, depth + 1);
    const legend = h("legend", {}, name, isRequired && h("span", { class: "hint" }, " required"));
    return { name, isRequired, ...nested, element: h("fieldset", {}, legend, description(inner), nested.element) };
  });
  const read = () => {
    const pairs = members.map((it) => ({ name: it.name, json: it.read() })).filter((it) => it.json);
    return pairs.length ? `{${pairs.map((it) => `${JSON.stringify(it.name)}:${it.json}`).join(",")}}` : undefined;
  };
  // An optional object needs its required members only once any of it is filled in.
  const check = (/** @type {boolean} */ isNeeded) => {
    const isSent = isNeeded || Boolean(read());
    members.forEach((it) => it.check(isSent && it.isRequired));
  };
  const elements = members.length ? members.map((it) => it.element) : h("p", { class: "hint" }, "No named arguments.");
  return { element: h("div", { class: "fields" }, elements), read, check };
}

/**
 * @param {string} name
 * @param {Schema} schema
 * @param {boolean} isRequired
 * @returns {Field}
 */
function single(name, schema, isRequired) {
  const id = `field-${++lastId}`;
  const { input, encode = (text) => text.trim(), fault = () => "" } = control(schema);
  input.id = id;
  input.setAttribute("aria-describedby", `${id}-kind ${id}-about`);
  input.ariaRequired = String(isRequired);
  const { minimum, maximum, format } = schema;
  const facts = [
    input instanceof HTMLSelectElement ? "choice" : typeOf(schema),
    typeof format === "string" && format,
    typeof minimum === "number" && `at least ${minimum}`,
    typeof maximum === "number" && `at most ${maximum}`,
    "default" in schema && `default ${JSON.stringify(schema.default)}`,
    isRequired && "required",
  ];
  const kind = h("span", { id: `${id}-kind`, class: "hint" }, facts.filter(Boolean).join(" · "));
  const head = h("div", {}, h("label", { for: id }, name), " ", kind);
  const read = () => encode(input.value) || undefined;
  const check = (/** @type {boolean} */ isNeeded) =>
    input.setCustomValidity(read() ? fault(input.value.trim()) : isNeeded ? "This is required." : "");
  return { element: h("div", { class: "field" }, head, input, description(schema, `${id}-about`)), read, check };
}

/**
 * @param {Schema} schema
 * @param {string} [id]
 */
function description(schema, id) {
  return typeof schema.description === "string" && h("p", { id, class: "hint" }, schema.description);
}

/**
 * Only the syntax is checked here. The gateway checks the rest of the schema.
 * @param {Schema} schema
 * @returns {{ input: Control, encode?: (text: string) => string, fault?: (text: string) => string }}
 */
function control(schema) {
  const type = typeOf(schema);
  const choices = "const" in schema ? [schema.const] : (schema.enum ?? (type === "boolean" && [true, false]));
  if (Array.isArray(choices)) {
    const options = choices.map((it) =>
      h("option", { value: JSON.stringify(it) }, typeof it === "string" ? it : JSON.stringify(it)),
    );
    return { input: h("select", {}, h("option", { value: "" }, "not set"), options) };
  }
  if (type === "string") {
    return { input: h("textarea", { rows: 1, spellcheck: "false" }), encode: (text) => text && JSON.stringify(text) };
  }
  if (type === "number" || type === "integer") {
    const fault = (/** @type {string} */ text) => (NUMBER.test(text) ? "" : "This is not a number.");
    return { input: h("input", { type: "text", autocomplete: "off" }), fault };
  }
  const placeholder = type === "array" ? "A JSON array" : type === "object" ? "A JSON object" : "Any JSON value";
  return { input: h("textarea", { class: "code", rows: 2, spellcheck: "false", placeholder }), fault: jsonFault };
}
