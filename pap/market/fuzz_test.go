package market_test

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
	"github.com/agentproto/agentproto/pap/market"
)

// requireOnly requires that nothing was found but the one signed advertisement.
func requireOnly(t *testing.T, signed *market.Advertisement, found []*market.VerifiedAdvertisement) {
	hash, err := signed.Hash()
	require.NoError(t, err)
	require.LessOrEqual(t, len(found), 1)
	for _, v := range found {
		require.Equal(t, hash, v.Hash())
	}
}

// Any request gets JSON and no server error, and adds only what was signed.
func FuzzFederation(f *testing.F) {
	signed := ad(f, "one")
	f.Add(uint8(0), "", []byte(`{"type":"Announce","advertisement":`+string(fx.JSON(f, signed))+`,"peer_did":"`+string(fx.Booker.DID)+`"}`))
	f.Add(uint8(1), "action=schema:ReserveAction&object=schema:Flight&page_size=1&cursor=0", []byte{})
	f.Add(uint8(2), "", []byte{})
	f.Add(uint8(3), "nonce=AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA", []byte{})
	f.Fuzz(func(t *testing.T, route uint8, query string, body []byte) {
		r := registry(t, market.RegistryConfig{})
		federation, err := market.NewFederation(market.FederationConfig{Registry: r, Signer: fx.Airline, URL: "https://registry.example", AllowOpenAnnounce: true})
		require.NoError(t, err)
		method, path := http.MethodGet, []string{"announce", "query", "peers", "identity"}[route%4]
		if path == "announce" {
			method = http.MethodPost
		}
		req, w := httptest.NewRequest(method, "/federation/"+path, bytes.NewReader(body)), httptest.NewRecorder()
		req.URL.RawQuery = query
		req.Header.Set("Content-Type", "application/json")
		federation.ServeHTTP(w, req)
		require.Less(t, w.Code, 500)
		require.True(t, json.Valid(w.Body.Bytes()))
		found, err := r.Search(t.Context(), reserve)
		require.NoError(t, err)
		requireOnly(t, signed, found)
	})
}

// An answer is a transport that gives itself to every request.
type answer []byte

func (a answer) RoundTrip(*http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(bytes.NewReader(a))}, nil
}

// Whatever a registry answers, a client finds only what was signed.
func FuzzClient(f *testing.F) {
	signed := ad(f, "one")
	f.Add([]byte(`{"type":"QueryResponse","advertisements":[` + string(fx.JSON(f, signed)) + `,null],"has_more":false}`))
	f.Add([]byte(`{"type":"QueryResponse","advertisements":[{}],"has_more":true,"next_cursor":"1"}`))
	f.Add([]byte(`{"type":"AnnounceAck","hash":"h","accepted":false,"code":"Busy","message":"later"}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		c := client(t, market.ClientConfig{URL: "https://registry.example", HTTPClient: &http.Client{Transport: answer(body)}})
		found, searchErr := c.Search(t.Context(), reserve)
		requireOnly(t, signed, found)
		_, announceErr := c.Announce(t.Context(), signed)
		for _, err := range []error{searchErr, announceErr} {
			if err != nil {
				require.ErrorAs(t, err, new(*pap.Error))
			}
		}
	})
}

// No peer list adds a revoked peer. All but the member are revoked here, so no
// entry is looked up or dialled.
func FuzzPeerList(f *testing.F) {
	vouch, err := market.NewVouch(fx.Airline, fx.Booker.DID, "operator:audited", t0)
	require.NoError(f, err)
	text, err := json.Marshal(vouch)
	require.NoError(f, err)
	f.Add([]byte(`{"type":"PeerListResponse","peers":[{"did":"` + string(fx.Booker.DID) +
		`","endpoint":"https://127.0.0.1","last_sync":null,"trust_signals":{"vouches":[` + string(text) + `]}}]}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		federation, err := market.NewFederation(market.FederationConfig{
			Registry: registry(t, market.RegistryConfig{Revocations: allBut(fx.Airline.DID)}), Signer: fx.Principal,
			HTTPClient: &http.Client{Transport: answer(body)}, AllowAddress: func(netip.Addr) bool { return false },
		})
		require.NoError(t, err)
		require.NoError(t, federation.AddPeer(t.Context(), market.Peer{DID: fx.Airline.DID, Endpoint: "https://registry.example"}))
		found, err := federation.Discover(t.Context())
		if err != nil {
			require.ErrorAs(t, err, new(*pap.Error))
		}
		require.Empty(t, found)
	})
}

// allBut revokes every other DID.
type allBut pap.DID

func (a allBut) Revoked(_ context.Context, did pap.DID) (bool, error) { return did != pap.DID(a), nil }
