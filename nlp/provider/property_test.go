package provider_test

import (
	"math/rand/v2"
	"path"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

// A link is the test's own model of a grant or a token.
type link struct {
	parent  *link
	holder  *agent
	token   nlp.DelegationResponse
	secrets []string
	left    int
	revoked bool
}

// allows says what the chain above l permits, without the provider's matcher.
func (l *link) allows(name string) bool {
	return l == nil || !l.revoked && l.left > 0 && l.parent.allows(name) && slices.ContainsFunc(l.secrets, func(s string) bool {
		return s == "*" || s == name || s == path.Dir(name)+"/*"
	})
}

// An action succeeds exactly when the root grant and every token allow it: so no
// chain exceeds its grant, and no descendant of a revocation can act.
func TestDelegationProperty(t *testing.T) {
	w := newWorld(t)
	names := []string{"a/X", "a/Y", "b/X"}
	for _, name := range names {
		w.add(name, "value of "+name)
	}
	agents := []*agent{w.register(botURI), w.register(helperURI), w.register(thirdURI)}
	random := rand.New(rand.NewPCG(7, 9))
	some := func() []string {
		choices := append([]string{"*", "a/*", "b/*"}, names...)
		return []string{choices[random.IntN(len(choices))], choices[random.IntN(len(choices))]}[:1+random.IntN(2)]
	}
	var allowed, denied, deep int
	for round := range 30 {
		root := &link{holder: agents[0], secrets: some(), left: 4 + random.IntN(6)}
		grant := root.holder.grant(w.permission(provider.Conditions{MaxUses: new(root.left)}, root.secrets...))
		links := []*link{root}
		for range 36 {
			l := links[max(random.IntN(len(links)), random.IntN(len(links)))]
			switch step := random.IntN(20); {
			case step < 9:
				child := &link{parent: l, holder: agents[random.IntN(3)], secrets: l.secrets, left: 1 + random.IntN(4)}
				if step < 4 {
					child.secrets = some()
				}
				if token, err := l.holder.Delegate(ctx, request(child.holder, scope(child.left, child.secrets...), l.token)); err == nil {
					child.token, links = *token, append(links, child)
				}
			case step == 9 && l != root:
				require.NoError(t, errOf(l.parent.holder.RevokeDelegation(ctx, nlp.DelegationRevoke{TokenID: l.token.TokenID})))
				l.revoked = true
			default:
				name, before := names[random.IntN(len(names))], w.calls.Load()
				reply, err := l.holder.Do(ctx, &nlp.ActionRequest{Action: use(name), DelegationTokenID: l.token.TokenID})
				require.NoError(t, err)
				ran := w.calls.Load() > before
				require.Equal(t, l.allows(name), ran, "round %d, %s: %v", round, name, reply.(*nlp.ActionResponse).Err())
				if !ran {
					denied++
					continue
				}
				if allowed++; l.parent != nil && l.parent != root {
					deep++
				}
				for ; l != nil; l = l.parent {
					l.left--
				}
			}
		}
		require.NoError(t, errOf(w.admin.Revoke(ctx, nlp.RevocationRequest{GrantID: grant})))
		for _, l := range links[1:] {
			require.ErrorIs(t, l.holder.under(l.token, use("a/X")), nlp.ErrDelegationRevoked)
		}
	}
	require.Greater(t, min(allowed, denied), 50, "the walk must reach both outcomes")
	require.Greater(t, deep, 10, "the walk must use tokens below tokens")
}

func TestNothingStartsAfterARevocationReturns(t *testing.T) {
	w := newWorld(t)
	a, b, c := w.enroll(botURI, "*"), w.register(helperURI), w.register(thirdURI)
	for round := range 10 {
		top := a.delegate(request(b, scope(1<<20, "TOKEN")))
		leaf := b.delegate(request(c, scope(1<<20, "TOKEN"), top))
		var workers sync.WaitGroup
		ends, start := make([]error, 4), w.calls.Load()
		for i := range ends {
			workers.Go(func() {
				for ends[i] == nil {
					ends[i] = c.under(leaf, use("TOKEN"))
				}
			})
		}
		for w.calls.Load() <= start+int64(round) {
			runtime.Gosched()
		}
		require.NoError(t, errOf(a.RevokeDelegation(ctx, nlp.DelegationRevoke{TokenID: top.TokenID})))
		atReturn := w.calls.Load()
		workers.Wait()
		require.Equal(t, atReturn, w.calls.Load())
		for _, err := range ends {
			require.ErrorIs(t, err, nlp.ErrDelegationRevoked)
		}
	}
}

// Whatever an agent writes, a dry run answers with a code, and without a secret.
func FuzzAction(f *testing.F) {
	w := newWorld(f)
	a := w.enroll(botURI, "*")
	f.Add(uint8(0), `curl -H 'Authorization: Bearer {{nl:api/TOKEN@v1}}' x`, "TOKEN")
	f.Add(uint8(1), `{{{{nl:a}} {{nl:@x.example/b}}`, "")
	f.Add(uint8(3), `cat "{{nl:F}}"`, "{{nl:kv://a/b}}")
	f.Fuzz(func(t *testing.T, kind uint8, text, ref string) {
		action := nlp.Action{
			Type: allActions[kind%5], DryRun: true, Template: text, TemplateContent: text, Command: text, SecretRef: ref,
			FileRefs: map[string]string{"F": ref}, Provider: "probe", Service: text, Operation: "hash", CredentialsRef: ref,
		}
		r, err := a.Execute(ctx, action)
		if err != nil {
			require.NotEqual(t, nlp.ErrInternal, nlp.AsError(err).Code, "%v", err)
		}
		require.NotContains(t, jsonOf(t, r), tokenText)
		require.Zero(t, w.calls.Load())
	})
}
