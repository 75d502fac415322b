package ztnp

import (
	"strings"

	"github.com/agentproto/agentproto/internal/jose"
)

// BindMethod is how an assertion is tied to a challenge (section 5.5).
type BindMethod string

// The binding methods.
const (
	// BindNonceHash has the Issuer sign a new assertion for each challenge.
	BindNonceHash BindMethod = "nonce_hash"
	// BindNonceSig has the Prover sign each challenge with its subject key.
	BindNonceSig BindMethod = "nonce_sig"
	// Unbound is a pre-fetched assertion, which few Requesters accept.
	Unbound BindMethod = ""
)

// Bind is an assertion's bind claim.
type Bind struct {
	Method   BindMethod `json:"method"`
	Nonce    string     `json:"nonce"`
	Context  string     `json:"ctx,omitempty"`
	Audience string     `json:"aud,omitempty"`
}

// Challenge is the CHALLENGE message (section 7.2).
type Challenge struct {
	Nonce      string   `json:"challenge_nonce"` // 16 to 32 bytes, in base64url
	Context    string   `json:"ctx,omitempty"`
	Audience   string   `json:"aud,omitempty"`
	Mode       Mode     `json:"mode,omitempty"`
	Frameworks []string `json:"framework_required,omitempty"`
	Adoption   Adoption `json:"adoption_posture,omitempty"`
}

func (c *Challenge) check() *Error {
	nonce, err := jose.Decode(unpad(c.Nonce))
	if err != nil || len(nonce) < 16 || len(nonce) > 32 || len(c.Nonce) > 44 {
		return errorf(ErrMalformed, "challenge_nonce must be 16 to 32 bytes in base64url")
	}
	if len(c.Context) > maxIdentifier || len(c.Audience) > maxIdentifier {
		return errorf(ErrMalformed, "ctx and aud must each be at most %d bytes", maxIdentifier)
	}
	return nil
}

func (c *Challenge) hash() string { return digest(c.Nonce + c.Context + c.Audience) }

// Proof is the PROOF message (section 7.3).
type Proof struct {
	Assertion  string `json:"pa,omitempty"`
	BindingSig string `json:"binding_sig,omitempty"` // for nonce_sig, in base64url

	// Nonce repeats the challenge's, so that the Requester need not keep it.
	Nonce string `json:"challenge_nonce,omitempty"`
	Meta  struct {
		// Thumbprint names the key for proofs of possession (section 11).
		Thumbprint string `json:"jkt,omitempty"`
		// ContextSig extends BindingSig to the challenge's ctx and aud.
		ContextSig string `json:"context_sig,omitempty"`
	} `json:"prover_meta,omitzero"`
}

func bindingMessage(c *Challenge, a *Assertion) []byte { return []byte(c.Nonce + a.ID + a.Subject) }

func contextMessage(c *Challenge, a *Assertion, thumbprint string) []byte {
	return frame("context", c.Nonce, c.Context, c.Audience, a.ID, a.Subject, thumbprint)
}

// checkBinding verifies that a bound assertion answers c.
func (r *Requester) checkBinding(a *Assertion, c *Challenge, p *Proof) *Error {
	b := a.Bind
	switch {
	case c.Nonce == "":
		return errorf(ErrBindingFailed, "the assertion is bound, and there is no challenge to check it against")
	case b.Method == BindNonceSig:
		return r.checkNonceSig(a, c, p)
	case b.Method != BindNonceHash:
		return errorf(ErrBindingFailed, "bind.method %.32q is unknown", b.Method)
	case unpad(b.Nonce) != c.hash():
		return errorf(ErrBindingFailed, "bind.nonce does not match the challenge")
	case b.Context != c.Context || b.Audience != c.Audience:
		// The hash has no separators, so it alone does not fix where ctx ends.
		return errorf(ErrBindingFailed, "bind.ctx or bind.aud does not match the challenge")
	}
	return nil
}

func (r *Requester) checkNonceSig(a *Assertion, c *Challenge, p *Proof) *Error {
	// A stored assertion leaves these empty, and the signatures carry the freshness.
	differs := func(got, want string) bool { return got != "" && got != want }
	if b := a.Bind; differs(unpad(b.Nonce), unpad(c.Nonce)) || differs(b.Context, c.Context) || differs(b.Audience, c.Audience) {
		return errorf(ErrBindingFailed, "bind names another challenge")
	}
	key, err := a.key()
	if err != nil {
		return errorf(ErrBindingFailed, "nonce_sig needs a subject key in cnf: %s", printable(err.Error()))
	}
	if !r.allows(key) {
		return errorf(ErrBindingFailed, "the subject key's algorithm %s is not allowed", key.Alg())
	}
	signed := func(message []byte, sig string) bool {
		raw, err := jose.Decode(unpad(sig))
		return err == nil && key.Verify(message, raw) == nil
	}
	if !signed(bindingMessage(c, a), p.BindingSig) {
		return errorf(ErrBindingFailed, "binding_sig does not verify")
	}
	// binding_sig leaves out ctx, so a relay could rewrite the channel named there.
	needContext := strings.HasPrefix(c.Context, contextPrefix) && a.Bind.Context == "" && !r.allowBareNonceSig
	if (needContext || p.Meta.ContextSig != "") && !signed(contextMessage(c, a, p.Meta.Thumbprint), p.Meta.ContextSig) {
		return errorf(ErrBindingFailed, "prover_meta.context_sig is missing, or is for another channel")
	}
	return nil
}
