// A resource in mode PA-R. It prints its URL and key set, and serves until it is killed.
import http2 from "node:http2";
import { text } from "node:stream/consumers";
import * as jose from "jose";
import { boundAssertion, contextHash, keySet, newKey, readJob } from "./ztnp_common.mjs";

const job = await readJob();
const key = await newKey("ES256");
const permitted = new Set();
const url = () => `https://127.0.0.1:${server.address().port}`;

const server = http2.createSecureServer({ cert: job.cert, key: job.key, allowHTTP1: true }, async (request, response) => {
  const hash = contextHash(request.socket);
  const reply = (type, body) => response.writeHead(200, { "ztnp-message": type }).end(JSON.stringify(body));
  if (request.url === "/ztnp/challenge") {
    const challenge = JSON.parse(await text(request));
    if (challenge.ctx !== `ztnp:PA-R:tls-exporter:${hash}`) throw new Error(`the challenge names ${challenge.ctx}`);
    reply("PROOF", { pa: await boundAssertion(key, url(), challenge) });
  } else if (request.url === "/ztnp/permit") {
    const { payload } = await jose.jwtVerify(JSON.parse(await text(request)).permit, jose.createLocalJWKSet(job.keys));
    permitted.add(payload.ch_binding.context_hash);
    reply("DONE", {});
  } else {
    response.end(`HTTP/${request.httpVersion} permitted=${permitted.has(hash)}`);
  }
});
server.listen(0, "127.0.0.1", () => console.log(JSON.stringify({ url: url(), keys: keySet(key) })));
