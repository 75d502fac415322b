package provider

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
)

func FuzzKeySet(f *testing.F) {
	// The key is that of RFC 8037 appendix A.2.
	const key = `{"kty":"OKP","crv":"Ed25519","kid":"a","x":"11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}`
	for _, seed := range []string{`{"keys":[` + key + `]}`, `{"keys":[` + key + `,` + key + `,{"kty":"oct"},1]}`, `{"keys":null}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		keys, _, _ := parseKeySet(data)
		for _, k := range keys {
			found, ok := (&keyState{keys: keys}).lookup(k.id)
			require.Equal(t, k.id != "" || len(keys) == 1, ok)
			if ok {
				require.Equal(t, k.key.Thumbprint(), found.Thumbprint(), "a kid names one key")
			}
		}
	})
}

func FuzzInstanceOf(f *testing.F) {
	f.Add(keyPrefix + "0123456789abcdef0123456789abcdef" + randomKey())
	f.Add(keyPrefix)
	f.Fuzz(func(t *testing.T, key string) {
		if id := instanceOf(nlp.NewCredential(key)); id != "" {
			require.True(t, isIdentifier(id))
			require.Len(t, key, keyLength)
		}
	})
}
