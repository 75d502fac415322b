package provider_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func TestExecKeepsASecretAsData(t *testing.T) {
	needsShell(t)
	dir := t.TempDir()
	w := newWorld(t, func(c *provider.Config) { c.Exec.Dir = dir })
	const hostile = "a'b\"c $(touch ran) `touch ran`; \\n * %s\n-x"
	w.add("HOSTILE", hostile)
	a := w.enroll(botURI, "*")
	for _, quoting := range []string{`{{nl:HOSTILE}}`, `'{{nl:HOSTILE}}'`, `"{{nl:HOSTILE}}"`} {
		r := a.ok(sh(`printf %s ` + quoting + ` > out`))
		got, err := os.ReadFile(filepath.Join(dir, "out"))
		require.NoError(t, err)
		require.Equal(t, hostile, string(got))
		require.Equal(t, []string{"HOSTILE"}, r.SecretsUsed)
		require.False(t, r.Redacted)
	}
	require.NoFileExists(t, filepath.Join(dir, "ran"))
}

func TestExecOutcomes(t *testing.T) {
	needsShell(t)
	w := newWorld(t)
	a := w.enroll(botURI, "api/*")

	r := a.ok(sh(`echo 'Bearer {{nl:TOKEN}}' '{{{{nl:x}}'`))
	require.Equal(t, "Bearer [NL-REDACTED:api/TOKEN] {{nl:x}}\n", r.Result.Stdout)
	require.True(t, r.Redacted)
	require.Equal(t, 1, r.RedactedCount)
	e := w.last("exec")
	require.Equal(t, []string{r.AuditRef, "api/TOKEN", "success", r.RequestID, "human:alice"}, []string{e.EntryID, e.Target, e.Result, e.CorrelationID, e.DelegatedBy})
	require.Equal(t, e.Sequence-1, w.last("authorize").Sequence)

	r, err := a.Execute(ctx, sh(`echo {{nl:api/TOKEN}} >&2; exit 3`))
	require.ErrorIs(t, err, nlp.ErrCommandFailed)
	require.Equal(t, nlp.ActionResult{Stderr: "[NL-REDACTED:api/TOKEN]\n", ExitCode: 3}, *r.Result)
	require.Equal(t, nlp.StatusError, r.Status)

	require.ErrorContains(t, errOf(a.Execute(ctx, sh(`./no-such-program`))), "status 127: a program was not found")

	slow := sh(`echo {{nl:api/TOKEN}}; exec sleep 60`)
	slow.TimeoutMS = 100
	r, err = a.Execute(ctx, slow)
	require.ErrorIs(t, err, nlp.ErrTimeout)
	require.Equal(t, nlp.StatusTimeout, r.Status)
	require.NotContains(t, r.Result.Stdout, tokenText)
	e = w.last("exec")
	require.Equal(t, []string{"timeout", "timeout", "100", "[15]"}, []string{e.Result, meta(e, "exit_reason"), meta(e, "timeout_ms"), meta(e, "signals")})
	require.NotContains(t, jsonOf(t, w.entries("")), tokenText)
}

func TestKillAfter(t *testing.T) {
	needsShell(t)
	w := newWorld(t, func(c *provider.Config) { c.Exec.KillAfter = 50 * time.Millisecond })
	stubborn := sh(`trap '' TERM; sleep 60`)
	stubborn.TimeoutMS = 1000
	require.ErrorIs(t, errOf(w.enroll(botURI, "*").Execute(ctx, stubborn)), nlp.ErrTimeout)
	e := w.last("exec")
	require.Equal(t, "[15,9]", meta(e, "signals"))
	waited, err := strconv.Atoi(meta(e, "graceful_wait_ms"))
	require.NoError(t, err)
	require.Less(t, waited, 5000)
}

func TestInjection(t *testing.T) {
	needsShell(t)
	w := newWorld(t)
	w.add("api/OTHER", "second-value-1234")
	a := w.enroll(botURI, "api/*")

	r := a.ok(nlp.Action{Type: nlp.ActionInjectStdin, Command: `cat; echo " {{nl:OTHER}}"`, SecretRef: "{{nl:api/TOKEN}}"})
	require.Equal(t, "[NL-REDACTED:api/TOKEN] [NL-REDACTED:api/OTHER]\n", r.Result.Stdout)
	require.Equal(t, []string{"api/TOKEN", "api/OTHER"}, r.SecretsUsed)

	files := nlp.Action{Type: nlp.ActionInjectTempfile, Command: `echo {{nl:F}}; ls -l {{nl:F}}; cat {{nl:F}}`, FileRefs: map[string]string{"F": "api/TOKEN"}}
	lines := strings.Split(a.ok(files).Result.Stdout, "\n")
	require.Len(t, lines, 3)
	require.True(t, filepath.IsAbs(lines[0]))
	require.NoFileExists(t, lines[0])
	require.Contains(t, lines[1], "-r--------")
	require.Equal(t, "[NL-REDACTED:api/TOKEN]", lines[2])

	files.FileRefs["UNUSED"] = "api/OTHER"
	a.refused(files, nlp.ErrInvalidPlaceholder)
}

func TestTemplate(t *testing.T) {
	needsShell(t)
	dir, outside := t.TempDir(), filepath.Join(t.TempDir(), "outside")
	w := newWorld(t, func(c *provider.Config) { c.Exec.TemplateDir = dir })
	a := w.enroll(botURI, "*")
	require.NoError(t, os.WriteFile(filepath.Join(dir, "app.tmpl"), []byte("\ufeffA={{nl:TOKEN}}\r\nB={{nl:TOKEN}}\r\n"), 0o600))
	require.NoError(t, os.WriteFile(outside, []byte("x"), 0o600))
	require.NoError(t, os.Symlink(outside, filepath.Join(dir, "link")))

	var path string
	for _, action := range []nlp.Action{
		{TemplateContent: "A={{nl:TOKEN}}\nB={{nl:TOKEN}}\n"}, {TemplatePath: "app.tmpl"}, {TemplatePath: filepath.Join(dir, "app.tmpl")},
	} {
		action.Type, action.OutputPath = nlp.ActionTemplate, "/anywhere/app.conf"
		r := a.ok(action).Result
		path = r.OutputPath
		require.Equal(t, nlp.ActionResult{OutputPath: path, ResolvedCount: 2, Permissions: "0600"}, *r)
		got, err := os.ReadFile(path)
		require.NoError(t, err)
		require.Equal(t, "A="+tokenText+"\nB="+tokenText+"\n", string(got))
	}
	for _, name := range []string{outside, "../" + filepath.Base(filepath.Dir(outside)) + "/outside", "link", ".", "absent"} {
		a.refused(nlp.Action{Type: nlp.ActionTemplate, TemplatePath: name}, nlp.ErrMalformed)
	}
	w.add("BIG", strings.Repeat("0123456789", 400))
	a.refused(nlp.Action{Type: nlp.ActionTemplate, TemplateContent: strings.Repeat("{{nl:BIG}}", 4200)}, nlp.ErrTooLarge)

	require.NoError(t, w.admin.Suspend(ctx, a.id, "test"))
	require.NoFileExists(t, path)

	newWorld(t).enroll(botURI, "*").refused(nlp.Action{Type: nlp.ActionTemplate, TemplatePath: "app.tmpl"}, nlp.ErrForbidden)
}

func TestASecretLeftInAFileIsStillRedacted(t *testing.T) {
	needsShell(t)
	dir := t.TempDir()
	w := newWorld(t, func(c *provider.Config) { c.Exec.Dir = dir })
	w.add("PIN", "48151")
	a := w.enroll(botURI, "*")
	a.ok(sh(`printf %s {{nl:TOKEN}} > kept`))
	require.Equal(t, "[NL-REDACTED:api/TOKEN]", a.ok(sh(`cat kept`)).Result.Stdout)

	// A short secret is watched only once it has been rendered.
	require.Equal(t, "48151\n", a.ok(sh(`echo 48151`)).Result.Stdout)
	require.Equal(t, "echo [NL-REDACTED:PIN]", w.last("exec").Detail)
	a.ok(nlp.Action{Type: nlp.ActionTemplate, TemplateContent: "{{nl:PIN}}"})
	require.Equal(t, "[NL-REDACTED:PIN]\n", a.ok(sh(`echo 48151`)).Result.Stdout)
}

func TestEachShortSecretIsRedactedForItsOwnAction(t *testing.T) {
	w := newWorld(t)
	a := w.enroll(botURI, "*")
	const count = 20 // more than are kept ready
	for i := range count {
		w.add(fmt.Sprint("P", i), fmt.Sprint("pin", i, "x"))
	}
	for i := range 2 * count {
		name := fmt.Sprint("P", i%count)
		require.JSONEq(t, `{"key":"[NL-REDACTED:`+name+`]"}`, string(a.ok(sdk("leak", name)).Result.Data))
	}
}

func TestSDKProxy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		a := w.enroll(botURI, "*")
		a.gets(use("TOKEN"), tokenText)
		require.JSONEq(t, `{"key":"[NL-REDACTED:api/TOKEN]"}`, string(a.ok(sdk("leak", "TOKEN")).Result.Data))
		for operation, code := range map[string]nlp.Code{
			"fail": nlp.ErrCommandFailed, "panic": nlp.ErrInternal, "garble": nlp.ErrSanitizationFailure, "wait": nlp.ErrTimeout,
		} {
			r, err := a.Execute(ctx, sdk(operation, "TOKEN"))
			require.ErrorIs(t, err, code)
			require.NotContains(t, jsonOf(t, r), tokenText)
			require.Equal(t, code, w.last("sdk_proxy").ErrorCode)
		}
		require.NotContains(t, fmt.Sprint(w.eventsOf(provider.EventAction)), tokenText)
		other := use("TOKEN")
		other.Provider = "aws"
		a.refused(other, nlp.ErrBackendNotConfigured)
	})
}

func TestBackends(t *testing.T) {
	var fetched atomic.Int32
	w := newWorld(t, func(c *provider.Config) {
		c.Backends = map[string]provider.Backend{"kv": func(_ context.Context, path string) ([]byte, error) {
			fetched.Add(1)
			switch path {
			case "app/key":
				return []byte("from-the-backend"), nil
			case "app/short":
				return []byte("abc"), nil
			case "app/down":
				return nil, errDisk
			}
			return nil, provider.ErrNotFound
		}}
	})
	a := w.register(botURI)
	a.grant(w.permission(provider.Conditions{MaxUses: new(2)}, "kv://app/*", "none://*"))
	dry := use("kv://app/key")
	dry.DryRun = true
	a.ok(dry)
	a.refused(use("kv://other/key"), nlp.ErrNoGrant)
	a.refused(use("none://key"), nlp.ErrBackendNotConfigured)
	a.refused(use("kv://app/key@v2"), nlp.ErrInvalidPlaceholder)
	require.Zero(t, fetched.Load())

	// None of these takes a use.
	a.refused(use("kv://app/absent"), nlp.ErrSecretNotFound)
	a.refused(use("kv://app/short"), nlp.ErrSanitizationFailure)
	require.NotContains(t, a.refusal(use("kv://app/down"), nlp.ErrBackendUnavailable).Error(), errDisk.Error())

	a.gets(use("kv://app/key"), "from-the-backend")
	require.JSONEq(t, `{"key":"[NL-REDACTED:kv://app/key]"}`, string(a.ok(sdk("leak", "kv://app/key")).Result.Data))
	a.refused(use("kv://app/key"), nlp.ErrLimitExceeded)
}

func TestBadReferences(t *testing.T) {
	w := newWorld(t, func(c *provider.Config) { c.Limits.SecretsPerAction = 2 })
	a := w.enroll(botURI, "*")
	for _, text := range []string{"{{nl:}}", "{{nl:a b}}", "{{nl:TOKEN", "{{nl:TOKEN@v0}}", "{{nl:a}}{{nl:b}}{{nl:c}}"} {
		a.refused(nlp.Action{Type: nlp.ActionTemplate, TemplateContent: text}, nlp.ErrInvalidPlaceholder)
	}
	a.refused(use("a/../b"), nlp.ErrInvalidPlaceholder)
	a.refused(use("@nobody.example/x"), nlp.ErrUnknownTrustDomain)

	// A value in the place of a name goes neither back nor into the log.
	require.NotContains(t, jsonOf(t, a.refusal(use(tokenText), nlp.ErrSecretNotFound)), tokenText)
	require.NotContains(t, jsonOf(t, w.entries("")), tokenText)
}

func TestRunningLimitAndClose(t *testing.T) {
	w := newWorld(t, func(c *provider.Config) { c.Limits.Running = 1 })
	a := w.enroll(botURI, "*")
	notices := a.Notices()
	done := a.wait("TOKEN")
	require.Equal(t, time.Second, a.refusal(use("TOKEN"), nlp.ErrUnavailable).RetryAfter())

	require.NoError(t, w.p.Close())
	require.Equal(t, "cancelled", meta(w.last("sdk_proxy"), "exit_reason"))
	require.ErrorIs(t, <-done, nlp.ErrUnavailable)
	require.Nil(t, <-notices)
	require.ErrorIs(t, w.admin.AddSecret(ctx, "X", []byte("value")), nlp.ErrClosed)
}

func TestAFailingStoreDenies(t *testing.T) {
	store := newFaultyStore()
	w := newWorld(t, withStore(store))
	a := w.register(botURI)
	a.grant(w.permission(provider.Conditions{MaxUses: new(2)}, "*"))
	a.ok(use("TOKEN"))
	for _, method := range []string{"Agent", "Grants", "SecretVersions", "TakeLease", "Grant", "SecretValues"} {
		store.at(method, func() error { return errDisk })
		require.NotContains(t, a.refusal(use("TOKEN"), nlp.ErrUnavailable).Error(), errDisk.Error(), method)
	}
	store.before.Store(nil)
	a.ok(use("TOKEN")) // the use was given back each time
}
