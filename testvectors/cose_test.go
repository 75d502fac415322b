package testvectors_test

import (
	"cmp"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/cosesign"
	"github.com/agentproto/agentproto/internal/jose"
)

// coseVerify checks that data verifies under key, and not once it is changed.
func coseVerify(t *testing.T, data []byte, key jose.PublicKey, external []byte) *cosesign.Message {
	m, err := cosesign.Parse(data)
	require.NoError(t, err)
	require.NoError(t, m.Verify(key, external))
	require.ErrorIs(t, m.Verify(key, append(external, 0)), jose.ErrSignature)

	data = slices.Clone(data)
	data[len(data)-1] ^= 1
	changed, err := cosesign.Parse(data)
	require.NoError(t, err)
	require.ErrorIs(t, changed.Verify(key, external), jose.ErrSignature)
	return m
}

type coseExample struct {
	Input struct {
		Plaintext    string
		PlaintextHex hexBytes `json:"plaintext_hex"`
		Sign0        struct {
			Key struct {
				Kty, Crv, Kid, X, Y string
				XHex                hexBytes `json:"x_hex"`
				YHex                hexBytes `json:"y_hex"`
			}
			External hexBytes
		}
	}
	Output struct{ CBOR hexBytes }
}

func TestCOSESign1(t *testing.T) {
	for _, name := range []string{"Appendix_C_2_1", "CWT_A_3", "ecdsa-sig-01", "eddsa-sig-01", "sign-pass-02", "sign-pass-03"} {
		t.Run(name, func(t *testing.T) {
			var v coseExample
			loadVector(t, "cose/"+name+".json", &v)
			k := v.Input.Sign0.Key
			key, err := jose.JWK{Kty: k.Kty, Crv: k.Crv, X: cmp.Or(k.X, jose.Encode(k.XHex)), Y: cmp.Or(k.Y, jose.Encode(k.YHex))}.PublicKey()
			require.NoError(t, err)
			m := coseVerify(t, v.Output.CBOR, key, v.Input.Sign0.External)
			require.Equal(t, v.Input.Plaintext+string(v.Input.PlaintextHex), string(m.Payload))
			require.Equal(t, k.Kid, m.Kid)
		})
	}
	// Its alg is unprotected. RFC 9052 section 3.1 has alg authenticated wherever
	// that is possible, as it is in every ZTNP token.
	t.Run("sign-pass-01_is_refused", func(t *testing.T) {
		var v coseExample
		loadVector(t, "cose/sign-pass-01.json", &v)
		_, err := cosesign.Parse(v.Output.CBOR)
		require.ErrorIs(t, err, jose.ErrMalformed)
		require.ErrorContains(t, err, "algorithm")
	})
}

func TestCOSEMLDSA(t *testing.T) {
	for _, level := range []string{"44", "65", "87"} {
		t.Run(level, func(t *testing.T) {
			var v struct {
				mldsaVector
				Sign1 hexBytes
			}
			loadVector(t, "jose/ML_DSA_"+level+".cose.json", &v)
			m := coseVerify(t, v.Sign1, v.signer(t, level).Public(), nil)
			require.Equal(t, "hello post quantum signatures", string(m.Payload))
		})
	}
}
