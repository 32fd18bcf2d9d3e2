// The prompts that the conformance suite gets.

import { IMAGE } from "../kit/media.mjs";
import { textContent, userMessage } from "../kit/protocol.mjs";
import { elicitation } from "../kit/questions.mjs";

/** @import { Prompt } from "../kit/types.mjs" */

/** @param {string} text */
const say = (text) => userMessage(textContent(text));

/**
 * @param {string} name
 * @param {string} description
 * @param {string[]} required
 * @param {Prompt["messages"]} messages
 * @returns {Prompt}
 */
export const prompt = (name, description, required, messages) => ({
  definition: { name, description, arguments: required.map((argument) => ({ name: argument, required: true })) },
  messages,
});

export const PROMPTS = [
  prompt("test_simple_prompt", "One fixed message", [], () => [say("This is a simple prompt for testing.")]),
  prompt("test_prompt_with_arguments", "Repeats two arguments", ["arg1", "arg2"], ({ arg1, arg2 }) => [
    say(`Prompt with arguments: arg1='${arg1}', arg2='${arg2}'`),
  ]),
  prompt("test_prompt_with_embedded_resource", "Embeds a resource", ["resourceUri"], ({ resourceUri }) => [
    userMessage({
      type: "resource",
      resource: { uri: resourceUri, mimeType: "text/plain", text: "Embedded resource content for testing." },
    }),
    say("Please process the embedded resource above."),
  ]),
  prompt("test_prompt_with_image", "Holds an image", [], () => [userMessage(IMAGE), say("Please analyze the image above.")]),
  prompt("test_input_required_result_prompt", "Asks for its context", [], async (_, call) => {
    const question = elicitation("What context should the prompt use?", { context: { type: "string" } }, ["context"]);
    const answers = await call.ask({ user_context: question }, { withState: false });
    return [say(`Context: ${answers.user_context.content?.context}`)];
  }),
];
