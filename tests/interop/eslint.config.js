import js from "@eslint/js";

export default [
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" } },
  // The type checker knows the browser's names.
  { files: ["**/dashboard/*.js"], rules: { "no-undef": "off" } },
];
