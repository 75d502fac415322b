// Package paptest holds the parties and servers that the tests of PAP's
// extensions and transports share.
package paptest

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
)

// Search is the action that the default parties use.
const Search = "schema:SearchAction"

// Key returns the key of a named party. The defaults are "principal",
// "orchestrator" and "agent".
func Key(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

// DID returns the DID of Key(name).
func DID(name string) pap.DID {
	did, _ := pap.DIDOf(Key(name).Public()) // no hash is a weak key
	return did
}

// Scope permits each action on any object.
func Scope(actions ...string) (s pap.Scope) {
	for _, a := range actions {
		s.Actions = append(s.Actions, pap.ScopeAction{Action: a})
	}
	return s
}

// Chain returns the principal's mandate to the orchestrator for an hour, by default to search.
func Chain(tb testing.TB, terms pap.Terms) pap.Chain {
	tb.Helper()
	terms.Agent, terms.TTL = DID("orchestrator"), time.Now().Add(time.Hour)
	if terms.Scope.Actions == nil {
		terms.Scope = Scope(Search)
	}
	chain, err := pap.Issue(Key("principal"), terms)
	require.NoError(tb, err)
	return chain
}

// Initiator returns the orchestrator, by default with the default Chain.
func Initiator(tb testing.TB, cfg pap.InitiatorConfig) *pap.Initiator {
	tb.Helper()
	if cfg.Signer = Key("orchestrator"); cfg.Chain == nil {
		cfg.Chain = Chain(tb, pap.Terms{})
	}
	i, err := pap.NewInitiator(cfg)
	require.NoError(tb, err)
	return i
}

// Echo is an action that returns its input.
func Echo(action string) pap.Action {
	return pap.Action{Type: action, Handler: func(_ context.Context, call *pap.Call) (pap.Result, error) {
		return pap.Result{Value: call.Input}, nil
	}}
}

// Receiver returns the agent, which trusts the principal and by default echoes searches.
func Receiver(tb testing.TB, cfg pap.ReceiverConfig) *pap.Receiver {
	tb.Helper()
	cfg.Signer, cfg.Trust.Principals = Key("agent"), []pap.DID{DID("principal")}
	if cfg.Actions == nil {
		cfg.Actions = []pap.Action{Echo(Search)}
	}
	r, err := pap.NewReceiver(cfg)
	require.NoError(tb, err)
	tb.Cleanup(func() { r.Close() })
	return r
}

// Request is a search of the agent.
func Request() pap.Request {
	return pap.Request{Target: DID("agent"), Action: Search, Input: json.RawMessage(`{"query":"a private question"}`)}
}

// RequireSession runs Request through all six phases.
func RequireSession(tb testing.TB, t pap.Transport) {
	tb.Helper()
	tx, err := Initiator(tb, pap.InitiatorConfig{}).Run(tb.Context(), t, Request())
	require.NoError(tb, err)
	require.JSONEq(tb, string(Request().Input), string(tx.Result))
	require.True(tb, tx.Receipt.Bilateral())
}

// Decode reads JSON into v.
func Decode[T any](tb testing.TB, data []byte, v *T) {
	tb.Helper()
	require.NoError(tb, json.Unmarshal(data, v))
}

// Edit returns data with the first old replaced, and fails if there is none.
func Edit(tb testing.TB, data []byte, old, with string) []byte {
	tb.Helper()
	require.Contains(tb, string(data), old)
	return bytes.Replace(data, []byte(old), []byte(with), 1)
}

// Saved returns text as editors and shells save it: with a byte-order mark and
// CRLF, and as UTF-16.
func Saved(text string) [][]byte {
	text = "\ufeff" + strings.ReplaceAll(text+"\n", "\n", "\r\n")
	var wide []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	return [][]byte{[]byte(text), wide}
}
