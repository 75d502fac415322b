package market_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
	"github.com/agentproto/agentproto/pap/market"
)

// TestConformance is the marketplace and federation part of appendix D.
func TestConformance(t *testing.T) {
	conformMarketplace(t)
	conformExchange(t)
	conformVouching(t)
}

var b64 = base64.RawURLEncoding.EncodeToString

func conformMarketplace(t *testing.T) {
	// The agents of appendix B.3, and one that only searches.
	agents := func(t *testing.T) *market.Registry {
		return registry(t, market.RegistryConfig{},
			ad(t, "SkyBook", requires("schema:Person.name", "schema:Person.nationality")),
			ad(t, "Seek", offers(fx.Search)),
			ad(t, "LuxAir", requires(fx.Name, fx.Nationality, fx.Email)),
			ad(t, "StayWell", func(a *market.Advertisement) { a.ObjectTypes = []string{fx.Lodging} }))
	}
	t.Run("C-41_unsigned_advertisement", func(t *testing.T) {
		r, a := registry(t, market.RegistryConfig{}), ad(t, "SkyBook")
		a.Name = "SkyBook Plus"
		fx.Broke(t, r.Register(t.Context(), a), pap.ErrSignature, "9.4")
		a.Signature = ""
		fx.Broke(t, r.Register(t.Context(), a), pap.ErrUnsigned, "9.4")
		require.Empty(t, names(r.Search(t.Context(), reserve)))
	})
	t.Run("C-42_content_hash", func(t *testing.T) {
		a := ad(t, "SkyBook")
		form := fmt.Appendf(nil, `{"@context":"https://schema.org","@type":"schema:Service","capability":["schema:ReserveAction"],"name":"SkyBook",`+
			`"object_types":["schema:Flight"],"provider":{"@type":"schema:Organization","did":"%s","name":"SkyBook Ltd"},`+
			`"requires_disclosure":[],"returns":[],"signed_by":"%[1]s","ttl_min":300}`, a.SignedBy)
		require.Equal(t, b64(ed25519.Sign(fx.NewParty("SkyBook").PrivateKey, form)), a.Signature)
		found, err := registry(t, market.RegistryConfig{}, a, ad(t, "SkyBook")).Search(t.Context(), reserve)
		require.NoError(t, err)
		require.Len(t, found, 1)
		want := sha256.Sum256(form)
		require.Equal(t, b64(want[:]), found[0].Hash())
	})
	t.Run("C-43_query_by_action", func(t *testing.T) {
		r := agents(t)
		require.Equal(t, "SkyBook LuxAir StayWell", names(r.Search(t.Context(), reserve)))
		require.Equal(t, "SkyBook", names(r.Search(t.Context(), market.Query{Action: fx.Reserve, Limit: 1})))
		require.Empty(t, names(r.Search(t.Context(), market.Query{Action: fx.Pay})))
	})
	t.Run("C-44_satisfiability", func(t *testing.T) {
		r, flights := agents(t), market.Query{Action: fx.Reserve, Object: fx.Flight}
		require.Equal(t, "SkyBook", names(r.SearchSatisfiable(t.Context(), flights, fx.Traveller().Properties())))
		require.Equal(t, "StayWell", names(r.SearchSatisfiable(t.Context(), reserve, nil)))
	})
	t.Run("E-16_not_ranked_by_metrics", func(t *testing.T) {
		r := registry(t, market.RegistryConfig{})
		for _, total := range []uint64{5, 9000, 0, 70, 5} {
			a := ad(t, fmt.Sprint("n", total))
			a.Metrics = &market.Metrics{TotalReceipts: total}
			require.NoError(t, r.Register(t.Context(), a))
		}
		require.Equal(t, "n5 n9000 n0 n70", names(r.Search(t.Context(), reserve)))
		require.Equal(t, "n5 n9000 n0 n70", names(r.SearchSatisfiable(t.Context(), reserve, nil)))
	})
	t.Run("E-17_metrics_not_hashed", func(t *testing.T) {
		a := ad(t, "SkyBook")
		r := registry(t, market.RegistryConfig{}, a)
		before, _ := a.Hash()
		a.Metrics = &market.Metrics{TotalReceipts: 7, TEESessions: 0.5, FirstSeen: t0}
		require.NoError(t, r.Register(t.Context(), a))
		found, err := r.Search(t.Context(), reserve)
		require.NoError(t, err)
		require.Len(t, found, 1)
		require.Equal(t, before, found[0].Hash())
		require.Equal(t, a, found[0].Advertisement())
	})
}

func conformExchange(t *testing.T) {
	t.Run("F-01_query", func(t *testing.T) {
		n, a := newNode(t, "a"), ad(t, "SkyBook")
		n.register(ad(t, "Seek", offers(fx.Search)), a)
		status, body := n.call(http.MethodGet, "/federation/query?action=schema:ReserveAction", "")
		require.Equal(t, http.StatusOK, status)
		require.JSONEq(t, queryResponse(t, a), body)
	})
	t.Run("F-02_announce", func(t *testing.T) {
		n, a := newNode(t, "a", func(c *market.FederationConfig) { c.AllowOpenAnnounce = true }), ad(t, "SkyBook")
		hash, _ := a.Hash()
		for _, accepted := range []bool{true, false} {
			_, body := n.call(http.MethodPost, "/federation/announce", fmt.Sprintf(`{"type":"Announce","advertisement":%s}`, fx.JSON(t, a)))
			require.JSONEq(t, fmt.Sprintf(`{"type":"AnnounceAck","hash":%q,"accepted":%v}`, hash, accepted), body)
		}
		require.Equal(t, "SkyBook", n.holds())
	})
	t.Run("F-03_merge_deduplicates", func(t *testing.T) {
		a, b := newNode(t, "a"), newNode(t, "b")
		a.trust(b)
		a.register(ad(t, "one"))
		b.register(ad(t, "two"), ad(t, "one"))
		for _, want := range []market.MergeResult{{Added: 1, Duplicates: 1}, {Duplicates: 2}} {
			got, err := a.Sync(t.Context(), fx.Reserve)
			require.NoError(t, err)
			require.Equal(t, want, got)
		}
		require.Equal(t, "one two", a.holds())
		_, body := a.call(http.MethodGet, "/federation/peers", "")
		require.JSONEq(t, fmt.Sprintf(`{"type":"PeerListResponse","peers":[{"did":%q,"endpoint":%q,"last_sync":"2026-03-15T16:00:00Z"}]}`, b.Party.DID, b.url), body)
	})
	t.Run("F-04_merge_skips_unsigned", func(t *testing.T) {
		unsigned, forged, n := ad(t, "good"), ad(t, "forged"), newNode(t, "a")
		unsigned.Signature, forged.Name = "", "changed"
		require.NoError(t, n.AddPeer(t.Context(), market.Peer{DID: fx.Stranger.DID, Endpoint: canned(t, queryResponse(t, unsigned, forged, ad(t, "good")))}))
		got, err := n.Sync(t.Context(), fx.Reserve)
		require.NoError(t, err)
		require.Equal(t, market.MergeResult{Added: 1, Refused: 2}, got)
		require.Equal(t, "good", n.holds())
	})
	t.Run("F-05_transitive_discovery", func(t *testing.T) {
		a, b, c, d := newNode(t, "a"), newNode(t, "b"), newNode(t, "c"), newNode(t, "d")
		a.trust(b)
		b.trust(a, c)
		c.trust(b, d)
		require.NoError(t, b.AddPeer(t.Context(), market.Peer{DID: fx.Stranger.DID, Endpoint: canned(t, "<html>")}))
		for _, want := range []int{2, 0} {
			found, err := a.Discover(t.Context())
			require.NoError(t, err)
			require.Len(t, found, want)
		}
		require.Equal(t, market.PeerCandidate, a.status(c))
		require.Equal(t, market.PeerCandidate, a.status(d))

		d.register(ad(t, "hearsay"))
		_, err := a.Sync(t.Context(), fx.Reserve)
		require.NoError(t, err)
		require.Empty(t, a.holds(), "a candidate is not a member")
	})
}

func conformVouching(t *testing.T) {
	t.Run("F-06_minimum_vouches", func(t *testing.T) {
		hub, f := founded(t)
		n := newNode(t, "new")
		fx.Broke(t, hub.admit(n, f[0], f[1]), market.ErrFewVouches, "10.7.2")
		fx.Broke(t, hub.admit(n, f[0], f[1], f[1]), market.ErrVouch, "10.7.2")
		fx.Broke(t, hub.admit(n, f[0], f[1], newNode(t, "outsider")), pap.ErrUntrusted, "10.7")
		require.Empty(t, hub.status(n))
		require.NoError(t, hub.admit(n, f...))
		require.Equal(t, market.PeerVouched, hub.status(n))
	})
	t.Run("F-07_vouch_budget", func(t *testing.T) {
		hub, f := founded(t)
		for i := range 3 {
			n := newNode(t, fmt.Sprint("new", i))
			require.NoError(t, hub.admit(n, f...))
			require.NoError(t, hub.RemovePeer(t.Context(), n.Party.DID)) // this refunds nothing
		}
		fourth := newNode(t, "fourth")
		hub.wait(364 * day)
		fx.Broke(t, hub.admit(fourth, f...), market.ErrVouchBudget, "10.7.3")
		hub.wait(day)
		require.NoError(t, hub.admit(fourth, f...))
	})
	t.Run("F-08_probation", func(t *testing.T) {
		hub, f := founded(t, func(c *market.FederationConfig) { c.Vouching.Required = 1 })
		young, next := newNode(t, "young"), newNode(t, "next")
		require.NoError(t, hub.admit(young, f[0]))
		hub.wait(59 * day)
		fx.Broke(t, hub.admit(next, young), market.ErrProbation, "10.7.3")
		hub.wait(30 * day)
		fx.Broke(t, hub.admit(next, young), market.ErrVoucherAge, "10.7.3")
		hub.wait(day)
		require.NoError(t, hub.admit(next, young))
	})
	t.Run("F-09_vouch_signature", func(t *testing.T) {
		hub, f := founded(t)
		p := newNode(t, "new").peer(hub.now(), f...)
		v := &p.Vouches[2]
		form := fmt.Appendf(nil, `{"justification":"operator:audited","timestamp":"2026-06-13T16:00:00Z","vouchee_did":"%s","voucher_did":"%s"}`, p.DID, v.Voucher)
		require.Equal(t, b64(ed25519.Sign(f[2].PrivateKey, form)), v.Signature)
		v.Justification = "operator:paid"
		fx.Broke(t, hub.Admit(t.Context(), p), pap.ErrSignature, "10.7.2")
		v.Signature = ""
		fx.Broke(t, hub.Admit(t.Context(), p), pap.ErrUnsigned, "10.7.2")
	})
}
