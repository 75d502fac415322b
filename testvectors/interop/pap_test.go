//go:build interop

package interop_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/market"
	"github.com/agentproto/agentproto/pap/paphttp"
)

// What two JSON writers are most likely to spell differently.
const (
	papText       = "Zoë <&> 東京 😂 \"/\\\t\x01\x7f\u2028"
	papConditions = `{"max_price":1250.50,"seats":2,"big":18446744073709551615,"low":-9223372036854775808,` +
		`"floats":[1.0,1E2,-0.0,1e15,1e16,1.5e300,0.00001,1e-6,0.1],"😂":{"b":null,"a":[true]},"\ufb33":"\u00e9 <&> \u2028\u001f"}`
	papReserve = "schema:ReserveAction"
)

// papPeer is pap-protocol in a process of its own.
type papPeer struct {
	in  *json.Encoder
	out *json.Decoder
}

func (p papPeer) try(t *testing.T, call ...string) (values []string, refusal string) {
	t.Helper()
	var answer struct {
		Values  []string
		Refusal string
	}
	require.NoError(t, p.in.Encode(call))
	require.NoError(t, p.out.Decode(&answer))
	return answer.Values, answer.Refusal
}

func (p papPeer) call(t *testing.T, call ...string) []string {
	t.Helper()
	values, refusal := p.try(t, call...)
	require.Empty(t, refusal)
	return values
}

func (p papPeer) refuses(t *testing.T, call ...string) {
	t.Helper()
	_, refusal := p.try(t, call...)
	require.Regexp(t, "(?i)signature|verif", refusal)
}

func papKey(n byte) ed25519.PrivateKey { return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{n}, 32)) }

func papDID(n byte) pap.DID {
	did, _ := pap.DIDOf(papKey(n).Public())
	return did
}

func papJSON(t *testing.T, v json.Marshaler) string {
	data, err := v.MarshalJSON()
	require.NoError(t, err)
	return string(data)
}

func papVerifier(t *testing.T) *pap.Verifier {
	v, err := pap.NewVerifier(pap.VerifierConfig{Trust: pap.Trust{Principals: []pap.DID{papDID(1)}, BareTokenIssuers: []pap.DID{papDID(3)}}})
	require.NoError(t, err)
	return v
}

// papFractions are the fractions of a second that are spelled with 0, 3, 6 and 9 digits.
var papFractions = []time.Duration{0, 500 * time.Millisecond, 120 * time.Microsecond, 123456780}

func TestPAP(t *testing.T) {
	cmd := python(t, "pap_peer.py")
	stdin, err := cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	defer func() {
		stdin.Close()
		require.NoError(t, cmd.Wait())
	}()
	p := papPeer{json.NewEncoder(stdin), json.NewDecoder(stdout)}
	t.Run("their chain", p.theirChain)
	t.Run("our chain", p.ourChain)
	t.Run("random numbers", p.numbers)
	t.Run("tokens", p.tokens)
	t.Run("receipts", p.receipts)
	t.Run("advertisements", p.advertisements)
	t.Run("disclosure hashes", p.disclosures)
	t.Run("their client, our server", p.sixPhases)
}

func (p papPeer) verifyTheirs(t *testing.T, conditions string) pap.Chain {
	got := p.call(t, "issue_chain", conditions, papText)
	chain, err := pap.ParseChain([]byte("[" + got[0] + "," + got[1] + "]"))
	require.NoError(t, err)
	_, err = papVerifier(t).VerifyChain(t.Context(), chain)
	require.NoError(t, err)
	hash, _ := chain.Leaf().Hash()
	require.Equal(t, got[2], hash)
	return chain
}

func (p papPeer) theirChain(t *testing.T) {
	chain := p.verifyTheirs(t, papConditions)
	leaf := chain.Leaf()
	require.Equal(t, "1250.5", string(leaf.Scope.Actions[0].Conditions["max_price"]))
	require.Equal(t, papText, leaf.DisclosureSet.Entries[0].Permitted[1])

	// One chain with links from both sides.
	chain, err := chain.Delegate(papKey(3), pap.Terms{Agent: papDID(4), Scope: leaf.Scope, TTL: leaf.TTL})
	require.NoError(t, err)
	p.call(t, "verify_chain", papJSON(t, chain[0]), papJSON(t, chain[1]), papJSON(t, chain[2]))
}

func (p papPeer) ourChain(t *testing.T) {
	for i, fraction := range papFractions {
		issued := time.Now().Truncate(time.Second).Add(fraction).In(time.FixedZone("", 19800))
		terms := pap.Terms{
			Agent: papDID(2), IssuedAt: issued, TTL: issued.Add(time.Hour),
			Scope:         pap.Scope{Actions: []pap.ScopeAction{{Action: "schema:SearchAction"}, {Action: papReserve, Object: "x:Größe"}}},
			DisclosureSet: pap.DisclosureSet{Entries: []pap.DisclosureEntry{{Type: "schema:Person", Permitted: []string{"schema:name"}, NoRetention: i > 1}}},
		}
		require.NoError(t, json.Unmarshal([]byte(papConditions), &terms.Scope.Actions[1].Conditions))
		if i%2 == 1 {
			terms.PaymentProof = &pap.PaymentProof{Type: []string{"Lightning", "Ecash"}[i/2], Hash: strings.Repeat("A", 43)}
		}
		chain, err := pap.Issue(papKey(1), terms)
		require.NoError(t, err)
		terms.Agent = papDID(3)
		chain, err = chain.Delegate(papKey(2), terms)
		require.NoError(t, err)
		hash, _ := chain.Leaf().Hash()
		root, child := papJSON(t, chain[0]), papJSON(t, chain[1])
		require.Equal(t, []string{hash}, p.call(t, "verify_chain", root, child))
		p.refuses(t, "verify_chain", root, strings.Replace(child, "1250.5", "1250.6", 1))
	}
}

// Whatever float the reference signs, we must spell as it did.
func (p papPeer) numbers(t *testing.T) {
	random := rand.New(rand.NewPCG(20260315, 0))
	var list []string
	for len(list) < 3000 {
		if f := math.Float64frombits(random.Uint64()); !math.IsNaN(f) && math.Abs(f) < 1e308 {
			list = append(list, fmt.Sprintf("%e", f), fmt.Sprint(random.NormFloat64()*math.Pow10(random.IntN(30)-10)), fmt.Sprintf("%.2f", random.Float64()*1e4))
		}
	}
	p.verifyTheirs(t, `{"n":[`+strings.Join(list, ",")+`]}`)
}

func (p papPeer) tokens(t *testing.T) {
	v := papVerifier(t)
	token, err := pap.ParseToken([]byte(p.call(t, "issue_token", string(papDID(4)), papText)[0]))
	require.NoError(t, err)
	_, err = v.VerifyToken(t.Context(), papDID(4), token, nil)
	require.NoError(t, err)

	for _, fraction := range papFractions {
		issued := time.Now().Truncate(time.Second).Add(fraction)
		token, err := pap.NewToken(papKey(3), papDID(4), papText, issued, issued.Add(time.Hour))
		require.NoError(t, err)
		require.Equal(t, []string{token.Nonce}, p.call(t, "verify_token", papJSON(t, token)))
		token.IssuedAt = token.IssuedAt.Add(1)
		p.refuses(t, "verify_token", papJSON(t, token))
	}
}

func (p papPeer) receipts(t *testing.T) {
	theirs, err := pap.ParseReceipt([]byte(p.call(t, "issue_receipt", papText)[0]))
	require.NoError(t, err)
	require.NoError(t, theirs.CoSign(papKey(4)))
	require.Equal(t, []string{papText}, p.call(t, "verify_receipt", papJSON(t, theirs)))

	ours := func(form pap.Form, commitment string) *pap.Receipt {
		r := &pap.Receipt{
			SessionID: "s", Action: papReserve, Initiator: papDID(3), Receiver: papDID(4),
			Executed: papText, PaymentCommitment: commitment, Timestamp: time.Now(),
		}
		require.NoError(t, r.Sign(papKey(3), form))
		require.NoError(t, r.Attest(papKey(3), pap.OutcomePartial, time.Now()))
		return r
	}
	for _, commitment := range []string{"", strings.Repeat("A", 43)} {
		text := p.call(t, "co_sign", papJSON(t, ours(pap.FormReference, commitment)))[0]
		p.call(t, "verify_receipt", text)
		both, err := pap.ParseReceipt([]byte(text))
		require.NoError(t, err)
		_, err = both.Verify()
		require.NoError(t, err)
		require.Len(t, both.Attestations, 1)
	}

	// The reference does not verify the draft's own form, which is why Form exists.
	draft := ours(pap.FormDraft, "")
	require.NoError(t, draft.CoSign(papKey(4)))
	p.refuses(t, "verify_receipt", papJSON(t, draft))
}

func (p papPeer) advertisements(t *testing.T) {
	got := p.call(t, "issue_advertisement", papText)
	ad, err := market.ParseAdvertisement([]byte(got[0]))
	require.NoError(t, err)
	verified, err := ad.Verify()
	require.NoError(t, err)
	require.Equal(t, got[1], verified.Hash())

	ad = &market.Advertisement{Name: papText, Provider: market.Provider{Name: papText, DID: papDID(4)}, Capability: []string{papReserve}, Metrics: &market.Metrics{TotalReceipts: 7}}
	require.NoError(t, ad.Sign(papKey(4), pap.FormDraft))
	p.refuses(t, "verify_advertisement", papJSON(t, ad))
	require.NoError(t, ad.Sign(papKey(4), pap.FormReference))
	hash, _ := ad.Hash()
	require.Equal(t, []string{hash}, p.call(t, "verify_advertisement", papJSON(t, ad)))
}

func (p papPeer) disclosures(t *testing.T) {
	var values map[string]json.RawMessage
	require.NoError(t, json.Unmarshal([]byte(papConditions), &values))
	got := p.call(t, "hash_disclosures", papConditions)
	require.Len(t, got, 3*len(values))
	for ; len(got) > 0; got = got[3:] {
		hash, err := pap.Disclosure{Key: got[0], Salt: got[1], Value: values[got[0]]}.Hash()
		require.NoError(t, err)
		require.Equal(t, got[2], hash, got[0])
	}
}

func (p papPeer) sixPhases(t *testing.T) {
	receipts := make(chan *pap.VerifiedReceipt, 1)
	receiver, err := pap.NewReceiver(pap.ReceiverConfig{
		Signer: papKey(4), Trust: pap.Trust{BareTokenIssuers: []pap.DID{papDID(3)}}, AllowForeignReceiptID: true,
		OnReceipt: func(_ context.Context, r *pap.VerifiedReceipt) error { receipts <- r; return nil },
		Actions: []pap.Action{{Type: papReserve, Requires: []string{"name"}, Handler: func(_ context.Context, call *pap.Call) (pap.Result, error) {
			return pap.Result{Value: call.Unverified[0]}, nil
		}}},
	})
	require.NoError(t, err)
	defer receiver.Close()
	handler, err := paphttp.NewHandler(paphttp.HandlerConfig{Receiver: receiver})
	require.NoError(t, err)
	server := httptest.NewServer(handler)
	defer server.Close()

	replies := p.call(t, "six_phases", server.URL, string(papDID(4)), `{"name":"Zoë <&>"}`)
	for i, want := range []pap.MessageType{
		pap.TypeTokenAccepted, pap.TypeSessionDIDAck, pap.TypeDisclosureAccepted, pap.TypeExecutionResult, pap.TypeReceiptCoSigned, pap.TypeSessionClosed, pap.TypeTokenRejected,
	} {
		m, err := pap.ParseMessage([]byte(replies[i]))
		require.NoError(t, err)
		require.Equal(t, want, m.Type, replies[i])
	}
	require.Contains(t, replies[3], "Zoë <&>")
	var signed struct{ Receipt json.RawMessage }
	require.NoError(t, json.Unmarshal([]byte(replies[4]), &signed))
	p.call(t, "verify_receipt", string(signed.Receipt))
	require.Equal(t, []string{"schema:Person.schema:name"}, (<-receipts).Receipt().DisclosedByInitiator)
}
