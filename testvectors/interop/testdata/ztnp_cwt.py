"""Verifies the job's COSE assertion with cbor2 and cryptography, and signs its claims again."""

import base64
import json
import sys

import cbor2
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

ALG, KID, TYP, EDDSA, SIGN1 = 1, 4, 16, -8, 18
NAMES = {1: "iss", 2: "sub", 4: "exp", 6: "iat", 7: "jti"}  # RFC 8392 section 4


def decode(text):
    return base64.urlsafe_b64decode(text + "==")


def encode(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def to_be_signed(protected, payload):
    return cbor2.dumps(["Signature1", protected, b"", payload])


job = json.load(sys.stdin)
jwk = job["keys"]["keys"][0]
message = cbor2.loads(decode(job["assertion"]))
protected, _, payload, signature = message.value
header = {ALG: EDDSA, KID: jwk["kid"].encode(), TYP: "application/posture-assertion+cwt"}
assert message.tag == SIGN1 and cbor2.loads(protected) == header
Ed25519PublicKey.from_public_bytes(decode(jwk["x"])).verify(signature, to_be_signed(protected, payload))
claims = cbor2.loads(payload)
seen = {NAMES.get(k, k): v.decode() if k == 7 else v for k, v in claims.items()}

# Ours differs where it may: a CWT tag, an unprotected kid, and a binary cti.
key = Ed25519PrivateKey.generate()
protected = cbor2.dumps({TYP: header[TYP], ALG: EDDSA})
payload = cbor2.dumps({**claims, 1: "urn:example:python", 7: b"\xff\x00"})
signed = cbor2.CBORTag(SIGN1, [protected, {KID: b"k"}, payload, key.sign(to_be_signed(protected, payload))])
public = {"kty": "OKP", "crv": "Ed25519", "kid": "k", "x": encode(key.public_key().public_bytes_raw())}
json.dump(
    {
        "claims": seen,
        "keys": {"iss": "urn:example:python", "keys": [public]},
        "assertion": encode(cbor2.dumps(cbor2.CBORTag(61, signed))),
    },
    sys.stdout,
)
