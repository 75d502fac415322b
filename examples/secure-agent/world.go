package main

import (
	"context"
	"crypto/ed25519"
	"errors"
	"slices"
	"time"

	"github.com/agentproto/agentproto/nlp/provider"
	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/ztnp"
)

const (
	framework = "https://doi.org/10.6028/NIST.AI.100-1"
	leastTier = 3
)

// A world is every party, with keys made for this run. A deployment would load
// them, and each party would hold only its own.
type world struct {
	alice     party
	assessor  *ztnp.Issuer    // attests the posture of agents
	operator  *provider.Admin // administers the warehouse's secrets
	pinned    []npamp.KeyID   // the warehouse's N-PAMP keys
	logbook   *logbook
	assistant *assistant
	warehouse *warehouse
	closers   []func() error
}

// A party is a PAP identity.
type party struct {
	ed25519.PrivateKey
	did pap.DID
}

func newParty() party {
	public, key, _ := ed25519.GenerateKey(nil) // the system's source does not fail
	did, _ := pap.DIDOf(public)                // nor is a generated key weak
	return party{key, did}
}

func newWorld(ctx context.Context) (*world, error) {
	w := &world{alice: newParty(), logbook: newLogbook()}
	if err := w.start(ctx); err != nil {
		return nil, errors.Join(err, w.close())
	}
	return w, nil
}

func (w *world) start(ctx context.Context) (err error) {
	caller, server := newParty(), newParty()
	a := &assistant{key: caller, warehouse: server.did}
	cfg := warehouseConfig{key: server, trust: pap.Trust{Principals: []pap.DID{w.alice.did}}}

	callerID, err1 := npamp.GenerateIdentity()
	serverID, err2 := npamp.GenerateIdentity()
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	w.pinned = serverID.KeyIDs()
	a.endpoint, err1 = npamp.NewEndpoint(npamp.Config{Identity: callerID, TrustedKeys: serverID.KeyIDs(), Profile: npamp.High})
	cfg.endpoint, err2 = npamp.NewEndpoint(npamp.Config{Identity: serverID, TrustedKeys: callerID.KeyIDs(), Profile: npamp.High})
	if err := errors.Join(err1, err2); err != nil {
		return err
	}

	if w.assessor, err = ztnp.NewIssuer(ztnp.IssuerConfig{ID: "https://assessor.example", Signer: newParty()}); err != nil {
		return err
	}
	a.prover, err1 = attest(ctx, w.assessor, "agent:assistant", leastTier)
	cfg.requester, err2 = ztnp.NewRequester(ztnp.RequesterConfig{
		ID: warehouseURL, Issuers: []ztnp.KeySource{w.assessor}, Policy: &ztnp.Rules{Framework: framework, TierMin: leastTier},
	})
	if err := errors.Join(err1, err2); err != nil {
		return err
	}

	a.chain, err1 = delegate(w.alice, caller.did, checkAction)
	a.claims, err2 = pap.ParseClaims([]byte(`{"name": "Alice", "email": "alice@example.com"}`))
	if err := errors.Join(err1, err2); err != nil {
		return err
	}

	if cfg.sensors, err = w.startSensor(); err != nil {
		return err
	}
	if cfg.secrets, err = w.startVault(ctx); err != nil {
		return err
	}
	if w.warehouse, err = startWarehouse(ctx, cfg); err != nil {
		return err
	}
	w.onClose(w.warehouse.close)
	w.assistant = a
	return nil
}

// attest has assessor vouch for an agent's posture.
func attest(ctx context.Context, assessor *ztnp.Issuer, subject string, tier int) (*ztnp.Prover, error) {
	key := newParty()
	assertion, err := assessor.Provision(ctx, key.Public(), ztnp.Assessment{
		Subject: subject, Posture: ztnp.Posture{Framework: framework, Tier: tier, Scope: ztnp.Scope{Kind: "agent", Target: subject}},
	})
	if err != nil {
		return nil, err
	}
	return ztnp.NewProver(ztnp.ProverConfig{Signer: key, Credentials: []ztnp.Credential{{Assertion: assertion}}})
}

// delegate has a person let an orchestrator check and order things for a day. The
// orchestrator passes one action on to agent, for ten minutes.
func delegate(person party, agent pap.DID, action string) (pap.Chain, error) {
	orchestrator := newParty()
	nameOnly := pap.DisclosureSet{Entries: []pap.DisclosureEntry{{Type: "schema:Person", Permitted: []string{"schema:name"}}}}
	root, err := pap.Issue(person, pap.Terms{
		Agent: orchestrator.did, TTL: time.Now().Add(24 * time.Hour), DisclosureSet: nameOnly,
		Scope: pap.Scope{Actions: []pap.ScopeAction{{Action: checkAction}, {Action: "schema:OrderAction"}}},
	})
	if err != nil {
		return nil, err
	}
	return root.Delegate(orchestrator, pap.Terms{
		Agent: agent, TTL: time.Now().Add(10 * time.Minute), DisclosureSet: nameOnly,
		Scope: pap.Scope{Actions: []pap.ScopeAction{{Action: action}}},
	})
}

func (w *world) onClose(f func() error) { w.closers = append(w.closers, f) }

func (w *world) close() (err error) {
	for _, f := range slices.Backward(w.closers) {
		err = errors.Join(err, f())
	}
	return err
}
