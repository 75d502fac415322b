package testvectors_test

import (
	"crypto/ecdh"
	"crypto/ed25519"
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/papjose"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/didcomm"
)

// didcommSecret returns the private key bytes of kid from an appendix A file.
func didcommSecret(t *testing.T, path, kid string) []byte {
	var keys []map[string]string
	loadVector(t, path, &keys)
	for _, k := range keys {
		if k["kid"] == kid || k["kid "] == kid { // Bob's keys are published with the space
			d, err := jose.Decode(k["d"])
			require.NoError(t, err)
			return d
		}
	}
	require.Failf(t, "no such key", "%s in %s", kid, path)
	return nil
}

// didcommPublic returns the public key kid from Alice's DID document.
func didcommPublic(t *testing.T, kid string) jose.JWK {
	type method struct {
		ID           string
		PublicKeyJwk jose.JWK
	}
	var doc struct{ Authentication, KeyAgreement []method }
	loadVector(t, "didcomm/alice-diddoc.json", &doc)
	for _, m := range append(doc.Authentication, doc.KeyAgreement...) {
		if m.ID == kid {
			return m.PublicKeyJwk
		}
	}
	require.Failf(t, "no such key", "%s in Alice's DID document", kid)
	return jose.JWK{}
}

// requireDIDCommPlaintext leaves out type and typ, in which the specification's
// printed plaintext differs from the one that it signed and encrypted.
func requireDIDCommPlaintext(t *testing.T, got []byte) {
	type message struct {
		ID, From    string
		To          []string
		CreatedTime int64 `json:"created_time"`
		ExpiresTime int64 `json:"expires_time"`
		Body        map[string]string
	}
	var want, have message
	loadVector(t, "didcomm/plaintext.json", &want)
	require.NoError(t, json.Unmarshal(got, &have))
	require.NotEmpty(t, want.Body)
	require.Equal(t, want, have)
}

// TestDIDCommEncrypted opens the X25519 messages of DIDComm v2.1 appendix C.3
// as each of their recipients.
func TestDIDCommEncrypted(t *testing.T) {
	for file, sender := range map[string]string{
		"anoncrypt-x25519-xc20p.json":   "",
		"authcrypt-x25519-a256cbc.json": "did:example:alice#key-x25519-1",
	} {
		t.Run(file, func(t *testing.T) {
			jwe, err := papjose.ParseJWE(readVector(t, "didcomm/"+file))
			require.NoError(t, err)
			require.Equal(t, sender, jwe.Sender)
			require.Len(t, jwe.Recipients, 3)
			var senderKey *ecdh.PublicKey
			if sender != "" {
				x, err := jose.Decode(didcommPublic(t, sender).X)
				require.NoError(t, err)
				senderKey, err = ecdh.X25519().NewPublicKey(x)
				require.NoError(t, err)
			}
			for i, kid := range jwe.Recipients {
				key, err := ecdh.X25519().NewPrivateKey(didcommSecret(t, "didcomm/bob-secrets.json", kid))
				require.NoError(t, err)
				plaintext, err := jwe.Decrypt(i, key, senderKey)
				require.NoError(t, err)
				requireDIDCommPlaintext(t, plaintext)
			}
		})
	}
}

// TestDIDCommSigned verifies appendix C.2, and makes its EdDSA signature again.
func TestDIDCommSigned(t *testing.T) {
	for _, file := range []string{"signed-eddsa.json", "signed-es256.json"} {
		t.Run(file, func(t *testing.T) {
			data := readVector(t, "didcomm/"+file)
			jws, err := papjose.ParseJWS(data)
			require.NoError(t, err)
			key, err := didcommPublic(t, jws.Header.Kid).PublicKey()
			require.NoError(t, err)
			require.NoError(t, jws.Verify(key))
			requireDIDCommPlaintext(t, jws.Payload)
			if key.Alg() != jose.EdDSA {
				return
			}
			signer, err := jose.NewSigner(ed25519.NewKeyFromSeed(didcommSecret(t, "didcomm/alice-secrets.json", jws.Header.Kid)))
			require.NoError(t, err)
			ours, err := papjose.Sign(signer, jws.Header.Kid, jws.Payload)
			require.NoError(t, err)
			require.JSONEq(t, string(data), string(ours))
		})
	}
}

// TestDIDCommKeyIDs holds the key IDs in our messages, which encode the X25519
// keys, to the did:key method's vectors.
func TestDIDCommKeyIDs(t *testing.T) {
	var vectors map[pap.DID]struct {
		Seed        hexBytes
		DIDDocument struct{ KeyAgreement []string }
	}
	loadVector(t, "didkey/ed25519-x25519.json", &vectors)
	require.Len(t, vectors, 5)
	for did, v := range vectors {
		key, err := didcomm.AgreementKey(ed25519.NewKeyFromSeed(v.Seed))
		require.NoError(t, err)
		data, err := didcomm.Authcrypt(&pap.Envelope{ID: "1", Sender: did, Recipient: did, Timestamp: time.Now(), Payload: &pap.Message{Type: pap.TypeSessionDIDAck}}, key)
		require.NoError(t, err)
		jwe, err := papjose.ParseJWE(data)
		require.NoError(t, err)
		require.Equal(t, v.DIDDocument.KeyAgreement, jwe.Recipients)
		require.Equal(t, v.DIDDocument.KeyAgreement[0], jwe.Sender)
	}
}
