// A WebSocket server and client on ws, back to back. It checks the signature of
// each envelope that it carries (section 8.2.1), and sends it on in two fragments.
import { createHash, createPublicKey, verify } from "node:crypto";
import { once } from "node:events";
import { WebSocket, WebSocketServer } from "ws";
import { answer, didKey, fromBase64 } from "./papext_common.mjs";

let verified = 0;

function carry(from, to, ready) {
  from.on("message", async (data, binary) => {
    const e = JSON.parse(data);
    const sequence = Buffer.alloc(8);
    sequence.writeBigUInt64BE(BigInt(e.sequence));
    const digest = createHash("sha256").update(e.session_id).update(sequence).update(JSON.stringify(e.payload)).digest();
    const key = createPublicKey({ format: "jwk", key: didKey(e.sender).signing.jwk });
    if (!binary && verify(null, digest, key, Buffer.from(e.signature))) verified++;
    await ready;
    to.send(data.subarray(0, 10), { binary: false, fin: false });
    to.ping();
    to.send(data.subarray(10), { binary: false, fin: true });
  });
  from.on("close", () => to.close(1000));
}

await answer({
  async bridge({ url }) {
    const server = new WebSocketServer({ host: "127.0.0.1", port: 0 });
    server.on("connection", (near) => {
      const far = new WebSocket(url);
      const ready = once(far, "open");
      carry(near, far, ready);
      carry(far, near, ready);
    });
    await once(server, "listening");
    return { url: `ws://127.0.0.1:${server.address().port}` };
  },
  verified: () => ({ number: verified }),
  async binary({ url, data }) {
    const socket = new WebSocket(url);
    await once(socket, "open");
    socket.send(fromBase64(data), { binary: true });
    const [status] = await once(socket, "close");
    return { number: status };
  },
});
