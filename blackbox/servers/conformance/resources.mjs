// The resources that the conformance suite reads and subscribes to.

import { IMAGE } from "../kit/media.mjs";

/** @type {import("../kit/types.mjs").Resource[]} */
export const RESOURCES = [
  {
    definition: { uri: "test://static-text", name: "static-text", description: "Fixed text", mimeType: "text/plain" },
    body: { text: "This is the content of the static text resource." },
  },
  {
    definition: { uri: "test://static-binary", name: "static-binary", description: "One pixel", mimeType: IMAGE.mimeType },
    body: { blob: IMAGE.data },
  },
  {
    definition: { uri: "test://watched-resource", name: "watched", description: "To subscribe to", mimeType: "text/plain" },
    body: { text: "watched" },
  },
];

/** @type {import("../kit/types.mjs").Template[]} */
export const TEMPLATES = [
  {
    definition: { uriTemplate: "test://template/{id}/data", name: "data", description: "Data by id", mimeType: "application/json" },
    pattern: /^test:\/\/template\/([^/]+)\/data$/,
    text: (id) => JSON.stringify({ id, templateTest: true, data: `Data for ID: ${id}` }),
  },
];
