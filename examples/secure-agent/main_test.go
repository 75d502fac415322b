package main

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/ztnp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func startWorld(t *testing.T) *world {
	w, err := newWorld(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, w.close()) })
	return w
}

func TestEveryLayerReports(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out, coldRoom))
	for _, name := range []string{"npamp", "ztnp", "pap", "muacp", "nlp"} {
		require.Contains(t, "\n"+out.String(), "\n"+name+" ")
	}
}

func TestBothAgentsEndWithOneReceiptAndNoSecret(t *testing.T) {
	w := startWorld(t)
	got, err := w.assistant.ask(t.Context(), w.warehouse.addr(), coldRoom)
	require.NoError(t, err)

	require.Equal(t, npamp.High, got.link.Profile)
	require.Equal(t, report{
		Celsius: 3.5, For: "Alice", Caller: "agent:assistant", Tier: 3,
		Logbook: "entry 1 filed with token [NL-REDACTED:logbook/TOKEN]",
	}, got.report)
	require.Equal(t, []entry{{Room: coldRoom, Celsius: 3.5}}, w.logbook.filed())

	require.Len(t, w.warehouse.kept(), 1)
	theirs, err := json.Marshal(w.warehouse.kept()[0])
	require.NoError(t, err)
	ours, err := json.Marshal(got.receipt)
	require.NoError(t, err)
	require.JSONEq(t, string(theirs), string(ours))
	require.Len(t, got.receipt.Receipt().Signatures, 2)
	require.NotContains(t, string(ours), `Alice"`)
}

// refused asserts that err ended a session before it had any effect.
func refused(t *testing.T, w *world, err, want error) {
	t.Helper()
	require.ErrorIs(t, err, want)
	require.NotContains(t, err.Error(), w.logbook.token)
	require.Empty(t, w.logbook.filed())
	require.Empty(t, w.warehouse.kept())
}

func TestEachLayerRefuses(t *testing.T) {
	redelegate := func(t *testing.T, w *world, person party, action string) {
		var err error
		w.assistant.chain, err = delegate(person, w.assistant.chain.Leaf().Agent, action)
		require.NoError(t, err)
	}
	stranger := func(t *testing.T, w *world, trusts func(own *npamp.Identity) []npamp.KeyID) {
		id, err := npamp.GenerateIdentity()
		require.NoError(t, err)
		w.assistant.endpoint, err = npamp.NewEndpoint(npamp.Config{Identity: id, TrustedKeys: trusts(id), Profile: npamp.High})
		require.NoError(t, err)
	}
	for name, c := range map[string]struct {
		change func(t *testing.T, w *world)
		room   string
		want   error
		cause  string // of a failure behind the warehouse, which PAP carries as text
	}{
		"npamp: a caller that is not pinned": {want: npamp.ErrDecryptFailed, change: func(t *testing.T, w *world) {
			stranger(t, w, func(*npamp.Identity) []npamp.KeyID { return w.pinned })
		}},
		"npamp: a server that is not pinned": {want: npamp.ErrUntrustedPeer, change: func(t *testing.T, w *world) {
			stranger(t, w, (*npamp.Identity).KeyIDs)
		}},
		"ztnp: a low tier": {want: ztnp.ErrTierLow, change: func(t *testing.T, w *world) {
			var err error
			w.assistant.prover, err = attest(t.Context(), w.assessor, "agent:trainee", leastTier-1)
			require.NoError(t, err)
		}},
		"ztnp: another assessor of the same name": {want: ztnp.ErrInvalidSignature, change: func(t *testing.T, w *world) {
			assessor, err := ztnp.NewIssuer(ztnp.IssuerConfig{ID: w.assessor.ID(), Signer: newParty()})
			require.NoError(t, err)
			w.assistant.prover, err = attest(t.Context(), assessor, "agent:assistant", leastTier)
			require.NoError(t, err)
		}},
		"pap: a stranger's mandate": {want: pap.ErrUntrusted, change: func(t *testing.T, w *world) {
			redelegate(t, w, newParty(), checkAction)
		}},
		"pap: a mandate for another action": {want: pap.ErrNotPermitted, change: func(t *testing.T, w *world) {
			redelegate(t, w, w.alice, "schema:OrderAction")
		}},
		"muacp: another room": {room: "vault", want: pap.ErrExecution, cause: "ERR_FORBIDDEN"},
		"nlp: a revoked grant": {want: pap.ErrExecution, cause: "NL-E200", change: func(t *testing.T, w *world) {
			grants, err := w.operator.Grants(t.Context(), warehouseAgent)
			require.NoError(t, err)
			_, err = w.operator.Revoke(t.Context(), nlp.RevocationRequest{GrantID: grants[0].ID})
			require.NoError(t, err)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			w := startWorld(t)
			if c.change != nil {
				c.change(t, w)
			}
			_, err := w.assistant.ask(t.Context(), w.warehouse.addr(), cmp.Or(c.room, coldRoom))
			refused(t, w, err, c.want)
			if c.cause != "" {
				require.ErrorContains(t, err, c.cause)
			}
		})
	}
}

func TestAValidMandateDoesNotSkipZTNP(t *testing.T) {
	w := startWorld(t)
	association, err := npampnet.Dial(t.Context(), w.warehouse.addr(), w.assistant.endpoint, npampnet.Config{})
	require.NoError(t, err)
	defer association.Close()
	bare := &http.Transport{DialTLSContext: association.DialContext}
	defer bare.CloseIdleConnections()

	_, err = w.assistant.session(t.Context(), bare, coldRoom)
	refused(t, w, err, pap.ErrTransport)
	require.ErrorContains(t, err, "PERMIT_MISSING")
}
