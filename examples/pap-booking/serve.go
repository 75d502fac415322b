package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/diddoc"
	"github.com/agentproto/agentproto/pap/market"
	"github.com/agentproto/agentproto/pap/paphttp"
)

const defaultAddress = "127.0.0.1:8470"

func serveCommand(flags *flag.FlagSet) func(context.Context, io.Writer) error {
	listen := flags.String("listen", defaultAddress, "loopback `address` to listen on")
	principal := flags.String("principal", "", "the `DID` whose mandates the airline honours (required)")
	keyFile := flags.String("key", "", "the airline's key, a `file` from keygen (default: a new key)")
	db := flags.String("db", "", "keep used tokens in this SQLite `file` or at this postgres:// URL; needs -key")
	return func(ctx context.Context, out io.Writer) error {
		did, err := pap.ParseDID(*principal)
		if err != nil || flags.NArg() > 0 {
			return fmt.Errorf("%w: pap-booking serve -principal DID, with the DID that keygen printed", errUsage)
		}
		// Off loopback, PAP over HTTP needs TLS: use http.Server.ServeTLS.
		if addr, err := netip.ParseAddrPort(*listen); err != nil || !addr.Addr().IsLoopback() {
			return fmt.Errorf("%w: this example has no TLS, so -listen must be a loopback address such as %s", errUsage, defaultAddress)
		}
		skyBook := newParty()
		if *keyFile != "" {
			if skyBook, err = loadParty(*keyFile); err != nil {
				return err
			}
		} else if *db != "" {
			return fmt.Errorf("%w: -db needs -key, since a token names the airline's DID", errUsage)
		}
		store, closeStore, err := openStore(ctx, *db)
		if err != nil {
			return err
		}
		defer closeStore()
		listener, err := net.Listen("tcp", *listen)
		if err != nil {
			return err
		}
		defer listener.Close()
		return serve(ctx, listener, did, skyBook, store, out)
	}
}

func serve(ctx context.Context, listener net.Listener, principal pap.DID, skyBook party, store pap.Store, out io.Writer) error {
	url, mux := "http://"+listener.Addr().String(), http.NewServeMux()
	receiver, err := pap.NewReceiver(pap.ReceiverConfig{
		Signer:  skyBook,
		Store:   store,
		Trust:   pap.Trust{Principals: []pap.DID{principal}},
		Actions: []pap.Action{{Type: reserve, Object: flight, Requires: []string{"name", "nationality"}, Handler: reserveFlight}},
		// With no TEE, the airline can only promise to keep nothing.
		AllowContractualRetention: true,
		OnReceipt: func(_ context.Context, r *pap.VerifiedReceipt) error {
			_, err := fmt.Fprintln(out, "co-signed a receipt that discloses", r.Receipt().DisclosedByInitiator)
			return err
		},
	})
	if err != nil {
		return err
	}
	defer receiver.Close()
	agent, err := paphttp.NewHandler(paphttp.HandlerConfig{Receiver: receiver})
	if err != nil {
		return err
	}
	document, err := diddoc.Document{ID: skyBook.did, Services: []diddoc.Service{{ID: "#pap", Type: diddoc.TypeHTTP, Endpoint: url + "/skybook"}}}.MarshalJSON()
	if err != nil {
		return err
	}
	mux.Handle("/skybook/", http.StripPrefix("/skybook", agent))
	mux.HandleFunc("GET /did/"+string(skyBook.did), func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/did+json")
		_, _ = w.Write(document)
	})

	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}
	defer server.Close()
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	if err := openMarket(ctx, mux, url, skyBook); err != nil {
		return err
	}
	fmt.Fprintln(out, "listening on", url)
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		return nil
	}
}

// reserveFlight runs only after the chain, the token and the claims have verified.
func reserveFlight(_ context.Context, call *pap.Call) (pap.Result, error) {
	name := call.Claims.Text("name")
	if name == "" {
		return pap.Result{}, &pap.Error{Code: "InvalidName", Detail: "the name must be text"}
	}
	value, err := json.Marshal(map[string]string{
		"@context": "https://schema.org", "@type": "FlightReservation", "reservationId": rand.Text()[:6], "underName": name,
	})
	return pap.Result{Value: value, Statements: []string{"operator:booking_confirmed"}}, err
}

// openMarket lists the agents of appendix B.3 in a trade registry, from which a
// public registry then learns of them.
func openMarket(ctx context.Context, mux *http.ServeMux, url string, skyBook party) error {
	trade, err := newRegistry(mux, "/trade")
	if err != nil {
		return err
	}
	for _, agent := range []struct {
		party
		name, object string
		requires     []string
	}{
		{newParty(), "LuxAir Premium Agent", flight, []string{"schema:Person.name", "schema:Person.nationality", "schema:Person.email"}},
		{skyBook, "SkyBook Flight Agent", flight, []string{"schema:Person.name", "schema:Person.nationality"}},
		{newParty(), "StayWell Hotel Agent", lodging, []string{"schema:Person.name"}},
	} {
		ad := &market.Advertisement{
			Name: agent.name, Provider: market.Provider{Name: agent.name, DID: agent.did}, TTLMin: 300,
			Capability: []string{reserve}, ObjectTypes: []string{agent.object}, RequiresDisclosure: agent.requires,
		}
		if err := ad.Sign(agent, pap.FormDraft); err != nil {
			return err
		}
		if err := trade.Announce(ctx, ad); err != nil {
			return err
		}
	}
	public, err := newRegistry(mux, "")
	if err != nil {
		return err
	}
	if err := public.AddPeer(ctx, market.Peer{DID: trade.DID(), Endpoint: url + "/trade"}); err != nil {
		return err
	}
	_, err = public.Sync(ctx, reserve)
	return err
}

func newRegistry(mux *http.ServeMux, prefix string) (*market.Federation, error) {
	registry, err := market.NewRegistry(market.RegistryConfig{})
	if err != nil {
		return nil, err
	}
	federation, err := market.NewFederation(market.FederationConfig{Registry: registry, Signer: newParty(), InsecureLoopback: true})
	if err != nil {
		return nil, err
	}
	mux.Handle(prefix+"/federation/", http.StripPrefix(prefix, federation))
	return federation, nil
}
