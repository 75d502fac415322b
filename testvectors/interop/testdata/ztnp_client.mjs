// Enrolls with the job's server, negotiates, and reports what each request got.
import { once } from "node:events";
import http2 from "node:http2";
import https from "node:https";
import { text } from "node:stream/consumers";
import * as jose from "jose";
import { contextHash, newKey, nonceSigProof, possession, readJob, sha256, sign } from "./ztnp_common.mjs";

const job = await readJob();
const tls = { ca: job.ca, maxVersion: job.version };

// connect returns a function that sends requests, all on one connection.
function connect() {
  if (job.http2) {
    const session = http2.connect(job.url, tls);
    return async (method, path, body, headers) => {
      const stream = session.request({ ":method": method, ":path": path, ...headers }).end(body && JSON.stringify(body));
      const [head] = await once(stream, "response");
      return { status: head[":status"], hash: contextHash(session.socket), body: JSON.parse(await text(stream)) };
    };
  }
  const agent = new https.Agent({ ...tls, keepAlive: true, maxSockets: 1 });
  return async (method, path, body, headers) => {
    const [response] = await once(https.request(job.url + path, { method, headers, agent }).end(body && JSON.stringify(body)), "response");
    return { status: response.statusCode, hash: contextHash(response.socket), body: JSON.parse(await text(response)) };
  };
}

// RFC 8785, for a document of ASCII strings.
const canonical = (value) =>
  JSON.stringify(value, (_, v) => (v.constructor === Object ? Object.fromEntries(Object.entries(v).sort(([a], [b]) => (a < b ? -1 : 1))) : v));

const send = connect();
const subject = await newKey("EdDSA");
const application = { subject_kind: "agent", enrollment_mode: "self", client_name: "node", jwks: { keys: [subject.jwk] } };
const issuer = (await send("GET", "/.well-known/ztnp")).body;
const registered = await send("POST", "/ztnp/register", {
  ...application,
  subject_key_proof: await sign(subject, { typ: "ztnp-application+jwt" }, { aud: issuer.iss, request_hash: sha256(canonical(application)) }),
});
await jose.jwtVerify(registered.body.pa, jose.createLocalJWKSet(issuer), { subject: registered.body.client_id });

const ephemeral = await newKey("ES256");
const { challenge } = (await send("POST", "/ztnp/discover", { mode: "PA-C" })).body;
const { hash, body: { permit } } = await send("POST", "/ztnp/proof", await nonceSigProof(subject, registered.body.pa, challenge, ephemeral.kid));
const { payload } = await jose.jwtVerify(permit, jose.createLocalJWKSet(job.keys), { typ: "ztnp-permit+jwt" });

const headers = async () => ({ "ztnp-permit": permit, "ztnp-proof": await possession(ephemeral, permit, "GET", job.url + "/data") });
const outcome = ({ body }) => body.reasons?.[0].code ?? body.subject;
const first = await headers();
console.log(JSON.stringify({
  computed: hash, permit: payload.ch_binding.context_hash, ctx: challenge.ctx, subject: registered.body.client_id,
  outcomes: [
    outcome(await send("GET", "/data", undefined, first)),
    outcome(await send("GET", "/data", undefined, first)),
    outcome(await connect()("GET", "/data", undefined, await headers())),
  ],
}));
process.exit();
