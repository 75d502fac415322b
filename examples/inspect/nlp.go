package main

import (
	"flag"
	"maps"
	"slices"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

// nlpSkew is how far a timestamp may be from a provider's clock (chapter 08 §11.2).
const nlpSkew = 5 * time.Minute

// nlpKind checks what needs no provider: the envelope, the payload, the
// timestamp, an action's placeholders and the hashes of audit entries. A
// credential in the message is printed as a placeholder.
func nlpKind(*flag.FlagSet) decoder {
	return func(text []byte, now time.Time) (any, error) {
		m, err := nlp.ParseMessage(text)
		if err != nil {
			return nil, err
		}
		switch p := m.Payload.(type) {
		case *nlp.ActionRequest:
			err = checkPlaceholders(&p.Action)
		case *nlp.FederatedAction:
			err = checkPlaceholders(&p.Action)
		case *nlp.AuditPage:
			err = checkAuditHashes(p.Results)
		}
		if err != nil {
			return nil, err
		}
		if m.Timestamp.Sub(now).Abs() > nlpSkew {
			return nil, nlp.Errorf(nlp.ErrTimestamp, "the timestamp is more than %v from %v; to read an old message, give -now %v",
				nlpSkew, nlp.NewTime(now), m.Timestamp)
		}
		return m, nil
	}
}

func checkPlaceholders(a *nlp.Action) error {
	for _, template := range []string{a.Template, a.TemplateContent, a.Command} {
		if _, err := nlp.ParseTemplate(template); err != nil {
			return err
		}
	}
	for _, ref := range append(slices.Sorted(maps.Values(a.FileRefs)), a.SecretRef, a.CredentialsRef) {
		if _, err := nlp.ParseReference(ref); ref != "" && err != nil {
			return err
		}
	}
	if a.DelegatedAction != nil {
		return checkPlaceholders(a.DelegatedAction)
	}
	return nil
}

// checkAuditHashes checks each entry's hash, and its link to the entry before
// it where a query has not left that one out.
func checkAuditHashes(entries []nlp.AuditEntry) error {
	for i, e := range entries {
		if e.Hash() != e.Chain.Hash {
			return nlp.Errorf(nlp.ErrAuditIntegrity, "audit entry %d does not match its hash", e.Sequence)
		}
		if i > 0 && entries[i-1].Sequence == e.Sequence-1 && entries[i-1].Chain.Hash != e.Chain.PrevHash {
			return nlp.Errorf(nlp.ErrAuditIntegrity, "audit entry %d does not follow from entry %d", e.Sequence, e.Sequence-1)
		}
	}
	return nil
}
