package redact_test

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"html"
	"math/rand/v2"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp/redact"
)

// An encoder returns a secret's form, and the unrelated text that the form
// puts before and after it.
type encoder func(secret string) (before, form, after string)

func whole(f func(string) string) encoder {
	return func(s string) (string, string, string) { return "", f(s), "" }
}

func unquoted(s string) string { return s[1 : len(s)-1] }

func jsonString(s string) string {
	b, _ := json.Marshal(s)
	return unquoted(string(b))
}

func wrapped(s, newline string, width int) string {
	var b strings.Builder
	for ; len(s) > width; s = s[width:] {
		b.WriteString(s[:width] + newline)
	}
	return b.String() + s
}

// embedded encodes a secret between other bytes. Its form is every digit that
// holds one of the secret's bits.
func embedded(enc *base64.Encoding, offset int, newline string) encoder {
	return func(s string) (string, string, string) {
		text := enc.EncodeToString([]byte("usr:x"[:3+offset] + s + "\x01\x02\x03\x04\x05\x06"))
		from, to := (3+offset)*8/6, ((3+offset+len(s))*8+5)/6
		return text[:from], wrapped(text[from:to], newline, 7), text[to:]
	}
}

func encoders() []encoder {
	all := []encoder{
		whole(func(s string) string { return s }),
		whole(url.QueryEscape),
		whole(url.PathEscape),
		whole(func(s string) string { return url.QueryEscape(url.QueryEscape(s)) }),
		whole(html.EscapeString),
		whole(jsonString),
		whole(func(s string) string { return jsonString(jsonString(s)) }),
		whole(func(s string) string { return unquoted(strconv.Quote(s)) }),
		whole(func(s string) string { return unquoted(strconv.QuoteToASCII(s)) }),
		whole(func(s string) string { return strings.ReplaceAll(s, "'", `'\''`) }),
		whole(func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") }),
		whole(func(s string) string { return strings.Join(strings.Split(s, ""), "\x00") }),
		whole(func(s string) string { return wrapped(hex.EncodeToString([]byte(s)), "\n", 60) }),
		whole(func(s string) string { return fmt.Sprintf("% X", s) }),
		whole(func(s string) string { return base64.StdEncoding.EncodeToString([]byte(s)) }),
		whole(func(s string) string { return base64.RawURLEncoding.EncodeToString([]byte(s)) }),
		whole(func(s string) string { return url.QueryEscape(base64.StdEncoding.EncodeToString([]byte(s))) }),
	}
	for offset := range 3 {
		all = append(all, embedded(base64.StdEncoding, offset, ""), embedded(base64.URLEncoding, offset, "\r\n"))
	}
	return all
}

func randomSecret(rng *rand.Rand) string {
	alphabet := []rune("abcXYZ019_-+/=%&<>'\"\\ \n\t$?~é世😀")
	length := 6 + rng.IntN(30)
	if rng.IntN(20) == 0 {
		length += rng.IntN(600)
	}
	runes := make([]rune, length)
	for i := range runes {
		runes[i] = alphabet[rng.IntN(len(alphabet))]
	}
	runes[0], runes[length-1] = 'k', 'z'
	return string(runes)
}

// No byte of any secret, in any encoding, under any split, is left; and no
// other byte is lost.
func TestPropertyExactlyTheSecretsAreRemoved(t *testing.T) {
	markers := regexp.MustCompile(`(\[NL-REDACTED:[A-C](:base64|:url|:hex)?\])+`)
	all := encoders()
	for seed := range uint64(1500) {
		rng := rand.New(rand.NewPCG(seed, 0))
		secrets := []string{randomSecret(rng), randomSecret(rng), randomSecret(rng)}
		var in, want strings.Builder
		for i := range 1 + rng.IntN(6) {
			before, form, after := all[rng.IntN(len(all))](secrets[rng.IntN(len(secrets))])
			fmt.Fprintf(&in, "line %d (%s%s%s)\n", i, before, form, after)
			fmt.Fprintf(&want, "line %d (%s*%s)\n", i, before, after)
		}
		r := redactor(t, secrets...)
		most := 1 << rng.IntN(9)
		got := stream(t, r, in.String(), func() int { return 1 + rng.IntN(most) })
		require.Equal(t, want.String(), markers.ReplaceAllString(got, "*"), "seed %d: %q", seed, in.String())
		oneShot, _ := r.String(in.String())
		require.Equal(t, oneShot, got, "seed %d", seed)
	}
}

func FuzzWriter(f *testing.F) {
	f.Add("hunter2", "say hunter2 aHVudGVyMg== 68756e74657232", uint8(3))
	f.Add(`a\\'b%25`, `a\\\\'\''b%2525`, uint8(0))
	f.Add("ab\n cd", "ab\r\n    cd", uint8(1))
	f.Fuzz(func(t *testing.T, secret, text string, size uint8) {
		if redact.Check([]byte(secret)) != nil || len(secret) > 64 || len(text) > 1024 {
			t.Skip()
		}
		r := redactor(t, secret)
		in := text + secret + text
		got, report := r.String(in)
		require.NotZero(t, report.Count)
		for between := range strings.SplitSeq(regexp.MustCompile(`\[NL-REDACTED:A[a-z0-9:]*\]`).ReplaceAllString(got, "\x00"), "\x00") {
			require.NotContains(t, between, secret)
		}
		require.Equal(t, got, stream(t, r, in, func() int { return int(size) + 1 }))
	})
}

func FuzzJSON(f *testing.F) {
	const value = "12345678"
	for _, seed := range []string{`{"12345678":[12345678,"\u00312345678"]}`, `["1234","5678"]`, `{"a":`} {
		f.Add([]byte(seed))
	}
	r, err := redact.New(redact.Secret{Name: "S", Value: []byte(value)})
	require.NoError(f, err)
	f.Fuzz(func(t *testing.T, doc []byte) {
		clean, _, err := r.JSON(doc)
		if err != nil {
			require.ErrorIs(t, err, redact.ErrUnsafeJSON)
			return
		}
		require.True(t, json.Valid(clean))
		require.NotContains(t, string(clean), value)
	})
}
