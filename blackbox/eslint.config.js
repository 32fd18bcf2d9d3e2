// Lint rules for all JavaScript in this folder, and for the console's.

import js from "@eslint/js";

export default [
  { ignores: [".venv/"] },
  js.configs.recommended,
  {
    rules: {
      // tsc reports undefined names, and knows the globals of Node and of browsers.
      "no-undef": "off",
      eqeqeq: "error",
      "prefer-const": "error",
    },
  },
  {
    // ESLint sees only what is under its working folder, so the console is linted from the repository's root.
    files: ["cli/console/*.js"],
    rules: {
      // Text from servers and callers must never be parsed as markup.
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML", "setHTMLUnsafe", "srcdoc"].map((property) => ({ property })),
        { object: "document", property: "write" },
      ],
      "no-eval": "error",
    },
  },
];
