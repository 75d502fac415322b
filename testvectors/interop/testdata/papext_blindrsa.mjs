// A payer and a mint on @cloudflare/blindrsa-ts.
import { RSABSSA } from "@cloudflare/blindrsa-ts";
import { answer, fromBase64, toBase64 } from "./papext_common.mjs";

const suite = RSABSSA.SHA384.PSS.Deterministic();
const load = (format, key, use) => crypto.subtle.importKey(format, fromBase64(key), { name: "RSA-PSS", hash: "SHA-384" }, true, [use]);
let unblind;

await answer({
  async blind({ key }) {
    const mint = await load("spki", key, "verify");
    const serial = crypto.getRandomValues(new Uint8Array(32));
    const { blindedMsg, inv } = await suite.blind(mint, suite.prepare(serial));
    unblind = async (answer) => Buffer.concat([serial, await suite.finalize(mint, serial, answer, inv)]);
    return { data: toBase64(blindedMsg) };
  },
  unblind: async ({ data }) => ({ data: toBase64(await unblind(fromBase64(data))) }),
  sign: async ({ key, data }) => ({ data: toBase64(await suite.blindSign(await load("pkcs8", key, "sign"), fromBase64(data))) }),
  async verify({ key, data }) {
    const coin = fromBase64(data);
    return { signed: await suite.verify(await load("spki", key, "verify"), coin.subarray(32), coin.subarray(0, 32)) };
  },
});
