package testvectors_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"testing"

	"github.com/mr-tron/base58"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/diddoc"
)

// didKeyPair is a key in either of the two spellings that the file uses.
type didKeyPair struct {
	Base58 string `json:"publicKeyBase58"`
	JWK    struct {
		X string `json:"x"`
	} `json:"publicKeyJwk"`
}

func (k didKeyPair) public(t *testing.T) []byte {
	key, err := base64.RawURLEncoding.DecodeString(k.JWK.X)
	if k.Base58 != "" {
		key, err = base58.Decode(k.Base58)
	}
	require.NoError(t, err)
	return key
}

func TestDIDKey(t *testing.T) {
	var vectors map[string]struct {
		Seed         hexBytes        `json:"seed"`
		Verification didKeyPair      `json:"verificationKeyPair"`
		Agreement    didKeyPair      `json:"keyAgreementKeyPair"`
		Document     json.RawMessage `json:"didDocument"`
	}
	loadVector(t, "didkey/ed25519-x25519.json", &vectors)
	require.Len(t, vectors, 5)
	for text, v := range vectors {
		t.Run(text, func(t *testing.T) {
			derived, err := pap.DIDOf(ed25519.NewKeyFromSeed(v.Seed).Public())
			require.NoError(t, err)
			require.EqualValues(t, text, derived)

			did, err := pap.ParseDID(text)
			require.NoError(t, err)
			public, err := did.PublicKey()
			require.NoError(t, err)
			require.Equal(t, v.Verification.public(t), []byte(public))
			agreement, err := did.X25519()
			require.NoError(t, err)
			require.Equal(t, v.Agreement.public(t), agreement.Bytes())

			document, err := diddoc.Parse(v.Document)
			require.NoError(t, err)
			require.Equal(t, did, document.ID)
		})
	}
}
