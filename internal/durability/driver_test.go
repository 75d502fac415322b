package durability

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/sqltest"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
	"github.com/agentproto/agentproto/pap/ecash"
)

// The test binary is also the replica.
func TestMain(m *testing.M) {
	if config := os.Getenv(worldVariable); config != "" {
		serve(config)
		return
	}
	os.Exit(m.Run())
}

var mint = sync.OnceValue(func() *ecash.Mint {
	return must(ecash.NewMint(ecash.MintConfig{Key: must(rsa.GenerateKey(rand.Reader, 2048))}))
})

// A process is a running replica.
type process struct {
	cmd     *exec.Cmd
	input   io.WriteCloser
	answers *bufio.Scanner
	stderr  bytes.Buffer
}

type answer struct{ request, outcome string }

func start(t *testing.T, w world) *process {
	p := &process{cmd: exec.CommandContext(t.Context(), must(os.Executable()))}
	p.cmd.Env = append(os.Environ(), worldVariable+"="+string(must(json.Marshal(w))))
	p.cmd.Stderr = &p.stderr
	p.input, p.answers = must(p.cmd.StdinPipe()), bufio.NewScanner(must(p.cmd.StdoutPipe()))
	require.NoError(t, p.cmd.Start())
	t.Cleanup(func() {
		_ = p.cmd.Wait() // the context has killed it
		require.Empty(t, p.stderr.String())
	})
	return p
}

func (p *process) send(requests ...string) {
	for _, request := range requests {
		fmt.Fprintln(p.input, request) // read reports a replica that has died
	}
}

func (p *process) parse() answer {
	request, outcome, _ := strings.Cut(p.answers.Text(), "\t")
	return answer{request, outcome}
}

func (p *process) read(t *testing.T, n int) (answers []answer) {
	t.Helper()
	for range n {
		require.True(t, p.answers.Scan(), "the replica died")
		answers = append(answers, p.parse())
	}
	return answers
}

// expect requires one outcome of every request.
func (p *process) expect(t *testing.T, outcome string, requests ...string) {
	t.Helper()
	const window = 50 // keeps within the pipes' buffers and the server's limits
	for ; len(requests) > 0; requests = requests[min(window, len(requests)):] {
		some := requests[:min(window, len(requests))]
		p.send(some...)
		for _, a := range p.read(t, len(some)) {
			require.Equal(t, outcome, a.outcome, a.request)
		}
	}
}

// kill sends SIGKILL, and returns the answers that were written before it.
func (p *process) kill(t *testing.T) (answers []answer) {
	require.NoError(t, p.cmd.Process.Kill())
	for p.answers.Scan() {
		answers = append(answers, p.parse())
	}
	require.Error(t, p.cmd.Wait())
	require.Empty(t, p.stderr.String())
	return answers
}

// provision gives an agent two secrets, one of them for maxUses actions. It then
// closes the database, so that every recovery is a replica's.
func provision(t *testing.T, d sqltest.Database, maxUses int) world {
	ctx, w := t.Context(), world{Database: d, Mint: mint().PublicKey()}
	r := newReplica(ctx, w)
	defer r.close(t)
	admin := r.provider.Admin("operator")
	require.NoError(t, admin.AddSecret(ctx, "FREE", []byte("the free secret")))
	require.NoError(t, admin.AddSecret(ctx, "LIMITED", []byte("the limited secret")))
	w.Credential = must(admin.Enroll(ctx, agentURI, "FREE")).Credential.Value.Reveal()
	must(admin.AddGrant(ctx, provider.Grant{AgentURI: agentURI, Permissions: []provider.Permission{{
		ActionTypes: []nlp.ActionType{nlp.ActionSDKProxy}, Secrets: []string{"LIMITED"},
		Conditions: provider.Conditions{ValidUntil: nlp.NewTime(time.Now().Add(time.Hour)), MaxUses: &maxUses},
	}}}))
	return w
}

func (r *replica) close(t *testing.T) {
	for _, c := range []io.Closer{r.agent, r.provider, r.nlp, r.muacp, r.ztnp, r.pap, r.db} {
		require.NoError(t, c.Close())
	}
}

// A ledger issues requests, and checks what all replicas have answered.
type ledger struct {
	maxUses int

	issued   int
	uses     int             // of the limited grant
	granted  map[string]bool // single-use requests
	nonces   map[string]bool
	failures map[string]string
	// Requests that show whether what was acknowledged is still there.
	replays, audits []string
}

func newLedger(maxUses int) *ledger {
	return &ledger{maxUses: maxUses, granted: map[string]bool{}, nonces: map[string]bool{}, failures: map[string]string{}}
}

// singleUse lists the kinds of request that must be granted at most once.
var singleUse = []string{"token", "coin", "listing", "challenge", "enrollment", "sequence", "secret", "action"}

func (l *ledger) request(kind string) string {
	if l.issued++; kind == "coin" {
		request := must(ecash.NewRequest(mint().PublicKey()))
		return "coin " + must(request.Unblind(must(mint().Sign(request.Blinded())))).Evidence()
	}
	return kind + " " + strconv.Itoa(l.issued)
}

func (l *ledger) record(t *testing.T, answers ...answer) {
	t.Helper()
	for _, a := range answers {
		switch kind, arg, _ := strings.Cut(a.request, " "); {
		case strings.HasPrefix(a.outcome, failed):
			l.failures[a.request] = a.outcome
		case a.outcome == refused:
		case kind == "nonce":
			require.False(t, l.nonces[a.outcome], "the OSCORE nonce %s was repeated", a.outcome)
			l.nonces[a.outcome] = true
		case kind == "grant":
			l.uses++
			require.LessOrEqual(t, l.uses, l.maxUses, "a grant was used too often")
			l.audits = append(l.audits, "audited grant-"+arg)
		default:
			require.False(t, l.granted[a.request], "%s was granted twice", a.request)
			l.granted[a.request], l.replays = true, append(l.replays, a.request)
			if kind == "action" {
				l.audits = append(l.audits, "audited action-"+arg)
			}
		}
	}
}

// A mark is a place in a ledger.
type mark struct{ replays, audits int }

// check has p show that it knows all that was acknowledged since from.
func (l *ledger) check(t *testing.T, p *process, from mark) mark {
	t.Helper()
	p.expect(t, granted, "verify")
	p.expect(t, refused, l.replays[from.replays:]...)
	p.expect(t, granted, l.audits[from.audits:]...)
	return mark{len(l.replays), len(l.audits)}
}
