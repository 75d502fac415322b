package ztnp_test

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/cloudflare/circl/sign/mldsa/mldsa44"
	"github.com/cloudflare/circl/sign/mldsa/mldsa65"
	"github.com/cloudflare/circl/sign/mldsa/mldsa87"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func keysByAlgorithm(t *testing.T) map[string]crypto.Signer {
	_, k44, err44 := mldsa44.GenerateKey(nil)
	_, k65, err65 := mldsa65.GenerateKey(nil)
	_, k87, err87 := mldsa87.GenerateKey(nil)
	require.NoError(t, errors.Join(err44, err65, err87))
	return map[string]crypto.Signer{
		"EdDSA": zt.NewKey(t), "ES256": must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)),
		"ML-DSA-44": k44, "ML-DSA-65": k65, "ML-DSA-87": k87,
	}
}

func newChannel() ztnp.Channel {
	end, _ := ztnp.Pipe()
	return must(ztnp.NewChannel(end))
}

var thePeer = ztnp.Peer{Target: zt.Target}

// A session is both ends of one negotiation.
type session struct {
	channel                ztnp.Channel
	caller, resource       *ztnp.Negotiation
	callerErr, resourceErr error
	sent                   []ztnp.Message
}

func negotiate(t testing.TB, caller, resource ztnp.Config) *session {
	ch := newChannel()
	return negotiateVia(t, caller, resource, ch, ch, nil)
}

// negotiateVia passes each message through edit, as a party in the middle could.
func negotiateVia(t testing.TB, caller, resource ztnp.Config, callerEnd, resourceEnd ztnp.Channel, edit func(*ztnp.Message)) *session {
	s := &session{channel: resourceEnd, caller: must(ztnp.NewCaller(caller, callerEnd)), resource: must(ztnp.NewResource(resource, resourceEnd))}
	var m ztnp.Message
	for turn := 0; turn == 0 || m.Type != ""; turn++ {
		end, err := s.caller, &s.callerErr
		if turn%2 == 1 {
			end, err = s.resource, &s.resourceErr
		}
		if m, *err = end.Step(t.Context(), m); m.Type != "" {
			if edit != nil {
				edit(&m)
			}
			s.sent = append(s.sent, m)
		}
	}
	return s
}

// present runs mode PA-C.
func present(t testing.TB, p *ztnp.Prover, r *ztnp.Requester) *session {
	return negotiate(t, ztnp.Config{Prover: p}, ztnp.Config{Requester: r})
}

func (s *session) ok(t testing.TB) *session {
	t.Helper()
	require.NoError(t, s.resourceErr)
	require.NoError(t, s.callerErr)
	require.True(t, s.caller.Done() && s.resource.Done())
	return s
}

// denied checks that both ends saw the same reasons, and that neither holds a Permit.
func (s *session) denied(t testing.TB, want ...ztnp.Code) {
	t.Helper()
	zt.Refused(t, s.resourceErr, want...)
	zt.Refused(t, s.callerErr, want...)
	require.Nil(t, s.resource.Permit())
	require.Nil(t, s.caller.Permit())
}

func (s *session) request() ztnp.Presentation {
	return must(s.caller.Present("GET", "https://localhost/"))
}

func (s *session) message(t ztnp.MessageType) ztnp.Message {
	for _, m := range s.sent {
		if m.Type == t {
			return m
		}
	}
	return ztnp.Message{}
}

// An object is JSON that a test reads or bends, with no help from the code under test.
type object map[string]any

func parseObject(data []byte) (o object) {
	if err := json.Unmarshal(data, &o); err != nil {
		panic(err)
	}
	return o
}

func (o object) json() []byte { return must(json.Marshal(o)) }

// with sets the member at a dotted path. The value absent removes it.
func (o object) with(path string, value any) object {
	out := parseObject(o.json())
	at, names := map[string]any(out), strings.Split(path, ".")
	for _, name := range names[:len(names)-1] {
		at = at[name].(map[string]any)
	}
	last := names[len(names)-1]
	if at[last] = value; value == any(absent) {
		delete(at, last)
	}
	return out
}

var absent = new(int)

func editBody(t ztnp.MessageType, path string, value any) func(*ztnp.Message) {
	return func(m *ztnp.Message) {
		if m.Type == t {
			m.Body = parseObject(m.Body).with(path, value).json()
		}
	}
}

func partOf(jws string, i int) object {
	return parseObject(must(jose.Decode(strings.Split(jws, ".")[i])))
}

func signJWS(key crypto.Signer, header object, payload []byte) string {
	input := jose.Encode(header.json()) + "." + jose.Encode(payload)
	return input + "." + jose.Encode(must(must(jose.NewSigner(key)).Sign([]byte(input))))
}

func thumbprint(key crypto.Signer) string { return must(jose.NewPublicKey(key.Public())).Thumbprint() }

func hashOf(s string) string {
	sum := sha256.Sum256([]byte(s))
	return jose.Encode(sum[:])
}

var challengeC2 = ztnp.Challenge{Nonce: "AAECAwQFBgcICQoLDA0ODw", Context: "mcp", Audience: zt.RequesterID}

// claimsC2 is appendix C.2, from the World's Issuer, with the enrollment_mode that
// the draft leaves out and a bind that answers challengeC2.
func claimsC2() object {
	return object{
		"ver": "0.2", "iss": zt.IssuerID, "sub": "agent:acme-corp/data-processor", "iat": 1745500800, "exp": 1745587200,
		"jti": "pa_01HVXYZ123ABC456DEF", "framework_id": zt.NIST, "tier": 3, "enrollment_mode": "assessed",
		"scope":  object{"kind": "agent", "target": "https://api.acme.com/agents/data-processor", "env": "prod"},
		"claims": object{"flags": object{"critical_open": false, "incident_open": false, "pii_access_allowed": true}},
		"bind": object{
			"method": "nonce_hash", "ctx": "mcp", "aud": zt.RequesterID,
			"nonce": hashOf(challengeC2.Nonce+"mcp"+zt.RequesterID) + "=",
		},
	}
}

func headerOf(w *zt.World) object {
	return object{"alg": "EdDSA", "typ": "posture-assertion+jwt", "kid": thumbprint(w.IssuerKey)}
}

func assertionOf(w *zt.World, claims object) string {
	return signJWS(w.IssuerKey, headerOf(w), claims.json())
}

func verify(r *ztnp.Requester, assertion string) error {
	_, err := r.VerifyAssertion(context.Background(), ztnp.Proof{Assertion: assertion}, challengeC2, ztnp.Peer{})
	return err
}

func verifyPermit(r *ztnp.Requester, ch ztnp.Channel, p ztnp.Presentation) error {
	_, err := r.VerifyPermit(context.Background(), ch, p, ztnp.Peer{})
	return err
}

var errDisk = errors.New("disk at /var/secret is full")

// brokenStore fails to remember single-use values.
type brokenStore struct{ ztnp.Store }

func (brokenStore) UseOnce(context.Context, string, time.Time, time.Time) (bool, error) {
	return true, errDisk
}
