package edhoc

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAnUnsupportedIdentifierIsNotAnUnknownCredential(t *testing.T) {
	_, err := parseProof([]byte("\xa1\x18\x23\x61u\x41m")) // x5u
	require.ErrorIs(t, err, ErrUnsupported)
	require.EqualValues(t, wireUnspecified, ErrorMessage(err)[0])
}

// A forged message_3 never decrypts, so FuzzMessages does not reach its plaintext.
func FuzzPlaintext(f *testing.F) {
	for _, seed := range []string{"\x01\x41m", "\x42id\x41m\x0f\x41x", "\xa1\x0e\xa0\x40", "\xd9\xd9\xf7\xa1\x0e\xa0\x40", "\xa1\x18\x22\x82\x2e\x41h\x41m\x20"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, plaintext []byte) {
		if p, err := parseProof(plaintext); err != nil {
			require.ErrorAs(t, err, new(*Error))
		} else {
			require.Equal(t, plaintext, append(p.append(nil), p.ead...))
		}
	})
}
