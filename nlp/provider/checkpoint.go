package provider

import (
	"context"
	"strings"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/nlp"
)

// A Checkpoint is a signed statement of where the audit log had got to (chapter
// 05 §4.4). Only a checkpoint kept elsewhere shows that the end of a log was
// cut off while no provider was running.
type Checkpoint struct {
	ID           string   `json:"checkpoint_id"`
	Timestamp    nlp.Time `json:"timestamp"`
	LastSequence int64    `json:"last_sequence"`
	LastHash     string   `json:"last_hash"`
	LastHMAC     string   `json:"last_hmac"`
	EntryCount   int64    `json:"entry_count"`
	Platform     string   `json:"platform"`
	// Signature is algorithm:base64url, over the canonical JSON of the rest.
	Signature string `json:"signature,omitempty"`
}

// Checkpoint verifies the entries that are new since the last verification, and
// returns a checkpoint of the log's end.
func (a *Admin) Checkpoint(ctx context.Context) (Checkpoint, error) {
	return administer(ctx, a, a.p.checkpoint)
}

func (p *Provider) checkpoint(ctx context.Context) (Checkpoint, error) {
	end, err := p.verifyNew(ctx)
	if err != nil {
		return Checkpoint{}, err
	}
	if end.sequence == 0 {
		return p.signCheckpoint(genesis, "")
	}
	last, err := p.store.AuditEntries(ctx, end.sequence-1, 1)
	switch {
	case err != nil:
		return Checkpoint{}, storeError(err)
	case len(last) > 0 && last[0].Sequence != end.sequence: // another replica has archived it
		return p.signCheckpoint(end, "")
	case len(last) == 0 || linkOf(&last[0]) != end:
		return Checkpoint{}, p.halt(tampered(end.sequence, "truncation", "was written, and is gone"))
	}
	return p.signCheckpoint(end, last[0].Chain.HMAC)
}

func (p *Provider) signCheckpoint(end link, hmac string) (Checkpoint, error) {
	c := Checkpoint{
		ID: "chk-" + uuid.NewString(), Timestamp: p.now(), Platform: p.cfg.Domain,
		LastSequence: end.sequence, LastHash: end.hash, LastHMAC: hmac, EntryCount: end.sequence,
	}
	signature, err := signJSON(p.signer, c)
	if err != nil {
		return Checkpoint{}, err
	}
	c.Signature = signature.Algorithm + ":" + signature.Value
	return c, nil
}

// publish emits c, unless an earlier checkpoint reaches as far.
func (p *Provider) publish(c Checkpoint) {
	l := p.audit
	l.mu.Lock()
	news := c.LastSequence > l.published
	l.published = max(l.published, c.LastSequence)
	l.mu.Unlock()
	if news {
		p.emit(Event{Kind: EventCheckpoint, Checkpoint: &c})
	}
}

// publishHead publishes the last entry that this process wrote, which needs
// neither the store nor a walk.
func (p *Provider) publishHead() error {
	l := p.audit
	head, _ := l.state()
	if head.sequence == 0 || p.cfg.OnEvent == nil {
		return nil
	}
	c, err := p.signCheckpoint(head, newMAC(l.keys[l.current].Key)([]byte(head.hash)))
	if err == nil {
		p.publish(c)
	}
	return err
}

func (c Checkpoint) signedBy(key jose.PublicKey) bool {
	algorithm, value, _ := strings.Cut(c.Signature, ":")
	c.Signature = ""
	data, err := canonical(c)
	return err == nil && verifies(key, data, &nlp.AlgorithmValue{Algorithm: algorithm, Value: value})
}
