package pap

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"

	"github.com/agentproto/agentproto/pap/internal/canon"
)

// A Disclosure reveals one claim (section 7.3). Under fmt and slog it prints its
// key alone.
type Disclosure struct {
	Salt  string          `json:"salt"`
	Key   string          `json:"key"`
	Value json.RawMessage `json:"value"`
}

// Hash returns the digest by which a [Commitment] binds d (section 7.4).
func (d Disclosure) Hash() (string, error) {
	// The reference hashes these three members in this order, not sorted.
	form, err := d.MarshalJSON()
	if err != nil {
		return "", err
	}
	return canon.Hash(form), nil
}

// MarshalJSON returns the wire form.
func (d Disclosure) MarshalJSON() ([]byte, error) {
	return encode("disclosure", func(w *canon.Writer) {
		w.Object("")
		w.String("salt", d.Salt)
		w.String("key", d.Key)
		w.Value("value", d.Value)
		w.EndObject()
	})
}

// Format prints the key alone.
func (d Disclosure) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "pap.Disclosure(%s)", quote(d.Key)) }

// LogValue returns what Format prints.
func (d Disclosure) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(d)) }

func (d Disclosure) complete() bool { return d.Salt != "" && d.Key != "" && len(d.Value) > 0 }

// A Commitment is an issuer's signature over the hashes of all its claims
// (section 7.4). It reveals only how many there are.
type Commitment struct {
	Issuer    DID      `json:"issuer"`
	Hashes    []string `json:"disclosure_hashes"`
	Signature string   `json:"signature"`
}

// Verify checks c's signature, and that c holds each disclosure (section 7.5).
// Whether to believe c.Issuer is for the caller to decide.
func (c *Commitment) Verify(disclosures []Disclosure) error {
	if len(c.Hashes) > maxItems || len(disclosures) > maxItems {
		return fail(ErrLimit, "", "more than %d claims", maxItems)
	}
	if err := verifyAs(c.Issuer, c.Signature, "7.5", c.signedForm); err != nil {
		return within("commitment", err)
	}
	for _, d := range disclosures {
		hash, err := d.Hash()
		if err != nil {
			return err
		}
		if !slices.Contains(c.Hashes, hash) {
			return fail(ErrCommitment, "7.5", "the disclosure of %s is not in the commitment", quote(d.Key))
		}
	}
	return nil
}

func (c *Commitment) signedForm() ([]byte, error) {
	return encode("commitment", func(w *canon.Writer) {
		w.Object("")
		w.Strings("disclosure_hashes", slices.Sorted(slices.Values(c.Hashes)))
		w.String("issuer", string(c.Issuer))
		w.EndObject()
	})
}

func (c *Commitment) write(w *canon.Writer, key string) {
	w.Object(key)
	w.String("issuer", string(c.Issuer))
	w.Strings("disclosure_hashes", c.Hashes)
	w.String("signature", c.Signature)
	w.EndObject()
}

// Retention is how a no_retention term stands in a session (section 5.4.4.1).
type Retention string

// The three states of the draft.
const (
	RetentionNotRequired     Retention = "NotRequired"     // nothing disclosed is marked no_retention
	RetentionTEEEnforced     Retention = "TeeEnforced"     // the receiver's TEE attested
	RetentionContractualOnly Retention = "ContractualOnly" // only a promise
)

// retentionOf also refuses a mere promise, unless that is allowed.
func retentionOf(noRetention, attested, allowContractual bool) (Retention, error) {
	switch {
	case !noRetention:
		return RetentionNotRequired, nil
	case attested:
		return RetentionTEEEnforced, nil
	case allowContractual:
		return RetentionContractualOnly, nil
	}
	return RetentionContractualOnly, fail(ErrRetention, "5.4.4.1",
		"a no_retention property needs TEE attestation; without it the term is ContractualOnly (see AllowContractualRetention)")
}
