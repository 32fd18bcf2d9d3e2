// Writing to a stream with back-pressure.

/**
 * Settles when the stream has room for more, or is gone.
 * @param {import("node:stream").Writable} stream
 * @param {string} text
 * @returns {Promise<void>}
 */
export function write(stream, text) {
  return new Promise((resolve) => {
    if (stream.destroyed || stream.writableEnded) return resolve();
    // A response whose socket closes never calls back for what was still queued.
    const settle = () => {
      stream.off("close", settle);
      resolve();
    };
    if (stream.write(text, settle)) resolve();
    else stream.setMaxListeners(0).once("close", settle);
  });
}
