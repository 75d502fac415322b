//go:build interop

package interop_test

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
)

// An extLine is a request to one of the papext scripts, or its answer.
type extLine struct {
	Op          string  `json:"op,omitempty"`
	DID         pap.DID `json:"did,omitempty"`
	Key         []byte  `json:"key,omitempty"`
	Seed        []byte  `json:"seed,omitempty"`
	Data        []byte  `json:"data,omitempty"`
	URL         string  `json:"url,omitempty"`
	Cipher      string  `json:"cipher,omitempty"`
	Encrypted   bool    `json:"encrypted,omitempty"`
	Authcrypted bool    `json:"authcrypted,omitempty"`
	Signed      bool    `json:"signed,omitempty"`
	Number      int     `json:"number,omitempty"`
	Error       string  `json:"error,omitempty"`
}

// An extPeer is a running script. It takes one request at a time.
type extPeer struct {
	in  *json.Encoder
	out *json.Decoder
}

func startExtPeer(t *testing.T, script string) extPeer {
	cmd := node(t, script)
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's end has killed it
	return extPeer{json.NewEncoder(in), json.NewDecoder(out)}
}

func (p extPeer) call(t *testing.T, request extLine) (answer extLine) {
	t.Helper()
	require.NoError(t, p.in.Encode(request))
	require.NoError(t, p.out.Decode(&answer))
	require.Empty(t, answer.Error, request.Op)
	return answer
}

// extMust is for setup, which fails only if the test is wrong.
func extMust[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func extKey(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

func extDID(name string) pap.DID { return extMust(pap.DIDOf(extKey(name).Public())) }

func extServe(t *testing.T, h http.Handler) string {
	s := httptest.NewServer(h)
	t.Cleanup(s.Close)
	return s.URL
}

// extReceiver returns an agent that echoes searches.
func extReceiver(t *testing.T) *pap.Receiver {
	r := extMust(pap.NewReceiver(pap.ReceiverConfig{
		Signer: extKey("agent"), Trust: pap.Trust{Principals: []pap.DID{extDID("principal")}},
		Actions: []pap.Action{{Type: "schema:SearchAction", Handler: func(_ context.Context, call *pap.Call) (pap.Result, error) {
			return pap.Result{Value: call.Input}, nil
		}}},
	}))
	t.Cleanup(func() { r.Close() })
	return r
}

// requireExtSession runs all six phases against an extReceiver.
func requireExtSession(t *testing.T, transport pap.Transport) {
	t.Helper()
	const input = `{"query":"Zoë <&> \"x\""}`
	scope := pap.Scope{Actions: []pap.ScopeAction{{Action: "schema:SearchAction"}}}
	chain := extMust(pap.Issue(extKey("principal"), pap.Terms{Agent: extDID("orchestrator"), Scope: scope, TTL: time.Now().Add(time.Hour)}))
	initiator := extMust(pap.NewInitiator(pap.InitiatorConfig{Signer: extKey("orchestrator"), Chain: chain}))
	tx, err := initiator.Run(t.Context(), transport, pap.Request{Target: extDID("agent"), Action: "schema:SearchAction", Input: []byte(input)})
	require.NoError(t, err)
	require.JSONEq(t, input, string(tx.Result))
	require.True(t, tx.Receipt.Bilateral())
}
