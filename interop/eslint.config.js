// Lint rules for all JavaScript in this folder.

import js from "@eslint/js";

export default [
  js.configs.recommended,
  {
    rules: {
      // tsc reports undefined names, and knows Node's globals.
      "no-undef": "off",
      eqeqeq: "error",
      "prefer-const": "error",
    },
  },
];
