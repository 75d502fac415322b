package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/diddoc"
	"github.com/agentproto/agentproto/pap/market"
	"github.com/agentproto/agentproto/pap/paphttp"
)

// aliceClaims are those of appendix B.2.
const aliceClaims = `{"name": "Alice", "email": "alice@example.com", "nationality": "US", "telephone": "+1-555-0100"}`

func bookCommand(flags *flag.FlagSet) func(context.Context, io.Writer) error {
	keyFile := flags.String("key", "", "the principal's key `file`, from keygen (required)")
	server := flags.String("server", "http://"+defaultAddress, "the `URL` that serve printed")
	claimsFile := flags.String("claims", "", "a JSON `file` of the principal's claims (default: Alice's)")
	chainFile := flags.String("save-chain", "", "write the mandates to this `file`, for \"inspect pap-chain\"")
	return func(ctx context.Context, out io.Writer) error {
		if *keyFile == "" || flags.NArg() > 0 {
			return fmt.Errorf("%w: pap-booking book -key FILE", errUsage)
		}
		principal, err := loadParty(*keyFile)
		if err != nil {
			return err
		}
		text := []byte(aliceClaims)
		if *claimsFile != "" {
			if text, err = os.ReadFile(*claimsFile); err != nil {
				return err
			}
		}
		claims, err := pap.ParseClaims(text)
		if err != nil {
			return err
		}
		chain, booker, err := delegate(principal, out)
		if err != nil {
			return err
		}
		if *chainFile != "" {
			if text, err = json.MarshalIndent(chain, "", "  "); err == nil {
				err = os.WriteFile(*chainFile, append(text, '\n'), 0o600)
			}
			if err != nil {
				return err
			}
		}
		// The principal accepts a promise of no retention, where the draft wants a TEE.
		initiator, err := pap.NewInitiator(pap.InitiatorConfig{Signer: booker, Chain: chain, Claims: claims, AllowContractualRetention: true})
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(ctx, time.Minute)
		defer cancel()
		return book(ctx, initiator, chain.Leaf().DisclosureSet, strings.TrimRight(*server, "/"), out)
	}
}

// delegate builds the chain of appendix C, and returns it with its last agent.
func delegate(principal party, out io.Writer) (pap.Chain, party, error) {
	orchestrator, planner, booker := newParty(), newParty(), newParty()
	searching, paying := pap.ScopeAction{Action: search}, pap.ScopeAction{Action: pay}
	flights, hotels := pap.ScopeAction{Action: reserve, Object: flight}, pap.ScopeAction{Action: reserve, Object: lodging}
	terms := func(agent party, life time.Duration, actions ...pap.ScopeAction) pap.Terms {
		return pap.Terms{
			Agent: agent.did, Scope: pap.Scope{Actions: actions}, TTL: time.Now().Add(life).Truncate(time.Second),
			DisclosureSet: pap.DisclosureSet{Entries: []pap.DisclosureEntry{{
				Type: "schema:Person", SessionOnly: true, NoRetention: true,
				Permitted: []string{"schema:name", "schema:nationality"}, Prohibited: []string{"schema:email", "schema:telephone"},
			}}},
		}
	}
	chain, err := pap.Issue(principal, terms(orchestrator, 4*time.Hour, searching, flights, hotels, paying))
	if err == nil {
		chain, err = chain.Delegate(orchestrator, terms(planner, 3*time.Hour, searching, flights))
	}
	if err == nil {
		chain, err = chain.Delegate(planner, terms(booker, 2*time.Hour, flights))
	}
	if err != nil {
		return nil, booker, err
	}
	fmt.Fprintln(out, "delegated: principal > orchestrator > trip planner > booking agent")
	for _, excess := range []pap.Terms{terms(newParty(), time.Hour, paying), terms(newParty(), 3*time.Hour, flights)} {
		if _, err = chain.Delegate(booker, excess); err == nil {
			return nil, booker, errors.New("a delegation exceeded its parent")
		}
		fmt.Fprintln(out, "refused:", err)
	}
	return chain, booker, nil
}

func book(ctx context.Context, initiator *pap.Initiator, permitted pap.DisclosureSet, server string, out io.Writer) error {
	registry, err := market.NewClient(market.ClientConfig{URL: server, InsecureLoopback: true})
	if err != nil {
		return err
	}
	query := market.Query{Action: reserve, Object: flight}
	found, err := registry.SearchSatisfiable(ctx, query, permitted.Properties())
	if err != nil {
		return err
	}
	if len(found) == 0 {
		return errors.New("every airline asks for more than the mandate permits")
	}
	for _, agent := range found {
		fmt.Fprintf(out, "found: %q\n", agent.Advertisement().Name)
	}

	request := found[0].Request(query)
	endpoint, err := resolve(ctx, server, request.Target)
	if err != nil {
		return err
	}
	transport, err := paphttp.NewClient(paphttp.ClientConfig{URL: endpoint, InsecureLoopback: true})
	if err != nil {
		return err
	}
	tx, err := initiator.Run(ctx, transport, request)
	if tx != nil { // the flight is booked, even if the receipt then failed
		fmt.Fprintf(out, "booked: %s\nretention: %s\n", tx.Result, tx.Retention)
	}
	if err != nil {
		return err
	}
	receipt, err := json.MarshalIndent(tx.Receipt, "", "  ")
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "receipt: %s\n", receipt)
	return err
}

// resolve reads an agent's endpoint from its DID document. A document is not
// signed, so it may lead only to the server that the user named.
func resolve(ctx context.Context, server string, did pap.DID) (string, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, server+"/did/"+string(did), nil)
	if err != nil {
		return "", err
	}
	client := http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	resp, err := client.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(io.LimitReader(resp.Body, 1<<20))
	if err != nil {
		return "", err
	}
	document, err := diddoc.Parse(data)
	if err != nil {
		return "", fmt.Errorf("resolving %s: HTTP %d: %w", did, resp.StatusCode, err)
	}
	service, _ := document.Service(diddoc.TypeHTTP)
	if document.ID != did || !strings.HasPrefix(service.Endpoint, server+"/") {
		return "", fmt.Errorf("%s has no PAP endpoint under %s", did, server)
	}
	return service.Endpoint, nil
}
