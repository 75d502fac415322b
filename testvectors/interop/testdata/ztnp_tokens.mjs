// Verifies the job's assertion with jose, and signs one of its own.
import * as jose from "jose";
import { boundAssertion, keySet, newKey, readJob } from "./ztnp_common.mjs";

const job = await readJob();
const { payload, protectedHeader } = await jose.jwtVerify(job.assertion, jose.createLocalJWKSet(job.keys), {
  typ: "posture-assertion+jwt", issuer: job.keys.iss, algorithms: [job.alg],
});
if (protectedHeader.kid !== (await jose.calculateJwkThumbprint(job.keys.keys[0]))) throw new Error("kid is not the thumbprint");
const key = await newKey(job.alg);
console.log(JSON.stringify({ claims: payload, keys: keySet(key), assertion: await boundAssertion(key, "node", job.challenge) }));
