// The stdio transport: one message per line.

import { asRpcError, decode, encodeError } from "./protocol.mjs";
import { Session } from "./session.mjs";
import { write } from "./write.mjs";

const BANNER = 'Server is running on stdio\n{"level":"info","msg":"this is a log line, not a message"}\n';

/** A line cannot hold the line breaks that verbatim JSON may have between its tokens. @param {string} json */
const send = (json) => write(process.stdout, `${json.replace(/[\r\n]/g, " ")}\n`);

/** Lets answers that are ready go out first, unless nobody reads them. */
function exit() {
  setImmediate(() => process.stdout.write("", () => process.exit(0)));
  setTimeout(() => process.exit(0), 1000);
}

/** @param {import("./server.mjs").Server} server */
export function serveStdio(server) {
  const { banner, outliveStdin } = server.quirks;
  const session = new Session(null);
  session.stream = { send, end() {} };
  /** @type {import("./types.mjs").Reply} */
  const reply = {
    send,
    answer(json) {
      if (banner) process.stdout.write(BANNER);
      void send(json);
    },
    abandon() {},
  };

  /** @param {string} raw */
  function receive(raw) {
    if (raw.trim() === "") return;
    try {
      const exchange = { raw, message: decode(raw), reply, session };
      if (!server.intercepted(exchange)) server.receive(exchange);
    } catch (error) {
      reply.answer(encodeError(null, asRpcError(error)));
    }
  }

  if (banner) process.stdout.write(BANNER);
  // Split here because `readline` also breaks at characters that are legal inside a JSON string.
  let partial = "";
  process.stdin.setEncoding("utf8").on("data", (chunk) => {
    const lines = String(chunk).split("\n");
    lines[0] = partial + lines[0];
    partial = lines.pop() ?? "";
    lines.forEach(receive);
  });
  process.stdin.on("end", () => (outliveStdin ? setInterval(() => {}, 60_000) : exit()));
  process.stdout.on("error", () => outliveStdin || process.exit(0));
}
