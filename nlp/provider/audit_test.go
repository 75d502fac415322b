package provider_test

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
	"github.com/agentproto/agentproto/nlp/provider"
)

func TestNoAuditEntryNoAction(t *testing.T) {
	store := newFaultyStore()
	w := newWorld(t, withStore(store))
	a := w.register(botURI)
	a.grant(w.permission(provider.Conditions{MaxUses: new(3)}, "*"))
	a.ok(use("TOKEN"))
	failing := func(action string) {
		store.onAppend = func(e *nlp.AuditEntry) error {
			if action == "" || e.Action == action {
				return errDisk
			}
			return nil
		}
	}
	failing("authorize")
	a.refused(use("TOKEN"), nlp.ErrAuditWrite)
	require.NotEmpty(t, w.eventsOf(provider.EventAuditFailure))

	failing("sdk_proxy")
	r, err := a.Execute(ctx, use("TOKEN"))
	require.ErrorIs(t, err, nlp.ErrAuditWrite)
	require.Nil(t, r.Result)
	require.Equal(t, w.last("authorize").EntryID, r.AuditRef)

	// What gives access waits for the log; what takes it away does not.
	failing("")
	require.ErrorIs(t, w.admin.AddSecret(ctx, "NEW", []byte("new-value")), nlp.ErrAuditWrite)
	require.ErrorIs(t, w.admin.Suspend(ctx, a.id, "test"), nlp.ErrAuditWrite)
	require.ErrorIs(t, w.admin.Reactivate(ctx, a.id, "test"), nlp.ErrAuditWrite)
	store.onAppend = nil
	a.refused(use("TOKEN"), nlp.ErrAgentSuspended)
	require.NoError(t, w.admin.Reactivate(ctx, a.id, "test"))
	a.refused(use("NEW"), nlp.ErrSecretNotFound)
	a.ok(use("TOKEN"))
}

// The formulas are those of chapter 05 §3.3 and §3.5, written out again.
func TestAuditChainFollowsTheSpecification(t *testing.T) {
	w := newWorld(t)
	w.enroll(botURI, "*").ok(use("TOKEN"))
	previous := "sha256:" + strings.Repeat("0", 64)
	for i, e := range w.entries("") {
		input := fmt.Sprintf("%d\n%s\n%s\n%s\n%s\n%s\n%s", i+1, e.Timestamp.Format("2006-01-02T15:04:05.000Z"), e.Agent.URI, e.Action, e.Target, e.Result, previous)
		require.Equal(t, "sha256:"+sum(input), e.Chain.Hash)
		mac := hmac.New(sha256.New, []byte(auditKeys[0].Key.Reveal()))
		mac.Write([]byte(e.Chain.Hash))
		require.Equal(t, "sha256:"+hex.EncodeToString(mac.Sum(nil)), e.Chain.HMAC)
		previous = e.Chain.Hash
	}
	require.Equal(t, w.last("sdk_proxy").Chain.Hash, previous)
}

func TestTamperingHaltsTheProvider(t *testing.T) {
	store := newFaultyStore()
	w := newWorld(t, withStore(store))
	a := w.enroll(botURI, "*")
	a.ok(use("TOKEN"))
	type log = []nlp.AuditEntry
	other := newWorld(t)
	other.add("X", "another log")
	for name, c := range map[string]struct {
		change func(log) log
		want   string
	}{
		"a hashed field":     {func(l log) log { l[1].Target = "x"; return l }, "hash_mismatch"},
		"with a new hash":    {func(l log) log { l[1].Target = "x"; l[1].Chain.Hash = l[1].Hash(); return l }, "hmac_mismatch"},
		"an unhashed field":  {func(l log) log { l[1].SecretsUsed = []string{"x"}; return l }, "hmac_mismatch"},
		"another key":        {func(l log) log { l[1].Chain.HMACKeyID = "x"; return l }, "unknown_key"},
		"one removed":        {func(l log) log { return slices.Delete(l, 1, 2) }, "sequence_gap"},
		"the start removed":  {func(l log) log { return l[1:] }, "sequence_gap"},
		"the end removed":    {func(l log) log { return l[:len(l)-1] }, "truncation"},
		"one from elsewhere": {func(l log) log { l[1] = other.entries("")[1]; return l }, "chain_break"},
	} {
		store.onRead = c.change
		_, err := w.admin.VerifyAudit(ctx)
		require.ErrorIs(t, err, nlp.ErrAuditIntegrity, name)
		require.JSONEq(t, `"`+c.want+`"`, string(nlp.AsError(err).Fields["type"]), name)
		store.onRead = nil
		a.refused(use("TOKEN"), nlp.ErrAuditIntegrity)
		require.ErrorIs(t, errOf(w.p.Discover(ctx)), nlp.ErrAuditIntegrity)
		require.NoError(t, errOf(w.admin.VerifyAudit(ctx)))
		a.ok(use("TOKEN"))
	}
	store.onRead = func(l log) log { l[0].Detail = "x"; return l }
	require.ErrorIs(t, errOf(w.admin.QueryAudit(ctx, nlp.AuditQuery{})), nlp.ErrAuditIntegrity)
}

func TestAForgedEntryIsNotChainedTo(t *testing.T) {
	w := newWorld(t)
	require.NoError(t, w.store.AppendAudit(ctx, func(last *nlp.AuditEntry) (*nlp.AuditEntry, error) {
		last.Sequence, last.Chain.PrevHash = last.Sequence+1, last.Chain.Hash
		last.Chain.Hash = last.Hash()
		return last, nil
	}))
	require.ErrorIs(t, w.admin.AddSecret(ctx, "X", []byte("value")), nlp.ErrAuditIntegrity)
}

// Chapter 05 §4.3.
func TestAChangedEndIsNotChainedTo(t *testing.T) {
	other := newWorld(t)
	other.add("Y", "another log")
	for want, last := range map[string]nlp.AuditEntry{"truncation": other.entries("")[0], "fork": other.entries("")[1]} {
		store := newFaultyStore()
		w := newWorld(t, withStore(store))
		w.add("X", "this log")
		store.onLast = func(e *nlp.AuditEntry) { *e = last }
		err := w.admin.AddSecret(ctx, "Z", []byte("value"))
		require.ErrorIs(t, err, nlp.ErrAuditIntegrity)
		require.JSONEq(t, `"`+want+`"`, string(nlp.AsError(err).Fields["type"]))
	}
}

func TestCheckpoints(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newFaultyStore()
		w := newWorld(t, withStore(store), func(c *provider.Config) { c.Limits.CheckpointInterval = time.Minute })
		w.add("X", "value")
		time.Sleep(3 * time.Minute)
		require.NoError(t, w.p.Close())
		published := w.eventsOf(provider.EventCheckpoint)
		require.Len(t, published, 1, "one for each interval in which the log grew")
		checkpoint := *published[0].Checkpoint
		require.Equal(t, w.last("").Chain.Hash, checkpoint.LastHash)

		restarted := newWorld(t, withStore(store))
		forged := checkpoint
		forged.LastSequence--
		require.ErrorIs(t, errOf(restarted.admin.VerifyAudit(ctx, forged)), nlp.ErrMalformed)
		store.onRead = func(l []nlp.AuditEntry) []nlp.AuditEntry { return l[:1] }
		require.ErrorIs(t, errOf(restarted.admin.VerifyAudit(ctx, checkpoint)), nlp.ErrAuditIntegrity)
		store.onRead = nil
		require.NoError(t, errOf(restarted.admin.VerifyAudit(ctx, checkpoint)))
	})
}

type brokenWriter struct{}

func (brokenWriter) Write([]byte) (int, error) { return 0, errDisk }

func TestArchivesAndKeyRotation(t *testing.T) {
	w := newWorld(t)
	a := w.enroll(botURI, "*")
	a.ok(use("TOKEN"))
	count := len(w.entries(""))
	require.ErrorIs(t, errOf(w.admin.ArchiveAudit(ctx, brokenWriter{})), errDisk)
	require.Len(t, w.entries(""), count)

	var archive bytes.Buffer
	first, err := w.admin.ArchiveAudit(ctx, &archive)
	require.NoError(t, err)
	require.EqualValues(t, count-1, first.LastSequence)
	require.NoError(t, w.p.Close())

	keys := append([]provider.AuditKey{{ID: "k2", Key: nlp.NewCredential(strings.Repeat("n", 32))}}, auditKeys...)
	next := newWorld(t, withStore(w.store), func(c *provider.Config) { c.AuditKeys = keys })
	a.on(next).ok(use("TOKEN"))
	live, err := next.admin.VerifyAudit(ctx)
	require.NoError(t, err)
	require.Equal(t, first.LastHash, live.PrevHash)
	second, err := next.admin.ArchiveAudit(ctx, &archive)
	require.NoError(t, err)

	whole, err := provider.VerifyArchive(bytes.NewReader(archive.Bytes()), keys)
	require.NoError(t, err)
	require.Equal(t, provider.AuditReport{FirstSequence: 1, LastSequence: second.LastSequence, PrevHash: nlp.GenesisHash, LastHash: second.LastHash}, whole)
	require.ErrorIs(t, errOf(provider.VerifyArchive(strings.NewReader(strings.Replace(archive.String(), "alice", "mallory", 1)), keys)), nlp.ErrAuditIntegrity)

	resaved, err := provider.VerifyArchive(strings.NewReader("\ufeff"+strings.ReplaceAll(archive.String(), "\n", "\r\n")), keys)
	require.NoError(t, err)
	require.Equal(t, whole, resaved)

	lost, err := provider.VerifyArchive(&archive, []provider.AuditKey{keys[0], {ID: "k1", LastSequence: int64(count + 1)}})
	require.NoError(t, err)
	require.EqualValues(t, count+1, lost.Unauthenticated)
}

func TestALostKeyExcusesOnlyItsOwnEntries(t *testing.T) {
	store := newFaultyStore()
	old := newWorld(t, withStore(store))
	require.NoError(t, old.p.Close())
	w := newWorld(t, withStore(store), func(c *provider.Config) {
		c.AuditKeys = []provider.AuditKey{{ID: "k2", Key: nlp.NewCredential(strings.Repeat("n", 32))}, {ID: "k1", LastSequence: 1}}
	})
	w.enroll(botURI, "*").ok(use("TOKEN"))
	report, err := w.admin.VerifyAudit(ctx)
	require.NoError(t, err)
	require.EqualValues(t, 1, report.Unauthenticated)

	store.onRead = func(l []nlp.AuditEntry) []nlp.AuditEntry {
		l[1].Chain.HMACKeyID, l[1].DelegatedBy = "k1", "human:mallory"
		return l
	}
	require.ErrorIs(t, errOf(w.admin.VerifyAudit(ctx)), nlp.ErrAuditIntegrity)
}

func TestAnotherReplicasArchivingIsNotTampering(t *testing.T) {
	store := newFaultyStore()
	w, other := newWorld(t, withStore(store)), newWorld(t, withStore(store.Store))
	archiveAfterOneBatch := func() {
		for range 600 {
			require.NoError(t, errOf(w.admin.QueryAudit(ctx, nlp.AuditQuery{PageSize: 1})))
		}
		store.onRead = func(l []nlp.AuditEntry) []nlp.AuditEntry {
			store.onRead = nil
			require.NoError(t, errOf(other.admin.ArchiveAudit(ctx, io.Discard)))
			return l
		}
	}
	archiveAfterOneBatch()
	report, err := w.admin.VerifyAudit(ctx)
	require.NoError(t, err)
	require.EqualValues(t, 601, report.FirstSequence)

	archiveAfterOneBatch()
	require.ErrorIs(t, errOf(w.admin.ArchiveAudit(ctx, io.Discard)), provider.ErrConflict)
	w.enroll(botURI, "*").ok(use("TOKEN"))
}

func TestArchivingAndClosingPublishACheckpoint(t *testing.T) {
	store := newFaultyStore()
	w := newWorld(t, withStore(store))
	a := w.enroll(botURI, "*")
	require.NoError(t, errOf(w.admin.ArchiveAudit(ctx, io.Discard)))
	marker := w.last("log_rotation")
	a.ok(use("TOKEN"))
	require.NoError(t, w.p.Close())
	published := w.eventsOf(provider.EventCheckpoint)
	require.Len(t, published, 2)
	for i, e := range []nlp.AuditEntry{marker, w.last("")} {
		c := published[i].Checkpoint
		require.Equal(t, []string{e.Chain.Hash, e.Chain.HMAC}, []string{c.LastHash, c.LastHMAC})
	}

	store.onRead = func(l []nlp.AuditEntry) []nlp.AuditEntry { return l[:len(l)-1] }
	_, err := newWorld(t, withStore(store)).admin.VerifyAudit(ctx, *published[1].Checkpoint)
	require.ErrorContains(t, err, "is gone")
}

// Chapter 05 §2.5.
func TestWhatAnAgentShouldNotHaveSentStaysOutOfTheLogs(t *testing.T) {
	w := newWorld(t)
	a := w.enroll(botURI, "*")
	action := sdk(a.key.Reveal(), "TOKEN")
	action.Purpose = "as " + tokenText
	a.ok(action)
	incidents, err := w.admin.Incidents(ctx, detect.Query{Subject: a.id})
	require.NoError(t, err)
	require.Len(t, incidents, 1)
	for _, secret := range []string{tokenText, a.key.Reveal()} {
		require.NotContains(t, jsonOf(t, w.entries(""))+jsonOf(t, incidents), secret)
	}
}

func TestAuditQueries(t *testing.T) {
	w := newWorld(t)
	w.add("api/OTHER", "another-value-123")
	a := w.enroll(botURI, "api/TOKEN")
	for range 3 {
		a.ok(use("TOKEN"))
	}
	w.advance(time.Minute)
	denied := use("api/OTHER")
	denied.Purpose = "line\nbreak " + tokenText
	since := nlp.AuditQuery{AgentURI: botURI}
	since.TimeRange.From = w.in(0)
	a.refused(denied, nlp.ErrNoGrant)
	require.JSONEq(t, `"line\nbreak [NL-REDACTED:api/TOKEN]"`, string(w.last("sdk_proxy").Metadata["purpose"]))

	for query, want := range map[nlp.AuditQuery]string{
		{AgentURI: botURI, Target: "api/TOKEN", PageSize: 4}:          "4 true",
		{AgentURI: botURI, Target: "api/TOKEN", PageSize: 4, Page: 2}: "2 false",
		{Result: "denied", Target: "api/OTHER"}:                       "1 false",
		since:                                                         "1 false",
	} {
		page, err := w.admin.QueryAudit(ctx, query)
		require.NoError(t, err)
		require.Equal(t, want, fmt.Sprint(len(page.Results), page.HasMore), "%+v", query)
	}
	require.Len(t, w.entries("search"), 4)
	require.ErrorIs(t, errOf(w.admin.QueryAudit(ctx, nlp.AuditQuery{PageSize: 101})), nlp.ErrMalformed)
}
