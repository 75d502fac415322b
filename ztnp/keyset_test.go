package ztnp_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

// jwkRFC8037 is the public key of RFC 8037 appendix A.2, less its closing brace.
const jwkRFC8037 = `{"kty":"OKP","crv":"Ed25519","x":"11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"`

func keySetOf(keys string) string { return "{\"iss\":\"https://i.example\",\n\"keys\":[" + keys + "]}" }

func TestParseKeySet(t *testing.T) {
	for name, data := range asSaved(keySetOf(`{"kty":"oct","k":"AA"},` + jwkRFC8037 + `,"exp":1745587200}`)) {
		set, err := ztnp.ParseKeySet(data)
		require.NoError(t, err, name)
		key, ok := set.Key("kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k") // appendix A.3
		require.True(t, ok)
		require.EqualValues(t, 1745587200, key.Expires.Unix())
	}
	for text, named := range map[string]string{
		`{"keys":[` + jwkRFC8037 + `}]}`:               "iss",
		keySetOf(``):                                   "no EdDSA",
		keySetOf(jwkRFC8037 + `,"use":"enc"}`):         "no EdDSA",
		keySetOf(jwkRFC8037 + `,"d":"AA"}`):            "private",
		keySetOf(jwkRFC8037 + `,"exp":1745587200000}`): "Unix seconds",
		keySetOf(jwkRFC8037 + `},` + jwkRFC8037 + `}`): "two keys",
		keySetOf(jwkRFC8037 + `},`):                    "line 2",
	} {
		_, err := ztnp.ParseKeySet([]byte(text))
		zt.Refused(t, err, ztnp.ErrMalformed)
		require.ErrorContains(t, err, named)
	}
}

func TestKeyValidityWindow(t *testing.T) {
	w := zt.New(t)
	set := must(ztnp.NewKeySet(zt.IssuerID, ztnp.Key{Public: w.IssuerKey.Public(), NotBefore: w.Now().Add(time.Minute), Expires: w.Now().Add(2 * time.Minute)}))
	r := w.Requester(func(c *ztnp.RequesterConfig) {
		c.Issuers = []ztnp.KeySource{must(ztnp.ParseKeySet(must(set.MarshalJSON())))}
	})
	assertion := assertionOf(w, claimsC2())
	zt.Refused(t, verify(r, assertion), ztnp.ErrInvalidSignature)
	w.Advance(time.Minute)
	require.NoError(t, verify(r, assertion))
	w.Advance(time.Minute)
	zt.Refused(t, verify(r, assertion), ztnp.ErrInvalidSignature)
}

func TestRotationOverlaps(t *testing.T) {
	w, next := zt.New(t), zt.NewKey(t)
	r, kid := w.Requester(), func() any { return partOf(w.Enroll(zt.NewKey(t)), 0)["kid"] }
	require.NoError(t, w.Issuer.Rotate(next, w.Now().Add(time.Hour)))
	zt.Refused(t, w.Issuer.Rotate(zt.NewKey(t), w.Now()), ztnp.ErrConfig)
	_, published := w.Issuer.KeySet().Key(thumbprint(next))
	require.True(t, published)

	w.Advance(time.Hour - time.Second)
	require.Equal(t, thumbprint(w.IssuerKey), kid())
	last := w.Prover()
	w.Advance(time.Second)
	require.Equal(t, thumbprint(next), kid())

	w.Advance(24*time.Hour - 2*time.Second)
	present(t, last, r).ok(t)
	w.Advance(2 * time.Second)
	stolen := assertionOf(w, claimsC2().with("iat", w.Now().Unix()).with("exp", w.Now().Unix()+60))
	zt.Refused(t, verify(r, stolen), ztnp.ErrInvalidSignature)

	require.NoError(t, w.Issuer.Rotate(zt.NewKey(t), w.Now()))
	_, published = w.Issuer.KeySet().Key(thumbprint(w.IssuerKey))
	require.False(t, published)
}

func TestKeySetSaysWhyItsOnlyKeyWasSkipped(t *testing.T) {
	_, err := ztnp.ParseKeySet([]byte(keySetOf(`{"kty":"okp","crv":"Ed25519"}`)))
	require.ErrorContains(t, zt.Refusal(t, err, ztnp.ErrMalformed), `key 1: unsupported key: kty "okp"`)
}
