//go:build unix

package e2e

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

// A provocation makes a real provider answer with one error code over HTTPS.
type provocation struct {
	code nlp.Code
	// status is the one that chapter 08 §6 gives the code.
	status int
	do     func(t *testing.T) reply
}

// on is a provocation that needs only a site as it comes, and an agent that may use api/*.
func on(do func(*site, agent) reply) func(*testing.T) reply {
	return func(t *testing.T) reply {
		s := newSite(t, siteConfig{})
		return do(s, s.enroll())
	}
}

// under shows the token under a grant with conditions.
func under(c provider.Conditions, context map[string]string) func(*testing.T) reply {
	return func(t *testing.T) reply {
		s := newSite(t, siteConfig{})
		return s.act(s.granted(c), nlp.Action{Type: nlp.ActionExec, Template: show, Context: context})
	}
}

// altered posts a good request with one part of its text replaced.
func altered(from, to string) func(*testing.T) reply {
	return on(func(s *site, a agent) reply {
		good := s.encode(&nlp.ActionRequest{Action: exec(show)})
		require.Contains(s.t, string(good), from)
		return s.post(a, bytes.Replace(good, []byte(from), []byte(to), 1))
	})
}

func requireOK(t *testing.T, r reply) {
	t.Helper()
	require.Empty(t, r.Error.Code, "%s", r.body)
	require.Equal(t, 2, r.status/100)
}

// A vendor signs attestations, with a JOSE library that the provider does not use for them.
type vendor struct {
	*site
	key *ecdsa.PrivateKey
}

func newVendor(t *testing.T) vendor {
	key := newKey(t)
	keys, err := json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: key.Public(), KeyID: "1"}}})
	require.NoError(t, err)
	return vendor{newSite(t, siteConfig{provider: provider.Config{Issuers: []provider.Issuer{{Domain: "example.com", Keys: keys}}}}), key}
}

func (v vendor) attest() string {
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: v.key}, new(jose.SignerOptions).WithType("JWT").WithHeader("kid", "1"))
	require.NoError(v.t, err)
	signed, err := signer.Sign(fmt.Appendf(nil, `{"iss":"example.com","sub":%q,"aud":"nl-protocol","iat":%d,"exp":%d,"jti":"j1",
		"nl_claims":{"agent_type":"coding_assistant","agent_version":"1.0.0","nl_protocol_version":"1.0"}}`, agentURI, v.now().Unix(), v.now().Unix()+600))
	require.NoError(v.t, err)
	jwt, err := signed.CompactSerialize()
	require.NoError(v.t, err)
	return jwt
}

func (v vendor) present(a agent, jwt string) reply {
	return v.post(a, v.encode(&nlp.ActionRequest{Agent: nlp.AgentRef{Attestation: jwt}, Action: exec(show)}))
}

var identityProvocations = []provocation{
	{"NL-E100", 401, on(func(s *site, a agent) reply {
		key := a.key.Reveal()
		return s.run(agent{key: nlp.NewCredential(key[:len(key)-1] + "0")}, show)
	})},
	{"NL-E101", 401, func(t *testing.T) reply {
		v := newVendor(t)
		a, jwt := v.enroll(), v.attest()
		requireOK(t, v.present(a, jwt))
		v.advance(time.Hour)
		return v.present(a, jwt)
	}},
	{"NL-E102", 403, under(provider.Conditions{MinTrustLevel: nlp.TrustVendor}, nil)},
	{"NL-E103", 403, on(func(s *site, a agent) reply {
		require.NoError(s.t, s.admin.Suspend(s.t.Context(), a.InstanceID, "review"))
		return s.run(a, show)
	})},
	{"NL-E104", 403, on(func(s *site, a agent) reply {
		_, err := s.https(adminKey).Revoke(s.t.Context(), nlp.RevocationRequest{InstanceID: a.InstanceID, Reason: "decommissioned"})
		require.NoError(s.t, err)
		return s.run(a, show)
	})},
	{"NL-E105", 401, on(func(s *site, a agent) reply {
		s.advance(a.ExpiresAt.Sub(s.now()))
		return s.run(a, show)
	})},
	{"NL-E106", 401, func(t *testing.T) reply {
		v := newVendor(t)
		v.key = newKey(t)
		return v.present(v.enroll(), v.attest())
	}},
	{"NL-E107", 401, func(t *testing.T) reply {
		v := newVendor(t)
		jwt := v.attest()
		requireOK(t, v.present(v.enroll(), jwt))
		return v.present(v.enroll(), jwt)
	}},
	{"NL-E108", 403, on(func(s *site, _ agent) reply { return s.act(s.granted(provider.Conditions{}), stdin("wc -c")) })},
}

var grantProvocations = []provocation{
	{"NL-E200", 403, on(func(s *site, a agent) reply { return s.run(a, "test -n {{nl:db/PASSWORD}}") })},
	{"NL-E201", 403, on(func(s *site, _ agent) reply {
		a := s.granted(provider.Conditions{})
		s.advance(2 * time.Hour)
		return s.run(a, show)
	})},
	{"NL-E202", 429, on(func(s *site, _ agent) reply {
		a := s.granted(provider.Conditions{MaxUses: new(1)})
		requireOK(s.t, s.run(a, show))
		return s.run(a, show)
	})},
	{"NL-E203", 403, under(provider.Conditions{AllowedEnvironments: []string{"staging"}}, map[string]string{"environment": "production"})},
	{"NL-E204", 403, under(provider.Conditions{RequireHumanApproval: true}, nil)},
	{"NL-E205", 403, under(provider.Conditions{AllowedContexts: map[string]string{"branch": "main"}}, map[string]string{"branch": "topic"})},
	{"NL-E206", 403, on(func(s *site, _ agent) reply {
		a := s.granted(provider.Conditions{MaxConcurrent: 1})
		s.start(s.pipe(a.key).Execute)
		return s.run(a, show)
	})},
}

// start begins a long action with the token, and returns once it is running.
// Its error comes on the channel.
func (s *site) start(execute func(context.Context, nlp.Action) (*nlp.ActionResponse, error)) <-chan error {
	ended := make(chan error, 1)
	s.background(func(ctx context.Context) error {
		_, err := execute(ctx, nlp.Action{Type: nlp.ActionExec, Template: "test -n '{{nl:api/TOKEN}}' && date >started; sleep 300", TimeoutMS: 300_000})
		ended <- err
		return nil
	})
	require.Eventually(s.t, func() bool { return s.file("started") != "" }, time.Minute, 2*time.Millisecond)
	return ended
}

func withBackend(backend provider.Backend) func(*testing.T) reply {
	return func(t *testing.T) reply {
		s := newSite(t, siteConfig{provider: provider.Config{Backends: map[string]provider.Backend{"vault": backend}}})
		return s.run(s.enroll("*"), "test -n {{nl:vault://kv/key}}")
	}
}

var actionProvocations = []provocation{
	{"NL-E300", 400, altered(`"type":"exec"`, `"type":"teleport"`)},
	{"NL-E301", 400, on(func(s *site, a agent) reply { return s.run(a, "test -n {{nl:api//TOKEN}}") })},
	{"NL-E302", 404, on(func(s *site, a agent) reply { return s.run(a, "test -n {{nl:api/MISSING}}") })},
	{"NL-E303", 408, on(func(s *site, a agent) reply {
		return s.act(a, nlp.Action{Type: nlp.ActionExec, Template: "sleep 60", TimeoutMS: 1000})
	})},
	{"NL-E304", 400, on(func(s *site, _ agent) reply {
		require.NoError(s.t, s.admin.AddSecret(s.t.Context(), "ci/TOKEN", []byte(rotated)))
		return s.run(s.enroll("*"), "test -n {{nl:TOKEN}}")
	})},
	{"NL-E305", 502, withBackend(func(context.Context, string) ([]byte, error) { return nil, errors.New("refused for " + password) })},
	{"NL-E306", 400, on(func(s *site, _ agent) reply { return s.run(s.enroll("*"), "test -n {{nl:vault://kv/key}}") })},
	{"NL-E307", 500, func(t *testing.T) reply {
		shell := filepath.Join(t.TempDir(), "sh")
		require.NoError(t, os.Symlink("/bin/sh", shell))
		s := newSite(t, siteConfig{provider: provider.Config{Exec: provider.ExecConfig{Shell: shell}}})
		require.NoError(t, os.Remove(shell))
		return s.run(s.enroll(), show)
	}},
	{"NL-E308", 500, withBackend(func(context.Context, string) ([]byte, error) { return []byte("ab"), nil })},
}

var auditProvocations = []provocation{
	{"NL-E500", 500, on(func(s *site, _ agent) reply {
		s.store.auditForged.Store(true)
		return s.request(http.MethodGet, "/nl/v1/audit", adminKey, nil)
	})},
	{"NL-E501", 403, on(func(s *site, a agent) reply { return s.request(http.MethodGet, "/nl/v1/audit", a.key, nil) })},
	{"NL-E502", 500, on(func(s *site, a agent) reply {
		requireOK(s.t, s.run(a, show))
		s.store.auditDown.Store(true)
		defer func() { require.Empty(s.t, s.file("ran"), "no audit entry, no action") }()
		return s.run(a, "date >ran")
	})},
}

var wireProvocations = []provocation{
	{"NL-E800", 400, altered(`"payload":`, `"payload"`)},
	{"NL-E801", 400, altered(`"nl_version":"1.0"`, `"nl_version":"2.0"`)},
	{"NL-E802", 409, on(func(s *site, a agent) reply {
		message := s.encode(&nlp.ActionRequest{Action: exec("exit 0")})
		requireOK(s.t, s.post(a, message))
		return s.post(a, bytes.Replace(message, []byte("exit 0"), []byte("exit 1"), 1))
	})},
	{"NL-E803", 413, on(func(s *site, a agent) reply {
		return s.post(a, []byte(strings.Repeat(" ", nlp.MaxMessageBytes+1)), "Expect", "100-continue")
	})},
	{"NL-E804", 415, on(func(s *site, a agent) reply {
		return s.post(a, s.encode(&nlp.ActionRequest{Action: exec(show)}), "Content-Type", "text/plain")
	})},
	{"NL-E805", 400, on(func(s *site, a agent) reply {
		message := s.encode(&nlp.ActionRequest{Action: exec(show)})
		s.advance(6 * time.Minute)
		return s.post(a, message)
	})},
	{"NL-E806", 400, altered(`"action_request"`, `"gossip"`)},
}
