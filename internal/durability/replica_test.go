package durability

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"crypto/rsa"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/sqltest"
	"github.com/agentproto/agentproto/muacp/muacpsql"
	"github.com/agentproto/agentproto/muacp/oscore"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlpsql"
	"github.com/agentproto/agentproto/nlp/provider"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/ecash"
	"github.com/agentproto/agentproto/pap/market"
	"github.com/agentproto/agentproto/pap/papsql"
	"github.com/agentproto/agentproto/ztnp/ztnpsql"
)

// A world is what the replicas of one deployment are configured with.
type world struct {
	Database   sqltest.Database
	Mint       *rsa.PublicKey
	Credential string // the agent's
}

const (
	worldVariable = "AGENTPROTO_REPLICA"
	storageKey    = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f"
	agentURI      = "nl://example.com/bot/1.0.0"
	search        = "schema:SearchAction"
)

var (
	signer   = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	material = oscore.Material{MasterSecret: []byte("a fixed master secret"), SenderID: []byte{1}, RecipientID: []byte{2}}
)

// A replica is one process's stores, and the protocols on top of them.
type replica struct {
	db    *sql.DB
	pap   *papsql.Store
	ztnp  *ztnpsql.Store
	muacp *muacpsql.Store
	nlp   *nlpsql.Store

	verifier *pap.Verifier
	did      pap.DID
	chain    pap.Chain
	payee    *ecash.Payee
	context  *oscore.Context
	provider *provider.Provider
	agent    nlp.Transport
	ran      sync.Map // the actions that this process has carried out
}

// must ends a replica that cannot start.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newReplica(ctx context.Context, w world) *replica {
	db := must(w.Database.Pool())
	r := &replica{db: db}
	r.pap = must(papsql.NewStore(ctx, papsql.Config{DB: db}))
	r.ztnp = must(ztnpsql.NewStore(ctx, ztnpsql.Config{DB: db}))
	r.muacp = must(muacpsql.NewStore(ctx, muacpsql.Config{DB: db, Keys: must(muacpsql.ParseKeys([]byte(storageKey)))}))
	r.nlp = must(nlpsql.NewStore(ctx, nlpsql.Config{DB: db, Keys: must(nlpsql.ParseKeys([]byte(storageKey)))}))

	r.did = must(pap.DIDOf(signer.Public()))
	r.chain = must(pap.Issue(signer, pap.Terms{Agent: r.did, Scope: pap.Scope{Actions: []pap.ScopeAction{{Action: search}}}, TTL: time.Now().Add(time.Hour)}))
	r.verifier = must(pap.NewVerifier(pap.VerifierConfig{
		Trust: pap.Trust{Principals: []pap.DID{r.did}}, Store: r.pap, Limits: pap.Limits{TokensPerMinute: 1 << 20},
	}))
	r.payee = must(ecash.NewPayee(ecash.PayeeConfig{Denominations: []ecash.Denomination{{Key: w.Mint, Value: 1}}, Store: r.pap}))
	// AllowFirstUse makes a lost counter show as a repeated nonce.
	r.context = must(oscore.NewContext(ctx, oscore.Config{
		Peer: "sensor", Material: material, Store: r.muacp, AllowFirstUse: true, Limits: oscore.Limits{Reserve: 2},
	}))
	r.provider = must(provider.New(provider.Config{
		Store: r.nlp, Signer: signer, AuditKeys: []provider.AuditKey{{ID: "1", Key: nlp.NewCredential(storageKey)}},
		SDKs: map[string]provider.SDKHandler{"test": func(_ context.Context, call provider.SDKCall) (json.RawMessage, error) {
			r.ran.Store(call.Operation, true)
			return json.RawMessage(`{}`), nil
		}},
	}))
	server := must(nlp.NewServer(nlp.ServerConfig{
		Handler: r.provider, Store: r.nlp, RateStore: r.nlp, Limits: nlp.Limits{PerAgent: 1 << 20, PerOrganization: -1, PerAddress: -1},
	}))
	r.agent = nlp.Pipe(server, nlp.Peer{Credential: nlp.NewCredential(w.Credential)})
	return r
}

// serve answers the lines of standard input, all at once, until it ends. A line
// is a request, and its answer is that line, a tab and the outcome.
func serve(config string) {
	var w world
	must(0, json.Unmarshal([]byte(config), &w))
	ctx := context.Background()
	r := newReplica(ctx, w)
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		line := lines.Text()
		go func() {
			kind, arg, _ := strings.Cut(line, " ")
			outcome, err := r.answer(ctx, kind, arg)
			if err != nil {
				outcome = failed + strconv.Quote(err.Error())
			}
			fmt.Printf("%s\t%s\n", line, outcome)
		}()
	}
}

// Outcomes, besides a value.
const (
	granted = "granted"
	refused = "refused"
	failed  = "failed: "
)

func verdict(ok bool, err error) (string, error) {
	if ok {
		return granted, err
	}
	return refused, err
}

func unless(refusal, err error) (string, error) {
	if errors.Is(err, refusal) {
		return refused, nil
	}
	return granted, err
}

func (r *replica) answer(ctx context.Context, kind, arg string) (string, error) {
	now := time.Now()
	switch kind {
	case "token":
		token := must(pap.NewToken(signer, r.did, search, now, now.Add(time.Hour/2)))
		token.Nonce = "nonce-0000-0000-0000-" + arg
		must(0, token.Sign(signer))
		_, err := r.verifier.VerifyToken(ctx, r.did, token, r.chain)
		return unless(pap.ErrReplay, err)
	case "coin":
		_, err := r.payee.Redeem(ctx, must(ecash.ParseToken([]byte(arg))))
		return unless(pap.ErrDoubleSpend, err)
	case "listing":
		return verdict(r.pap.PutListing(ctx, market.Listing{Hash: arg, Actions: []string{search}}, market.Quota{Total: 1 << 20, PerOperator: 1 << 20}, false))
	case "challenge":
		return verdict(r.ztnp.UseOnce(ctx, arg, now.Add(time.Hour), now))
	case "enrollment":
		return verdict(r.ztnp.AddEnrollment(ctx, arg, []byte("record")))
	case "sequence":
		return unless(oscore.ErrReplay, r.muacp.Accept(ctx, r.context.ID(), must(strconv.ParseUint(arg, 10, 64))))
	case "secret":
		version := provider.SecretRecord{SecretID: provider.SecretID{Name: "KEY_" + arg, Version: 1}, CreatedAt: nlp.NewTime(now)}
		return unless(provider.ErrConflict, r.nlp.AddSecret(ctx, version, []byte("the value of key "+arg)))
	case "action":
		return verdict(r.act(ctx, "action-"+arg, "FREE"))
	case "grant":
		_, err := r.act(ctx, "grant-"+arg, "LIMITED")
		return unless(nlp.ErrLimitExceeded, err)
	case "nonce":
		return r.nonce(ctx)
	case "audited":
		entries, _, err := r.nlp.QueryAudit(ctx, nlp.AuditQuery{CorrelationID: arg, Result: "success", Page: 1, PageSize: 1})
		return verdict(len(entries) == 1, err)
	case "verify":
		report, err := r.provider.Admin("operator").VerifyAudit(ctx)
		return verdict(report.FirstSequence == 1 && report.Unauthenticated == 0, err)
	}
	return "", fmt.Errorf("unknown request %q", kind)
}

// act asks for an action under a request ID, and reports whether it ran here and
// now, rather than being answered from the reply cache.
func (r *replica) act(ctx context.Context, id, secret string) (bool, error) {
	reply, err := r.agent.RoundTrip(ctx, nlp.NewMessage(&nlp.ActionRequest{RequestID: id, Action: nlp.Action{
		Type: nlp.ActionSDKProxy, Provider: "test", Service: "test", Operation: id, CredentialsRef: "{{nl:" + secret + "}}",
	}}, time.Now()))
	if err == nil {
		err = reply.Err()
	}
	// A claim whose reply could not be stored stands, and bars a second run.
	if e, ok := errors.AsType[*nlp.Error](err); ok && string(e.Fields["reason"]) == `"in_progress"` {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	_, ran := r.ran.LoadAndDelete(id)
	return ran, reply.Payload.(*nlp.ActionResponse).Err()
}

// nonce returns the partial IV of a new request, read from the wire.
func (r *replica) nonce(ctx context.Context) (string, error) {
	wire, err := r.context.ProtectRequest(ctx, nil, []byte("\x40\x01\x00\x01"), new(oscore.Exchange))
	if err != nil {
		return "", err
	}
	// The CoAP header, the OSCORE option's header, then RFC 8613, section 6.1.
	return fmt.Sprintf("%x", wire[6:][:wire[5]&7]), nil
}
