package redact_test

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io"
	"math/rand/v2"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// corpus returns 20 secrets, their common forms, and size bytes of log text in
// which one line in a hundred holds a form.
func corpus(size int) (secrets, forms []string, text []byte) {
	rng := rand.New(rand.NewPCG(1, 2))
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/&"
	for i := range 20 {
		s := []byte([]string{"sk-", "ghp_", "AKIA", "", ""}[i%5])
		for len(s) < 40 {
			s = append(s, alphabet[rng.IntN(len(alphabet))])
		}
		secrets = append(secrets, string(s))
		forms = append(forms, string(s), url.QueryEscape(string(s)), jsonString(string(s)), hex.EncodeToString(s), fmt.Sprintf("%X", s))
		for offset := range 3 {
			for _, enc := range []*base64.Encoding{base64.StdEncoding, base64.URLEncoding} {
				digits := enc.EncodeToString(append(make([]byte, offset), s...))
				forms = append(forms, digits[(offset*8+5)/6:(offset+len(s))*8/6])
			}
		}
	}
	for i := 0; len(text) < size; i++ {
		text = fmt.Appendf(text, `2026-02-08T14:%02d:%02d.%03dZ INFO request id=%016x method=GET path="/v1/items/%d?page=2" status=200 took=%dms`,
			rng.IntN(60), rng.IntN(60), rng.IntN(1000), rng.Uint64(), rng.IntN(1e6), rng.IntN(900))
		if i%100 == 0 {
			text = append(text, " auth="+forms[rng.IntN(len(forms))]...)
		}
		text = append(text, '\n')
	}
	return secrets, forms, text[:size]
}

func BenchmarkNLPRedact(b *testing.B) {
	secrets, forms, text := corpus(1 << 20)
	r := redactor(b, secrets...)
	var pairs []string
	for _, form := range forms {
		pairs = append(pairs, form, "[NL-REDACTED]")
	}
	replacer, in := strings.NewReplacer(pairs...), string(text)
	_, report := r.Bytes(text)
	require.Equal(b, strings.Count(replacer.Replace(in), "[NL-REDACTED]"), report.Count)

	b.Run("ours", func(b *testing.B) {
		b.SetBytes(int64(len(text)))
		for b.Loop() {
			r.String(in)
		}
	})
	b.Run("baseline", func(b *testing.B) {
		b.SetBytes(int64(len(text)))
		for b.Loop() {
			replacer.Replace(in)
		}
	})
}

func BenchmarkStream(b *testing.B) {
	secrets, _, text := corpus(10 << 20)
	r := redactor(b, secrets...)
	for _, c := range []struct {
		name string
		text []byte
	}{
		{"1MiB", text[:1<<20]},
		{"10MiB", text},
		{"1MiB-near-misses", bytes.Repeat([]byte(secrets[0][:39]+`\u0`), 1<<20/42)},
	} {
		b.Run(c.name, func(b *testing.B) {
			b.SetBytes(int64(len(c.text)))
			b.ReportAllocs()
			for b.Loop() {
				w := r.NewWriter(io.Discard)
				_, _ = w.Write(c.text)
				_ = w.Close()
			}
		})
	}
}

func BenchmarkNew(b *testing.B) {
	secrets, _, _ := corpus(0)
	b.ReportAllocs()
	for b.Loop() {
		redactor(b, secrets[0]).Wipe()
	}
}
