// What the peers of PAP's extensions and transports share.
import { createInterface } from "node:readline";

// answer replies to each line of JSON on standard input with one of its own.
export async function answer(operations) {
  for await (const line of createInterface({ input: process.stdin })) {
    const request = JSON.parse(line);
    try {
      console.log(JSON.stringify(await operations[request.op](request)));
    } catch (error) {
      console.log(JSON.stringify({ error: String(error) }));
    }
  }
  process.exit(0);
}

export const fromBase64 = (text) => Buffer.from(text ?? "", "base64");
export const toBase64 = (bytes) => Buffer.from(bytes).toString("base64");

const alphabet = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz";
const toNumber = (bytes) => BigInt("0x" + Buffer.from(bytes).toString("hex"));
const toBytes = (n, size) => Buffer.from(n.toString(16).padStart(2 * size, "0"), "hex");

// didKey resolves an Ed25519 did:key to its two keys and their IDs.
export function didKey(did) {
  const id = did.slice("did:key:".length);
  const ed = toBytes([...id.slice(1)].reduce((n, c) => n * 58n + BigInt(alphabet.indexOf(c)), 0n), 34).subarray(2);

  // u = (1 + y) / (1 - y), dividing by Fermat's little theorem (RFC 7748 section 4.1).
  const p = 2n ** 255n - 19n;
  const y = toNumber(Buffer.from(ed).reverse()) % 2n ** 255n;
  let u = 1n + y;
  for (let base = p + 1n - y, e = p - 2n; e > 0n; e >>= 1n, base = (base * base) % p) {
    if (e & 1n) u = (u * base) % p;
  }
  const x = toBytes(u, 32).reverse();
  let fragment = "";
  for (let n = toNumber([0xec, 0x01, ...x]); n > 0n; n /= 58n) fragment = alphabet[n % 58n] + fragment;

  return {
    signing: { id: `${did}#${id}`, jwk: { kty: "OKP", crv: "Ed25519", x: ed.toString("base64url") } },
    agreement: { id: `${did}#z${fragment}`, jwk: { kty: "OKP", crv: "X25519", x: x.toString("base64url") } },
  };
}
