package ecash

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/papblind"
	"github.com/agentproto/agentproto/internal/redacted"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/payment"
)

type hidden = redacted.Value

const serialSize = 32

// A Request is a coin that awaits the mint's signature. It lives in memory
// only, and prints as a placeholder.
type Request struct {
	hidden
	serial   *[serialSize]byte
	blinded  []byte
	blinding *papblind.Blinding
}

// NewRequest picks a random serial and blinds it for the mint with this key.
func NewRequest(mint *rsa.PublicKey) (*Request, error) {
	if err := checkKey(mint); err != nil {
		return nil, err
	}
	r := &Request{serial: new([serialSize]byte)}
	_, _ = rand.Read(r.serial[:]) // never fails
	var err error
	if r.blinded, r.blinding, err = papblind.Blind(rand.Reader, mint, r.serial[:]); err != nil {
		return nil, fault.Wrap(pap.ErrConfig, "blinding under the mint's key", err)
	}
	return r, nil
}

// Blinded returns what to send to the mint. It says nothing about the coin.
func (r *Request) Blinded() []byte { return bytes.Clone(r.blinded) }

// Unblind turns the mint's answer into a coin. After a wrong answer, which is
// a [pap.ErrPaymentInvalid], r still takes the right one.
func (r *Request) Unblind(blindSignature []byte) (*Token, error) {
	sig, err := r.blinding.Finalize(blindSignature)
	if err != nil {
		return nil, fault.Wrap(pap.ErrPaymentInvalid, "the mint's answer is not for this request", err)
	}
	return &Token{coin: &coin{*r.serial, sig}}, nil
}

// A Token is a coin: whoever holds it can spend it. It prints as a
// placeholder, in JSON too; store what [Token.Evidence] returns.
type Token struct {
	hidden
	coin *coin
}

type coin struct {
	serial    [serialSize]byte
	signature []byte
}

// ParseToken reads what [Token.Evidence] returned, or a file that holds it. It
// does not check the signature.
func ParseToken(data []byte) (*Token, error) {
	text, err := document.Text("ecash token", data, payment.MaxEvidenceSize)
	if err != nil {
		return nil, err
	}
	payload, ok := strings.CutPrefix(strings.TrimSpace(string(text)), string(payment.FormatEcash))
	if !ok {
		return nil, fault.New(pap.ErrPaymentFormatUnsupported, "13.7.1", "an ecash token starts %s", payment.FormatEcash)
	}
	return parsePayload(payload)
}

func parsePayload(payload string) (*Token, error) {
	b, err := jose.Decode(payload)
	if n := len(b) - serialSize; err != nil || n < MinKeyBits/8 || n > MaxKeyBits/8 {
		return nil, fault.New(pap.ErrPaymentInvalid, "13.1.4", "an ecash token is a serial and an RSA signature in base64url")
	}
	return &Token{coin: &coin{[serialSize]byte(b), b[serialSize:]}}, nil
}

// Evidence returns the coin as text, for [pap.Request].Payment or a wallet:
// "ecash:blind:v1:", then the serial and the signature in base64url.
func (t *Token) Evidence() string { return string(payment.FormatEcash) + canon.Encode(t.bytes()) }

// Proof returns the commitment to t, for a mandate.
func (t *Token) Proof() *pap.PaymentProof {
	return &pap.PaymentProof{Type: payment.TypeEcash, Hash: canon.Hash(t.bytes())}
}

func (t *Token) bytes() []byte {
	if t.empty() {
		return nil
	}
	return slices.Concat(t.coin.serial[:], t.coin.signature)
}

func (t *Token) empty() bool { return t == nil || t.coin == nil }
