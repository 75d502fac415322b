package papjose_test

import (
	"crypto/ecdh"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/papjose"
)

// Each case is well formed but for the one thing that it changes.
func TestParseJWEShapes(t *testing.T) {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	require.NoError(t, err)
	point := key.PublicKey().Bytes()
	parse := func(alg string, recipients int, encryptedKey string, epk []byte, extra string) error {
		apv := sha256.Sum256([]byte(strings.Join(slices.Repeat([]string{"k"}, recipients), ".")))
		header := fmt.Appendf(nil, `{"alg":%q,"enc":"A256GCM","epk":{"kty":"OKP","crv":"X25519","x":%q},"apv":%q}`, alg, jose.Encode(epk), jose.Encode(apv[:]))
		list := slices.Repeat([]string{`{"header":{"kid":"k"},"encrypted_key":"` + encryptedKey + `"}`}, recipients)
		_, err := papjose.ParseJWE(fmt.Appendf(nil, `{"protected":%q,"recipients":[%s],"iv":%q,"tag":%q,"ciphertext":""%s}`,
			jose.Encode(header), strings.Join(list, ","), jose.Encode(make([]byte, 12)), jose.Encode(make([]byte, 16)), extra))
		return err
	}
	require.NoError(t, parse(papjose.Direct, 1, "", point, ""))
	require.NoError(t, parse(papjose.Anoncrypt, papjose.MaxRecipients, "AAAA", point, ""))
	for name, err := range map[string]error{
		"no recipient":        parse(papjose.Anoncrypt, 0, "AAAA", point, ""),
		"too many recipients": parse(papjose.Anoncrypt, papjose.MaxRecipients+1, "AAAA", point, ""),
		"direct, to two":      parse(papjose.Direct, 2, "", point, ""),
		"direct, with a key":  parse(papjose.Direct, 1, "AAAA", point, ""),
		"short ephemeral key": parse(papjose.Direct, 1, "", point[1:], ""),
		"duplicate member":    parse(papjose.Direct, 1, "", point, `,"ciphertext":""`),
	} {
		require.ErrorIs(t, err, papjose.ErrMalformed, name)
	}
}

func TestParseJWSShapes(t *testing.T) {
	parse := func(typ, extra string) error {
		_, err := papjose.ParseJWS(fmt.Appendf(nil, `{"payload":"e30","protected":%q,"signature":%q%s}`,
			jose.Encode([]byte(`{"alg":"EdDSA","typ":"`+typ+`"}`)), jose.Encode(make([]byte, 64)), extra))
		return err
	}
	require.NoError(t, parse("didcomm-signed+json", ""))
	require.ErrorIs(t, parse("JWT", ""), papjose.ErrMalformed)
	require.ErrorIs(t, parse("didcomm-signed+json", `,"payload":"e30"`), papjose.ErrMalformed)
}
