package provider

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"sync"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

const hashAlgorithm = "sha256"

// An AuditKey authenticates audit entries, so that whoever can write to the
// store still cannot rewrite the log (chapter 05 §3.5). Keep it out of the store.
type AuditKey struct {
	// ID is recorded in each entry.
	ID string
	// Key has at least 32 random bytes. For an earlier key that has been lost,
	// leave it zero: its entries are then checked by their hashes alone, and
	// counted in [AuditReport.Unauthenticated].
	Key nlp.Credential
	// LastSequence is the last entry under an earlier key; a later one that names
	// the key is forged. It is required for a lost key. Zero: no bound.
	LastSequence int64
}

// A link is a place in the chain.
type link struct {
	sequence int64
	hash     string
}

var genesis = link{0, nlp.GenesisHash}

func linkOf(e *nlp.AuditEntry) link { return link{e.Sequence, e.Chain.Hash} }

// An auditLog appends to the chain, and halts when it finds it damaged (chapter 05 §4.3).
type auditLog struct {
	store   Store
	keys    map[string]AuditKey
	current string

	// walking is held to walk or prune the chain, and guards verified.
	walking  sync.Mutex
	verified link

	mu     sync.Mutex
	head   link // the last entry that this process has appended
	damage error
	// published is the sequence of the last [EventCheckpoint].
	published int64
}

func newAuditLog(store Store, keys []AuditKey) (*auditLog, error) {
	l := &auditLog{store: store, keys: map[string]AuditKey{}, current: keys[0].ID}
	for i, k := range keys {
		_, taken := l.keys[k.ID]
		if lost := i > 0 && k.Key.IsZero(); taken || !isIdentifier(k.ID) || !lost && len(k.Key.Reveal()) < minKeyLength {
			return nil, configError("AuditKeys[%d] needs its own ID of %s, and a Key of at least %d bytes", i, identifierRule, minKeyLength)
		}
		if k.LastSequence < 0 || i == 0 && k.LastSequence != 0 || k.Key.IsZero() && k.LastSequence == 0 {
			return nil, configError("AuditKeys[%d]: a lost key needs a positive LastSequence, and the first key takes none", i)
		}
		l.keys[k.ID] = k
	}
	return l, nil
}

func (l *auditLog) state() (link, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.head, l.damage
}

func (l *auditLog) halted() error {
	_, err := l.state()
	return err
}

func (l *auditLog) setDamage(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.damage = err
}

// tampered says where and how the chain is broken, in the words of chapter 05 §5.1.
func tampered(sequence int64, kind, why string) error {
	return nlp.Errorf(nlp.ErrAuditIntegrity, "audit entry %d %s", sequence, why).With("sequence", sequence).With("type", kind)
}

// append chains e to the log and stores it.
func (l *auditLog) append(ctx context.Context, e *nlp.AuditEntry, now func() nlp.Time) error {
	head, err := l.state()
	if err != nil {
		return err
	}
	var added link
	err = l.store.AppendAudit(ctx, func(last *nlp.AuditEntry) (*nlp.AuditEntry, error) {
		next, previous := *e, genesis
		if last != nil {
			previous = linkOf(last)
			if last.Chain.HMACKeyID != l.current {
				next.Metadata = maps.Clone(e.Metadata)
				next.Metadata["hmac_key_rotated"] = flag(true).raw
			}
		}
		switch {
		case previous.sequence < head.sequence:
			return nil, tampered(head.sequence, "truncation", "was written, and is gone")
		case previous.sequence == head.sequence && head.sequence > 0 && previous != head:
			return nil, tampered(head.sequence, "fork", "is not the one that was written")
		case previous.sequence > head.sequence:
			// Never vouch for another writer's entry unseen.
			if _, err := l.check(last); err != nil {
				return nil, err
			}
		}
		next.Sequence, next.Timestamp, next.Chain.PrevHash = previous.sequence+1, now(), previous.hash
		next.Chain.Hash, next.Chain.HMACKeyID = next.Hash(), l.current
		var err error
		next.Chain.HMAC, next.Chain.EntryMAC, err = macsOf(&next, l.keys[l.current].Key)
		added = linkOf(&next)
		return &next, err
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	if errors.Is(err, nlp.ErrAuditIntegrity) {
		l.damage = err
	} else if err == nil && added.sequence > l.head.sequence {
		l.head = added
	}
	return err
}

// macsOf returns the HMAC of the entry's hash, and that of the canonical JSON
// of all the rest, since the hash covers only seven fields.
func macsOf(e *nlp.AuditEntry, key nlp.Credential) (ofHash, ofEntry string, err error) {
	data, err := canonicalEntry(e)
	mac := newMAC(key)
	return mac([]byte(e.Chain.Hash)), mac(data), err
}

func newMAC(key nlp.Credential) func([]byte) string {
	mac := hmac.New(sha256.New, []byte(key.Reveal()))
	return func(data []byte) string {
		mac.Reset()
		mac.Write(data)
		return hashAlgorithm + ":" + hex.EncodeToString(mac.Sum(nil))
	}
}

// canonical returns v in the JSON of RFC 8785.
func canonical[T any](v T) ([]byte, error) {
	data, err := strictjson.Marshal(v)
	if err != nil {
		return nil, err
	}
	return strictjson.Canonicalize(data)
}

// check verifies one entry by itself, and reports whether a key vouches for it.
func (l *auditLog) check(e *nlp.AuditEntry) (authentic bool, err error) {
	key, known := l.keys[e.Chain.HMACKeyID]
	switch {
	case e.Hash() != e.Chain.Hash:
		return false, tampered(e.Sequence, "hash_mismatch", "has changed since it was written")
	case !known:
		return false, tampered(e.Sequence, "unknown_key", fmt.Sprintf("is under the key %.64q, which is not in AuditKeys", e.Chain.HMACKeyID))
	case key.LastSequence > 0 && e.Sequence > key.LastSequence:
		return false, tampered(e.Sequence, "unknown_key", fmt.Sprintf("is under the key %q, whose LastSequence is %d", key.ID, key.LastSequence))
	case key.Key.IsZero():
		return false, nil
	}
	ofHash, ofEntry, err := macsOf(e, key.Key)
	if err != nil || !hmac.Equal([]byte(ofHash), []byte(e.Chain.HMAC)) || !hmac.Equal([]byte(ofEntry), []byte(e.Chain.EntryMAC)) {
		return false, tampered(e.Sequence, "hmac_mismatch", "has changed, or was not written with the audit key")
	}
	return true, nil
}

// QueryAudit returns one page of the audit log, oldest first. The query is
// itself audited (chapter 05 §6.3). An entry on the page that does not verify
// halts the log, and the error is [nlp.ErrAuditIntegrity].
func (a *Admin) QueryAudit(ctx context.Context, query nlp.AuditQuery) (*nlp.AuditPage, error) {
	return administer(ctx, a, func(ctx context.Context) (*nlp.AuditPage, error) {
		if query.Page < 0 || query.PageSize < 0 || query.PageSize > nlp.MaxAuditPageSize {
			return nil, nlp.Errorf(nlp.ErrMalformed, "page counts from 1, and page_size is at most %d", nlp.MaxAuditPageSize)
		}
		if query.Page = max(query.Page, 1); query.PageSize == 0 {
			query.PageSize = nlp.DefaultAuditPageSize
		}
		asked, err := strictjson.Marshal(query)
		if err != nil {
			return nil, nlp.Errorf(nlp.ErrMalformed, "the query is not UTF-8")
		}
		entries, more, err := a.p.store.QueryAudit(ctx, query)
		if err != nil {
			return nil, storeError(err)
		}
		for i := range entries {
			if _, err := a.p.audit.check(&entries[i]); err != nil {
				return nil, a.p.halt(err)
			}
		}
		if _, err := a.p.record(ctx, record{actor: a.actor, action: "search", target: "audit", detail: string(asked)}); err != nil {
			return nil, err
		}
		entries, err = deepCopy(entries)
		return &nlp.AuditPage{Results: entries, Page: query.Page, PageSize: query.PageSize, HasMore: more}, err
	})
}

// halt stops the log, and with it all actions, if err says that it is damaged.
func (p *Provider) halt(err error) error {
	if errors.Is(err, nlp.ErrAuditIntegrity) {
		p.audit.setDamage(err)
		p.emit(Event{Kind: EventAuditFailure, Err: err})
	}
	return err
}
