package nlp_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
)

func TestParseReference(t *testing.T) {
	for text, want := range map[string]nlp.Reference{
		"API_KEY":                              {Path: "API_KEY"},
		"tls/cert.pem":                         {Path: "tls/cert.pem"},
		"myapp/production/payments/STRIPE_KEY": {Path: "myapp/production/payments/STRIPE_KEY"},
		"aws-sm://us-east-1/a.b/c/d/db-pass":   {Provider: "aws-sm", Path: "us-east-1/a.b/c/d/db-pass"},
		"@Company-B.com/api/KEY@v2":            {Domain: "company-b.com", Path: "api/KEY", Version: 2},
		"api/TOKEN@latest":                     {Path: "api/TOKEN"},
		"api/TOKEN@previous":                   {Path: "api/TOKEN", Version: nlp.VersionPrevious},
		"{{nl:api/TOKEN@v30}}":                 {Path: "api/TOKEN", Version: 30},
	} {
		got, err := nlp.ParseReference(text)
		require.NoError(t, err, text)
		require.Equal(t, want, got)
	}
	for _, text := range []string{
		"", " A", "A ", "a b", "é", "a//b", "/a", "a/", "a.b/c", "a/b/c/d/e", "..", "p://a/../b", "p://", "://a", "@", "@a.com", "@a..com/b", "@-a/b",
		"@a.com/p://x", "a@", "a@v0", "a@v01", "a@v+1", "a@1", "a@V1", "a@v-1", "a@v1@v2", "a@v4294967297", "a\n", "$(x)", "{{nl:a", "{{nl:a}} ", strings.Repeat("a", 513),
	} {
		_, err := nlp.ParseReference(text)
		require.ErrorIs(t, err, nlp.ErrInvalidPlaceholder, "%q", text)
	}
}

func TestReferenceParts(t *testing.T) {
	for text, want := range map[string]string{"n": ",,,n", "c/n": ",,c,n", "p/e/n": "p,e,,n", "p/e/c/n@v2": "p,e,c,n", "x://a/b": ",,,a/b"} {
		ref, err := nlp.ParseReference(text)
		require.NoError(t, err)
		p, e, c, n := ref.Parts()
		require.Equal(t, want, strings.Join([]string{p, e, c, n}, ","))
	}
}

func TestParseTemplate(t *testing.T) {
	for template, want := range map[string]string{
		"":                          "",
		"{{.Go}} {{ nl:A }}":        "{{.Go}} {{ nl:A }}",
		"{{nl:A}}{{nl:A}}x{{nl:B}}": "<A><A>x<B>",
		"a {{{{nl:A}} {{nl:B@v2}}":  "a {{nl:A}} <B@v2>",
		"{{{nl:A}}}":                "{<A>}",
		"{{{{{nl:A}}":               "{{{nl:A}}",
	} {
		segments, err := nlp.ParseTemplate(template)
		require.NoError(t, err, template)
		got := ""
		for _, s := range segments {
			if got += s.Text; s.Ref != nil {
				got += "<" + s.Ref.String() + ">"
			}
		}
		require.Equal(t, want, got)
	}
	for _, template := range []string{"{{nl:", "{{nl:}}", "{{nl:A}", "{{nl:A}} {{nl: B}}", "{{nl:{{nl:A}}}}"} {
		_, err := nlp.ParseTemplate(template)
		require.ErrorIs(t, err, nlp.ErrInvalidPlaceholder, template)
	}
}

func FuzzParseTemplate(f *testing.F) {
	for _, seed := range []string{"curl {{nl:api/TOKEN@v3}}", "{{{{nl:A}}", "{{{nl:@a.com/b@previous}}}", "{{nl:p://a/b}}"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		escaped, err := nlp.ParseTemplate(strings.ReplaceAll(text, "{{nl:", "{{{{nl:"))
		require.NoError(t, err)
		if text != "" {
			require.Equal(t, []nlp.Segment{{Text: text}}, escaped)
		}
		segments, err := nlp.ParseTemplate(text)
		if err != nil {
			require.ErrorIs(t, err, nlp.ErrInvalidPlaceholder)
		}
		for _, s := range segments {
			if s.Ref != nil {
				again, err := nlp.ParseReference("{{nl:" + s.Ref.String() + "}}")
				require.NoError(t, err)
				require.Equal(t, *s.Ref, again)
			}
		}
	})
}
