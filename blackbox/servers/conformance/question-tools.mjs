// The conformance suite's tools that ask the client something.

import { capabilityFor, elicitation, roots, sampling } from "../kit/questions.mjs";
import { tool } from "../kit/tools.mjs";

/** @import { Json } from "../kit/protocol.mjs" */

const STRING = { type: "string" };
const NAME = elicitation("What is your name?", { name: STRING }, ["name"]);
const CONFIRM = elicitation("Please confirm", { ok: { type: "boolean" } }, ["ok"]);
const ONE_OF_EACH = { user_name: NAME, greeting: sampling("Generate a greeting", 50), client_roots: roots() };

const WITH_DEFAULTS = {
  name: { ...STRING, default: "John Doe" },
  age: { type: "integer", default: 30 },
  score: { type: "number", default: 95.5 },
  status: { ...STRING, enum: ["active", "inactive", "pending"], default: "active" },
  verified: { type: "boolean", default: true },
};

const UNTITLED = { ...STRING, enum: ["option1", "option2", "option3"] };
/** @param {string} noun */
const titled = (noun) => ["First", "Second", "Third"].map((nth, i) => ({ const: `value${i + 1}`, title: `${nth} ${noun}` }));
const WITH_ENUMS = {
  untitledSingle: UNTITLED,
  titledSingle: { ...STRING, oneOf: titled("Option") },
  legacyEnum: { ...STRING, enum: ["opt1", "opt2", "opt3"], enumNames: ["Option One", "Option Two", "Option Three"] },
  untitledMulti: { type: "array", items: UNTITLED },
  titledMulti: { type: "array", items: { anyOf: titled("Choice") } },
};

/** @param {Json} answer */
const outcome = ({ action, content = {} }) => `action=${action}, content=${JSON.stringify(content)}`;
/** @param {Json} answer @returns {string} */
const sampledText = ({ content }) => [content].flat().map((part) => part?.text ?? "").join("");
/** @param {Json} answer */
const completed = (answer) => `Elicitation completed: ${outcome(answer)}`;
/** @param {Json} answer */
const greet = (answer) => `Hello, ${answer.content?.name}!`;

/**
 * A tool that asks one fixed question and words the answer.
 * @param {string} name
 * @param {string} key
 * @param {Json} question
 * @param {(answer: Json) => string} word
 */
const asking = (name, key, question, word, withState = false) =>
  tool(name, `Asks once, by ${question.method}`, async (_, call) => {
    const answers = await call.ask({ [key]: question }, { withState });
    return word(answers[key]);
  });

export const QUESTION_TOOLS = [
  tool(
    "test_sampling",
    "Has the client's model answer a prompt",
    async ({ prompt }, call) => `LLM response: ${sampledText((await call.ask({ reply: sampling(prompt) })).reply)}`,
    { properties: { prompt: STRING }, required: ["prompt"] },
  ),
  tool(
    "test_elicitation",
    "Asks the user for a name and an address",
    async ({ message }, call) => {
      const fields = {
        username: { ...STRING, description: "User's response" },
        email: { ...STRING, description: "User's email address" },
      };
      const { reply } = await call.ask({ reply: elicitation(message, fields, ["username", "email"]) });
      return `User response: ${outcome(reply)}`;
    },
    { properties: { message: STRING }, required: ["message"] },
  ),
  asking("test_elicitation_sep1034_defaults", "form", elicitation("Check these values", WITH_DEFAULTS), completed),
  asking("test_elicitation_sep1330_enums", "form", elicitation("Choose", WITH_ENUMS), completed),
  asking("test_missing_capability", "reply", sampling("Say anything"), sampledText),
  asking("test_streaming_elicitation", "user_name", NAME, greet),
  asking("test_input_required_result_elicitation", "user_name", NAME, greet),
  asking("test_input_required_result_sampling", "capital_question", sampling("What is the capital of France?"), sampledText),
  asking("test_input_required_result_list_roots", "client_roots", roots(), (answer) => JSON.stringify(answer.roots ?? [])),
  asking("test_input_required_result_request_state", "confirm", CONFIRM, () => "state-ok", true),
  asking("test_input_required_result_tampered_state", "confirm", CONFIRM, () => "state-ok", true),
  tool("test_input_required_result_multiple_inputs", "Asks three questions at once", async (_, call) =>
    JSON.stringify(await call.ask(ONE_OF_EACH)),
  ),
  tool("test_input_required_result_multi_round", "Asks two questions in turn", async (_, call) => {
    const { step1 } = await call.ask({ step1: elicitation("Step 1: What is your name?", { name: STRING }, ["name"]) });
    const { step2 } = await call.ask({
      step2: elicitation("Step 2: What is your favorite color?", { color: STRING }, ["color"]),
    });
    return `${step1.content?.name} likes ${step2.content?.color}.`;
  }),
  tool("test_input_required_result_capabilities", "Asks only what the client declared", async (_, call) => {
    const declared = Object.entries(ONE_OF_EACH).filter(([, question]) => call.capabilities[capabilityFor(question)]);
    if (declared.length === 0) return "Nothing to ask.";
    return JSON.stringify(await call.ask(Object.fromEntries(declared), { withState: false }));
  }),
];
