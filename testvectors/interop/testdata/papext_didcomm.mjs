// Packs and unpacks DIDComm messages with didcomm-node, and the draft's direct
// ECDH-ES form with jose. A request's key and seed are the private keys of its did.
import { createHash } from "node:crypto";
import didcomm from "didcomm-node";
import * as jose from "jose";
import { answer, didKey, fromBase64, toBase64 } from "./papext_common.mjs";

const documents = {
  async resolve(id) {
    const { signing, agreement } = didKey(id);
    const verificationMethod = [signing, agreement].map((k) => ({ id: k.id, type: "JsonWebKey2020", controller: id, publicKeyJwk: k.jwk }));
    return { id, authentication: [signing.id], keyAgreement: [agreement.id], verificationMethod, service: [] };
  },
};

const privateJWK = (key, secret) => ({ ...key.jwk, d: fromBase64(secret).toString("base64url") });

function secretsOf({ did, key, seed }) {
  const { signing, agreement } = didKey(did);
  const held = new Map([[agreement.id, privateJWK(agreement, key)]]);
  if (seed) held.set(signing.id, privateJWK(signing, seed));
  return {
    get_secret: async (id) => (held.has(id) ? { id, type: "JsonWebKey2020", privateKeyJwk: held.get(id) } : null),
    find_secrets: async (ids) => ids.filter((id) => held.has(id)),
  };
}

await answer({
  async pack(request) {
    const plaintext = JSON.parse(fromBase64(request.data));
    const message = new didcomm.Message(plaintext);
    const signer = request.signed ? request.did : null;
    const [packed] = request.encrypted
      ? await message.pack_encrypted(plaintext.to[0], request.authcrypted ? request.did : null, signer, documents, secretsOf(request), {
          forward: false,
          protect_sender: Boolean(request.authcrypted && request.cipher),
          ...(request.cipher && { enc_alg_anon: request.cipher }),
        })
      : await message.pack_signed(signer, documents, secretsOf(request));
    return { data: toBase64(packed) };
  },

  async unpack(request) {
    const [message, how] = await didcomm.Message.unpack(fromBase64(request.data).toString(), documents, secretsOf(request), {});
    return {
      data: toBase64(await message.pack_plaintext(documents)),
      encrypted: how.encrypted,
      authcrypted: Boolean(how.encrypted_from_kid),
      signed: how.non_repudiation,
    };
  },

  async packDirect({ did, data }) {
    const { ciphertext, iv, tag, protected: header } = await new jose.FlattenedEncrypt(fromBase64(data))
      .setProtectedHeader({ typ: "application/didcomm-encrypted+json", alg: "ECDH-ES", enc: "A256GCM" })
      .setKeyManagementParameters({ apv: createHash("sha256").update(did).digest() })
      .encrypt(await jose.importJWK(didKey(did).agreement.jwk, "ECDH-ES"));
    return { data: toBase64(JSON.stringify({ protected: header, recipients: [{ header: { kid: did }, encrypted_key: "" }], iv, ciphertext, tag })) };
  },

  async unpackDirect({ did, key, data }) {
    const jwe = JSON.parse(fromBase64(data));
    // RFC 7516 leaves an empty encrypted_key out, and the draft writes it.
    if (jwe.recipients[0].encrypted_key === "") delete jwe.recipients[0].encrypted_key;
    const { plaintext } = await jose.generalDecrypt(jwe, await jose.importJWK(privateJWK(didKey(did).agreement, key), "ECDH-ES"));
    return { data: toBase64(plaintext) };
  },
});
