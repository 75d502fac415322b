// ZTNP's encodings, written from the draft and docs/ztnp-wire.md on Node's own crypto.
import { createHash, randomUUID } from "node:crypto";
import { text } from "node:stream/consumers";
import * as jose from "jose";

export const readJob = async () => JSON.parse(await text(process.stdin));
export const sha256 = (data) => createHash("sha256").update(data).digest("base64url");
export const now = () => Math.floor(Date.now() / 1000);

export const contextHash = (socket) =>
  sha256(socket.exportKeyingMaterial(32, "EXPORTER-ZTNP-permit-binding", Buffer.alloc(0)));

export async function newKey(alg) {
  const { privateKey, publicKey } = await jose.generateKeyPair(alg, { extractable: true });
  const jwk = await jose.exportJWK(publicKey);
  return { alg, privateKey, jwk, kid: await jose.calculateJwkThumbprint(jwk) };
}

export const sign = (key, header, claims) =>
  new jose.SignJWT({ iat: now(), jti: randomUUID(), ...claims })
    .setProtectedHeader({ alg: key.alg, ...header })
    .sign(key.privateKey);

// boundAssertion answers a challenge by nonce_hash, as an Issuer does.
export const boundAssertion = (key, target, { challenge_nonce, ctx, aud }) =>
  sign(key, { typ: "posture-assertion+jwt", kid: key.kid }, {
    ver: "0.2", iss: "urn:example:node", sub: "agent:node", exp: now() + 600, enrollment_mode: "assessed",
    framework_id: "urn:example:framework", tier: 3, scope: { kind: "agent", target }, claims: { flags: {} },
    bind: { method: "nonce_hash", nonce: sha256(challenge_nonce + ctx + aud), ctx, aud },
  });

export const keySet = (key) => ({ iss: "urn:example:node", keys: [{ ...key.jwk, kid: key.kid, alg: key.alg }] });

// nonceSigProof answers a challenge with a stored assertion and its Ed25519 subject key.
export async function nonceSigProof(key, pa, { challenge_nonce, ctx, aud }, jkt) {
  const { jti, sub } = jose.decodeJwt(pa);
  const raw = async (data) => Buffer.from(await crypto.subtle.sign("Ed25519", key.privateKey, data)).toString("base64url");
  const fields = [challenge_nonce, ctx, aud, jti, sub, jkt].flatMap((field) => {
    const length = Buffer.alloc(4);
    length.writeUInt32BE(Buffer.byteLength(field));
    return [length, Buffer.from(field)];
  });
  return {
    pa, challenge_nonce, binding_sig: await raw(Buffer.from(challenge_nonce + jti + sub)),
    prover_meta: { jkt, context_sig: await raw(Buffer.concat([Buffer.from("ztnp context\0"), ...fields])) },
  };
}

export const possession = (key, permit, htm, htu) =>
  sign(key, { typ: "ztnp-pop+jwt", jwk: key.jwk }, { htm, htu, permit_id: jose.decodeJwt(permit).permit_id });
