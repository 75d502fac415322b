package papdial_test

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"encoding/json"
	"io"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/chat"
	"github.com/agentproto/agentproto/pap/continuity"
	"github.com/agentproto/agentproto/pap/didcomm"
	"github.com/agentproto/agentproto/pap/diddoc"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/papdial"
	"github.com/agentproto/agentproto/pap/paphttp"
	"github.com/agentproto/agentproto/pap/papohttp"
	"github.com/agentproto/agentproto/pap/papws"
	"github.com/agentproto/agentproto/pap/payment"
	"github.com/agentproto/agentproto/pap/tee"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	agent = paptest.DID("agent")
	all   = []string{diddoc.TypeObliviousHTTP, diddoc.TypeDIDComm, diddoc.TypeWebSocket, diddoc.TypeHTTP}
)

// deploy serves one receiver over all four transports with TLS, and returns a
// configuration that knows its document and a relay.
func deploy(t *testing.T, receiver *pap.Receiver) papdial.Config {
	mux, plain := http.NewServeMux(), must(paphttp.NewHandler(paphttp.HandlerConfig{Receiver: receiver}))
	gateway := must(papohttp.NewGateway(papohttp.GatewayConfig{Handler: plain, Keys: []papohttp.Key{{Private: must(ecdh.X25519().GenerateKey(rand.Reader))}}}))
	mux.Handle("/http/", http.StripPrefix("/http", plain))
	mux.Handle("/ohttp", gateway)
	mux.Handle("/ws", must(papws.NewHandler(papws.HandlerConfig{Receiver: receiver})))
	mux.Handle("/didcomm", must(didcomm.NewHandler(didcomm.HandlerConfig{Receiver: receiver, Key: must(didcomm.AgreementKey(paptest.Key("agent")))})))
	s := paptest.ServeTLS(t, mux)
	relay := paptest.ServeTLS(t, must(papohttp.NewRelay(papohttp.RelayConfig{Gateway: s.URL + "/ohttp", HTTPClient: s.Client()})))
	published := paptest.JSON(t, diddoc.Document{ID: agent, Services: []diddoc.Service{
		{ID: "#pap", Type: diddoc.TypeHTTP, Endpoint: s.URL + "/http"},
		{ID: "#pap-ws", Type: diddoc.TypeWebSocket, Endpoint: "wss" + strings.TrimPrefix(s.URL, "https") + "/ws"},
		{ID: "#pap-didcomm", Type: diddoc.TypeDIDComm, Endpoint: s.URL + "/didcomm", Accept: []string{"didcomm/v2"}},
		gateway.Service(s.URL + "/ohttp"),
	}})
	return papdial.Config{
		Documents: diddoc.Static{agent: must(diddoc.Parse(published))}, Relays: map[string]string{s.URL + "/ohttp": relay.URL},
		TLSConfig: &tls.Config{RootCAs: s.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs}, AllowAddress: netip.Addr.IsLoopback,
	}
}

func route(t *testing.T, cfg papdial.Config, typ string) *papdial.Route {
	cfg.Order = []string{typ}
	r, err := must(papdial.NewDialer(cfg)).Resolve(t.Context(), agent)
	require.NoError(t, err)
	return r
}

// overEach runs test over each transport, against the one receiver.
func overEach(t *testing.T, cfg pap.ReceiverConfig, test func(*testing.T, pap.Transport)) {
	deployed := deploy(t, paptest.Receiver(t, cfg))
	for _, typ := range all {
		t.Run(typ, func(t *testing.T) { test(t, route(t, deployed, typ)) })
	}
}

func TestSessionOverEveryTransport(t *testing.T) {
	const name = "schema:Person.schema:name"
	simulator := must(tee.NewSimulator(tee.SimulatorConfig{Signer: paptest.Key("enclave"), Measurement: []byte("build")}))
	sealer := must(continuity.NewSealer(continuity.SealerConfig{Vendor: agent, Keys: [][]byte{paptest.Key("vendor").Seed()}}))
	overEach(t, pap.ReceiverConfig{
		Attester: must(tee.NewAttester(tee.AttesterConfig{Platform: simulator})),
		Payments: must(payment.NewVerifier(payment.Config{Backends: map[payment.Format]payment.Backend{
			payment.FormatLightning: payment.Lightning(func(context.Context, [32]byte) (uint64, error) { return 1, nil }),
		}})),
		Actions: []pap.Action{{Type: "schema:PayAction", Requires: []string{name}, Handler: func(_ context.Context, call *pap.Call) (pap.Result, error) {
			token, err := sealer.Seal("schema:Order", call.Input)
			return pap.Result{Value: json.RawMessage(`{"@type":"schema:Order","name":` + string(call.Claims.Get(name)) + `}`), Continuity: token}, err
		}}},
	}, func(t *testing.T, transport pap.Transport) {
		preimage := sha256.Sum256([]byte(t.Name()))
		proof := payment.LightningProof(sha256.Sum256(preimage[:]))
		initiator := paptest.Initiator(t, pap.InitiatorConfig{
			Chain: paptest.Chain(t, pap.Terms{
				Scope: paptest.Scope("schema:PayAction"), PaymentProof: proof,
				DisclosureSet: pap.DisclosureSet{Entries: []pap.DisclosureEntry{{Type: "schema:Person", Permitted: []string{"schema:name"}, NoRetention: true}}},
			}),
			Claims:      must(pap.ParseClaims([]byte(`{"` + name + `":"Zoë <&>"}`))),
			Attestation: must(tee.NewVerifier(tee.VerifierConfig{InsecureSimulators: []pap.DID{simulator.DID()}, Measurements: []string{canon.Encode([]byte("build"))}})),
		})
		req := pap.Request{Target: agent, Action: "schema:PayAction", Disclose: []string{name}, Input: json.RawMessage(`"order 7"`), Payment: payment.LightningEvidence(preimage)}
		tx, err := initiator.Run(t.Context(), transport, req)
		require.NoError(t, err)
		require.JSONEq(t, `{"@type":"schema:Order","name":"Zoë <&>"}`, string(tx.Result))
		require.True(t, tx.Receipt.Bilateral())
		require.Equal(t, []string{name}, tx.Receipt.Receipt().DisclosedByInitiator)
		require.NoError(t, tx.Receipt.CheckPayment(proof))
		kept := must(continuity.Accept(tx.Continuity, agent, time.Now().Add(time.Hour)))
		_, state, err := sealer.Open(must(kept.Present(agent, time.Now())))
		require.NoError(t, err)
		require.Equal(t, `"order 7"`, string(state))

		// Refusals of phases 1 and 3 keep their codes.
		_, err = initiator.Run(t.Context(), transport, req)
		require.ErrorIs(t, err, pap.ErrDoubleSpend)
		_, err = paptest.Initiator(t, pap.InitiatorConfig{}).Run(t.Context(), transport, paptest.Request())
		require.ErrorIs(t, err, pap.ErrUnsupported)
	})
}

func TestLargestResultAndFailureOverEveryTransport(t *testing.T) {
	large := `"` + strings.Repeat("x", pap.MaxMessageSize-4096) + `"`
	overEach(t, pap.ReceiverConfig{Actions: []pap.Action{{Type: paptest.Search, Handler: func(_ context.Context, call *pap.Call) (pap.Result, error) {
		if call.Input == nil {
			return pap.Result{}, &pap.Error{Code: "SoldOut"}
		}
		return pap.Result{Value: json.RawMessage(large)}, nil
	}}}}, func(t *testing.T, transport pap.Transport) {
		initiator := paptest.Initiator(t, pap.InitiatorConfig{})
		tx, err := initiator.Run(t.Context(), transport, paptest.Request())
		require.NoError(t, err)
		require.Equal(t, len(large), len(tx.Result))
		_, err = initiator.Run(t.Context(), transport, pap.Request{Target: agent, Action: paptest.Search})
		require.ErrorIs(t, err, pap.Code("SoldOut"))
	})
}

// One room, with a member on each transport.
func TestRoomAcrossTransports(t *testing.T) {
	room := must(chat.NewRoom(chat.RoomConfig{}))
	cfg := deploy(t, paptest.Receiver(t, pap.ReceiverConfig{Actions: []pap.Action{room.Action()}}))
	initiator := paptest.Initiator(t, pap.InitiatorConfig{Chain: paptest.Chain(t, pap.Terms{Scope: paptest.Scope(chat.Action)})})
	var members []*chat.Session
	for _, typ := range all {
		s, err := chat.Open(t.Context(), initiator, route(t, cfg, typ), pap.Request{Target: agent}, chat.Text)
		require.NoError(t, err, typ)
		defer s.Close()
		members = append(members, s)
	}
	for i, writer := range members {
		require.NoError(t, writer.Send(t.Context(), chat.Message{Text: strconv.Itoa(i)}))
		for j, reader := range members {
			if j != i {
				m, err := reader.Receive(t.Context())
				require.NoError(t, err, all[j])
				require.Equal(t, strconv.Itoa(i), m.Text, all[j])
			}
		}
	}
	for _, did := range room.Members() {
		room.Remove(did)
	}
	for i, s := range members {
		_, err := s.Receive(t.Context())
		require.ErrorIs(t, err, io.EOF, all[i])
		tx, err := s.Finish(t.Context())
		require.NoError(t, err, all[i])
		require.Equal(t, "schema:Conversation", tx.Receipt.Receipt().Executed)
	}
}
