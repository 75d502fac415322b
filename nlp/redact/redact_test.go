package redact_test

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp/redact"
)

// redactor names its values A, B, C and so on.
func redactor(t require.TestingT, values ...string) *redact.Redactor {
	secrets := make([]redact.Secret, len(values))
	for i, v := range values {
		secrets[i] = redact.Secret{Name: string(rune('A' + i)), Value: []byte(v)}
	}
	r, err := redact.New(secrets...)
	require.NoError(t, err)
	return r
}

func TestSpecificationExample(t *testing.T) { // chapter 02 section 9.4
	r, err := redact.New(redact.Secret{Name: "api/TOKEN", Value: []byte("sk-1234567890abcdef")})
	require.NoError(t, err)
	got, report := r.String("> Authorization: Bearer sk-1234567890abcdef\nc2stMTIzNDU2Nzg5MGFiY2RlZg==\n")
	require.Equal(t, "> Authorization: Bearer [NL-REDACTED:api/TOKEN]\n[NL-REDACTED:api/TOKEN:base64]\n", got)
	require.Equal(t, redact.Report{Count: 2, Hits: []redact.Hit{{"api/TOKEN", redact.Plain}, {"api/TOKEN", redact.Base64}}}, report)
}

func TestForms(t *testing.T) {
	const line = "MIIEvQIBADANBgkqhkiG9w0BAQEFAASC"
	pem := "-----BEGIN KEY-----\n" + line + "\nshort\n-----END KEY-----\n"
	for _, c := range []struct {
		name    string
		secrets []string
		in, out string // in out, <A> is A's marker
	}{
		{"absent", []string{"hunter2"}, "hunter hunte hunter3 h", "hunter hunte hunter3 h"},
		{"repeated", []string{"hunter2"}, "hunter2hunter2 hunter2", "<A><A> <A>"},
		{"after a false start", []string{"aab1"}, "aaab1", "a<A>"},
		{"overlapping each other", []string{"abcdef", "defghi"}, "-abcdefghi-", "-<A><B>-"},
		{"overlapping itself", []string{"abcabc"}, "-abcabcabc-", "-<A>-"},
		{"one starts another", []string{"abcd", "abcdefgh"}, "abcdefgh abcdef", "<B> <A>ef"},
		{"one inside another", []string{"cdef", "abcdefgh"}, "abcdefgh", "<B>"},
		{"inside its own marker", []string{"REDACTED"}, "REDACTED", "<A>"},
		{"NULs in the output", []string{"hunter2"}, "\x00h\x00u\x00n\x00t\x00e\x00r\x002\x00!", "<A>!"},
		{"NULs in the value", []string{"hun\x00ter2"}, "hunter2 aHVuAHRlcjI= aHVudGVyMg==", "<A> <A:base64> <A:base64>"},
		{"trailing newline dropped", []string{"hunter2\n"}, "[hunter2]", "[<A>]"},
		{"query", []string{"a b/c+d"}, "x=a+b%2Fc%2Bd&y=a%20b/c%2bd", "x=<A:url>&y=<A:url>"},
		{"encoded twice", []string{"a b/c"}, "a%2520b%252Fc", "<A:url>"},
		{"literal percent", []string{"50%25off"}, "50%25off 50%2525off", "<A> <A:url>"},
		{"hex", []string{"jk-z"}, "6a6b2d7a 6A6B2D7A", "<A:hex> <A:hex>"},
		{"separated hex", []string{"jk-z"}, "6a:6b:2d:7a|6a 6b\n 2d 7a|0x6a, 0x6b, 0x2d, 0x7a", "<A:hex>|<A:hex>|0x<A:hex>"},
		{"Basic credential", []string{"hunter2"}, "Basic dXNlcjpodW50ZXIy.", "Basic dXNlcj<A:base64>."},
		{"base64 wrapped in JSON", []string{"hunter2"}, `"aHVud\nGVyMg=="`, `"<A:base64>"`},
		{"base64 in a query", []string{"ab>cd?e"}, "?k=YWI%2BY2Q%2FZQ%3D%3D&", "?k=<A:base64>&"},
		{"JSON in JSON", []string{"a\"b\\c\nd"}, `a\\\"b\\\\c\\nd`, "<A>"},
		{"ASCII-only JSON", []string{"pä😀ss"}, `p\u00e4\ud83d\ude00ss p\u00E4\uD83D\uDE00ss`, "<A> <A>"},
		{"Python repr", []string{"pä😀ss"}, `p\xe4\U0001f600ss p\xc3\xa4\xf0\x9f\x98\x80ss`, "<A> <A>"},
		{"invalid UTF-8 replaced", []string{"ab\xffcd"}, "ab\uFFFDcd ab\\ufffdcd", "<A> <A>"},
		{"SQL", []string{"o'brien"}, "'o''brien'", "'<A>'"},
		{"PEM", []string{pem}, "a" + pem + "b", "a<A>b"},
		{"PEM with CRLF", []string{pem}, strings.ReplaceAll(pem, "\n", "\r\n"), "<A>"},
		{"CRLF value with LF", []string{"ab\r\ncd"}, "ab\ncd", "<A>"},
		{"PEM in YAML", []string{pem}, "k: |\n  " + strings.ReplaceAll(pem, "\n", "\n  "), "k: |\n  <A>  "},
		{"one line of a PEM", []string{pem}, "1:-----BEGIN KEY-----\n2:" + line + "\n", "1:-----BEGIN KEY-----\n2:<A>\n"},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := redactor(t, c.secrets...)
			want := strings.NewReplacer("<", "[NL-REDACTED:", ">", "]").Replace(c.out)
			got, report := r.String(c.in)
			require.Equal(t, want, got)
			require.Equal(t, strings.Count(c.out, "<"), report.Count)
			require.Equal(t, want, stream(t, r, c.in, func() int { return 1 }))
		})
	}
}

// stream redacts in, written in pieces whose sizes next gives.
func stream(t require.TestingT, r *redact.Redactor, in string, next func() int) string {
	var out strings.Builder
	w := r.NewWriter(&out)
	for in != "" {
		size := min(len(in), next())
		n, err := w.Write([]byte(in[:size]))
		require.NoError(t, err)
		require.Equal(t, size, n)
		in = in[size:]
	}
	require.NoError(t, w.Close())
	return out.String()
}

// The encodings that matter are those of real programs.
func TestOutputOfRealPrograms(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs a POSIX shell")
	}
	const head, tail = "Zq7xHEAD", "TAILk9w3"
	secrets := []string{
		head + ` a'b"c\d$e&<f>%g+/?~ ` + tail,
		head + "''' é😀\t\x1b" + tail,
		head + `\n\\\t\101` + tail,
		head + "\n  " + strings.Repeat("0123456789", 40) + "\n" + tail,
	}
	python := func(expr string) string {
		return `python3 -c 'import os,json,html,shlex,base64,urllib.parse as u; s=os.environ["S"]; b=os.environb[b"S"]; print(` + expr + `)'`
	}
	for _, c := range []struct{ needs, script, rest string }{
		{"dash", `dash -c 'echo "$S"'`, ""},
		{"dash", `dash -c 'V=$S; export V; export -p' | sed -n '/^export V=/,$p' | sed '/TAIL/q'`, "export V=''"},
		{"bash", `bash -c 'printf %q "$S"' | sed "s/^[$]'//; s/'$//"`, ""},
		{"bash", `bash -xc ': "$S"' 2>&1 | sed "s/[$]'Zq/'Zq/"`, "+ : ''"},
		{"bash", `bash -c 'declare -p S' | sed "s/=[$]'/=\"/; s/'$/\"/"`, `declare -x S=""`},
		{"base64", `printf %s "$S" | base64`, ""},
		{"od", `printf %s "$S" | od -An -v -tx1`, ""},
		{"xxd", `printf %s "$S" | xxd -p`, ""},
		{"openssl", `printf %s "$S" | openssl base64`, ""},
		{"jq", `jq -n 'env.S'`, `""`},
		{"jq", `jq -rn 'env.S | @uri, @html, @sh, @base64'`, "''"},
		{"python3", python(`json.dumps(s), json.dumps(json.dumps(s)), repr(s), repr(b).strip("b"), ascii(s), shlex.quote(s), ` +
			`html.escape(s), u.quote(s), u.quote_plus(s), b.hex(":"), base64.urlsafe_b64encode(b).decode(), sep="|"`), `|`},
	} {
		t.Run(c.script, func(t *testing.T) {
			if _, err := exec.LookPath(c.needs); err != nil {
				t.Skip(err)
			}
			for _, secret := range secrets {
				cmd := exec.Command("sh", "-c", c.script)
				cmd.Env = append(cmd.Environ(), "S="+secret)
				out, err := cmd.Output()
				require.NoError(t, err)
				got, report := redactor(t, secret).String(string(out))
				require.NotZero(t, report.Count, "%q", out)
				for _, h := range []string{"", ":url", ":hex", ":base64"} {
					got = strings.ReplaceAll(got, "[NL-REDACTED:A"+h+"]", "")
				}
				strip := strings.NewReplacer("\n", "", " ", "", `"`, "", "'", "", `\`, "", "|", "")
				require.Equal(t, strip.Replace(c.rest), strip.Replace(got), "%q", out)
			}
		})
	}
}

func TestLongValues(t *testing.T) {
	random := make([]byte, 20_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(random)
	for name, value := range map[string]string{
		"random":     base64.RawURLEncoding.EncodeToString(random),
		"repetitive": strings.Repeat("x", 20_000) + "y",
	} {
		t.Run(name, func(t *testing.T) {
			r := redactor(t, value)
			in := "<" + value + "|" + base64.StdEncoding.EncodeToString([]byte(value)) + ">"
			require.Equal(t, "<[NL-REDACTED:A]|[NL-REDACTED:A:base64]>", stream(t, r, in, func() int { return 4093 }))
		})
	}
}

func TestAbortDropsThePossibleStartOfASecret(t *testing.T) {
	const secret = "tok/0123456789"
	r := redactor(t, secret, "0123")
	for _, form := range []string{secret, "tok%2F0123456789", "dG9rLzAxMjM0NTY3ODk", "746f6b2f303132333435"} {
		for n := range len(form) {
			var out strings.Builder
			w := r.NewWriter(&out)
			_, err := w.Write([]byte("log: " + form[:n]))
			require.NoError(t, err)
			require.NoError(t, w.Abort())
			require.Regexp(t, `^log: (\[NL-REDACTED:[AB][a-z0-9:]*\])*$`, out.String())
		}
	}
}

func TestWriterHoldsBackOnlyWhatMayMatch(t *testing.T) {
	var out strings.Builder
	w := redactor(t, "hunter2").NewWriter(&out)
	_, err := w.Write([]byte("password: hunt"))
	require.NoError(t, err)
	require.Equal(t, "password: ", out.String())
	require.NoError(t, w.Close())
	require.Equal(t, "password: hunt", out.String())
	require.NoError(t, w.Close())
	_, err = w.Write([]byte("x"))
	require.ErrorIs(t, err, redact.ErrClosed)
}

type failingWriter struct{ err error }

func (f failingWriter) Write([]byte) (int, error) { return 0, f.err }

func TestWriterKeepsItsDestinationsError(t *testing.T) {
	full := errors.New("disk full")
	w := redactor(t, "hunter2").NewWriter(failingWriter{full})
	_, err := w.Write([]byte("text."))
	require.ErrorIs(t, err, full)
	require.ErrorIs(t, w.Close(), full)
}

func TestValuesThatCannotBeRedacted(t *testing.T) {
	for value, want := range map[string]error{
		"": redact.ErrTooShort, "abc": redact.ErrTooShort, "\tab \n": redact.ErrTooShort, "a\x00\x00bc": redact.ErrTooShort,
		strings.Repeat("x", redact.MaxLength+1): redact.ErrTooLong,
	} {
		_, err := redact.New(redact.Secret{Name: "PIN", Value: []byte(value)})
		require.ErrorIs(t, err, want)
		require.ErrorContains(t, err, `"PIN"`)
	}
}

func TestWipedRedactorLetsNothingThrough(t *testing.T) {
	r := redactor(t, "hunter2")
	r.Wipe()
	got, _ := r.String("hunter2")
	require.Empty(t, got)
	_, err := r.NewWriter(new(bytes.Buffer)).Write([]byte("hunter2"))
	require.ErrorIs(t, err, redact.ErrClosed)
	_, _, err = r.JSON([]byte(`"hunter2"`))
	require.ErrorIs(t, err, redact.ErrClosed)
}

func TestSecretsDoNotPrint(t *testing.T) {
	secret := redact.Secret{Name: "A", Value: []byte("hunter2")}
	var log bytes.Buffer
	slog.New(slog.NewJSONHandler(&log, nil)).Info("", "s", secret)
	require.Contains(t, log.String(), `"s":"[redacted]"`)
	require.Equal(t, "[redacted] [redacted]", fmt.Sprintf("%#v %v", secret, redactor(t, "hunter2")))
}

func TestJSON(t *testing.T) {
	r := redactor(t, `pa"ss`, "12345678", `{"k":"v"}`, "x\", \"y")
	got, report, err := r.JSON([]byte(`{"pa\"ss": ["a pa\u0022ss", 12345678, 1.50, true], "n": 9007199254740993}`))
	require.NoError(t, err)
	require.Equal(t, `{"[NL-REDACTED:A]":["a [NL-REDACTED:A]","[NL-REDACTED:B]",1.50,true],"n":9007199254740993}`, string(got))
	require.Equal(t, 3, report.Count)

	for _, doc := range []string{`{"a":`, `{"cred": {"k": "v"}}`, `["x", "y"]`, `{"pa\"ss":1,"pa\\\"ss":2}`} {
		_, _, err := r.JSON([]byte(doc))
		require.ErrorIs(t, err, redact.ErrUnsafeJSON, doc)
	}
}
