// An Oblivious HTTP client and gateway (RFC 9458 section 4) on @hpke/core and
// bhttp-js. Each listens on loopback, and passes what it is sent on to url.
import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { Aes128Gcm, CipherSuite, DhkemX25519HkdfSha256, HkdfSha256 } from "@hpke/core";
import { BHttpDecoder, BHttpEncoder } from "bhttp-js";
import { answer, fromBase64, toBase64 } from "./papext_common.mjs";

const suite = new CipherSuite({ kem: new DhkemX25519HkdfSha256(), kdf: new HkdfSha256(), aead: new Aes128Gcm() });
const algorithms = [0, 0x20, 0, 1, 0, 1];
const copy = (bytes) => new Uint8Array(bytes).buffer;
const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const info = (header) => copy(join("message/bhttp request\0", header));
const json = { "content-type": "application/json" };

async function responseCipher(create, context, enc, nonce) {
  const secret = Buffer.from(await context.export(copy(Buffer.from("message/bhttp response")), 16));
  const derive = (label, size) => Buffer.from(hkdfSync("sha256", secret, join(enc, nonce), label, size));
  return create("aes-128-gcm", derive("key", 16), derive("nonce", 12));
}

async function listen(handle) {
  const server = createServer(async (request, response) => {
    const { status, type, body } = await handle(request.url, await buffer(request));
    response.writeHead(status, { "content-type": type }).end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${server.address().port}`;
}

await answer({
  // key is an application/ohttp-keys list.
  async client({ url, key }) {
    const config = fromBase64(key).subarray(2);
    const header = [config[0], ...algorithms];
    const recipientPublicKey = await suite.kem.deserializePublicKey(copy(config.subarray(3, 35)));
    return {
      url: await listen(async (path, body) => {
        const context = await suite.createSenderContext({ recipientPublicKey, info: info(header) });
        const request = await new BHttpEncoder().encodeRequest(new Request("https://agent.example" + path, { method: "POST", headers: json, body }));
        const sealed = join(header, context.enc, await context.seal(copy(request)));
        const outer = await fetch(url, { method: "POST", headers: { "content-type": "message/ohttp-req" }, body: sealed });
        const data = Buffer.from(await outer.arrayBuffer());
        const cipher = await responseCipher(createDecipheriv, context, context.enc, data.subarray(0, 16));
        cipher.setAuthTag(data.subarray(-16));
        const inner = new BHttpDecoder().decodeResponse(copy(join(cipher.update(data.subarray(16, -16)), cipher.final())));
        return { status: inner.status, type: inner.headers.get("content-type"), body: Buffer.from(await inner.arrayBuffer()) };
      }),
    };
  },

  async gateway({ url }) {
    const recipientKey = await suite.kem.generateKeyPair();
    return {
      key: toBase64(join([9, 0, 0x20], await suite.kem.serializePublicKey(recipientKey.publicKey), [0, 4, 0, 1, 0, 1])),
      url: await listen(async (_, data) => {
        const enc = data.subarray(7, 39);
        const context = await suite.createRecipientContext({ recipientKey, enc: copy(enc), info: info([9, ...algorithms]) });
        const inner = new BHttpDecoder().decodeRequest(await context.open(copy(data.subarray(39))));
        const reply = await fetch(url + new URL(inner.url).pathname, { method: inner.method, headers: inner.headers, body: await inner.arrayBuffer() });
        const response = await new BHttpEncoder().encodeResponse(new Response(await reply.arrayBuffer(), { status: reply.status, headers: json }));
        const nonce = randomBytes(16);
        const cipher = await responseCipher(createCipheriv, context, enc, nonce);
        return { status: 200, type: "message/ohttp-res", body: join(nonce, cipher.update(response), cipher.final(), cipher.getAuthTag()) };
      }),
    };
  },
});
