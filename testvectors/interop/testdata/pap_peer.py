"""Drives pap-protocol for pap_test.go: one JSON request a line, one answer a line.

A key is named by one byte, which its seed repeats. Objects cross as JSON text,
so that Python's own json module never respells what is signed.
"""

import json
import sys
from datetime import datetime, timedelta, timezone

import pap


def key(n):
    return pap.PrincipalKeypair.from_secret_bytes(bytes([n]) * 32)


def public(did):
    return pap.did_to_public_key_bytes(did)


def hours(n):
    return (datetime.now(timezone.utc) + timedelta(hours=n)).isoformat()


def issue_chain(conditions, note):
    """Key 1 mandates key 2, which delegates to key 3."""
    scope = pap.Scope([pap.ScopeAction.with_object("schema:ReserveAction", "schema:Flight")])
    entry = pap.DisclosureEntry("schema:Person", ["schema:name", note], ["schema:email"]).session_only()
    root = pap.Mandate.issue_root(key(1).did(), key(2).did(), scope, pap.DisclosureSet([entry]), hours(4))
    # The binding has no setter for conditions.
    root = pap.Mandate.from_json(root.to_json().replace('"object":', f'"conditions": {conditions}, "object":'))
    root.sign(key(1))
    child = root.delegate(key(3).did(), root.scope, root.disclosure_set, hours(2))
    child.sign(key(2))
    return [root.to_json(), child.to_json(), child.hash()]


def verify_chain(*mandates):
    chain = pap.MandateChain(pap.Mandate.from_json(mandates[0]))
    for text in mandates[1:]:
        chain.push(pap.Mandate.from_json(text))
    chain.verify_chain([key(n + 1) for n in range(len(mandates))])
    return [chain.leaf().hash()]


def mint(target, action):
    token = pap.CapabilityToken.mint(target, action, key(3).did(), hours(1))
    token.sign(key(3))
    return token


def issue_token(target, action):
    return [mint(target, action).to_json()]


def verify_token(text):
    token = pap.CapabilityToken.from_json(text)
    pap.Session.initiate(token, token.target_did, public(token.issuer_did))
    return [token.nonce]


def half_receipt(token, initiator, receiver_did, disclosed, description):
    session = pap.Session.initiate(token, token.target_did, public(token.issuer_did))
    session.open(initiator.did(), receiver_did)
    session.execute()
    receipt = pap.TransactionReceipt.from_session(session, disclosed, [], description, "a reservation")
    receipt.co_sign_with_session_key(initiator)
    return receipt


def issue_receipt(description):
    token = mint(key(4).did(), "schema:ReserveAction")
    receipt = half_receipt(token, pap.SessionKeypair.generate(), key(4).did(), ["schema:Person.schema:name"], description)
    return [receipt.to_json()]


def co_sign(text):
    receipt = pap.TransactionReceipt.from_json(text)
    receipt.co_sign(key(4))
    return [receipt.to_json()]


def verify_receipt(text):
    receipt = pap.TransactionReceipt.from_json(text)
    receipt.verify_both(public(receipt.initiating_agent_did), public(receipt.receiving_agent_did))
    return [receipt.executed]


def issue_advertisement(name):
    ad = pap.AgentAdvertisement(name, name, key(4).did(), ["schema:ReserveAction"], ["schema:Flight"], ["schema:Person.name"], [])
    ad.sign(key(4))
    return [ad.to_json(), ad.hash()]


def verify_advertisement(text):
    ad = pap.AgentAdvertisement.from_json(text)
    ad.verify(public(ad.signed_by))
    return [ad.hash()]


def disclosures(claims):
    sd = pap.SelectiveDisclosureJwt(key(1).did(), claims)
    sd.sign(key(1))
    return sd.disclose(sorted(sd.claim_keys()))


def hash_disclosures(claims):
    return [field for d in disclosures(claims) for field in (d.key, d.salt, d.hash())]


def six_phases(url, target, claims):
    """Returns the six replies, and the reply to the same token again."""
    client, token, me, expires = pap.AgentClient(url), mint(target, "schema:ReserveAction"), pap.SessionKeypair.generate(), hours(1)
    replies = [client.present_token(token)]
    accepted = json.loads(replies[0])
    session = accepted["session_id"]
    receipt = half_receipt(token, me, accepted["receiver_session_did"], ["schema:Person.schema:name"], "a booking")
    return replies + [
        client.exchange_did(session, me.did(), expires),
        client.send_disclosures(session, disclosures(claims), expires),
        client.request_execution(session, expires),
        client.exchange_receipt(session, receipt, expires),
        client.close_session(session, expires),
        client.present_token(token),
    ]


for line in sys.stdin.buffer:
    name, *args = json.loads(line)
    try:
        print(json.dumps({"values": globals()[name](*args)}))
    except (pap.PapError, ValueError) as error:
        print(json.dumps({"refusal": f"{type(error).__name__}: {error}"}))
