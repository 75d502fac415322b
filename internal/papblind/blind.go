// Package papblind fixes the blind signature scheme of PAP ecash:
// RSABSSA-SHA384-PSS-Deterministic (RFC 9474 §5), over messages of any length.
package papblind

import (
	"crypto"
	"crypto/rsa"
	"crypto/sha512"
	"errors"
	"io"
	"math/big"

	"github.com/cloudflare/circl/blindsign/blindrsa"
)

// A Blinding is the client's secret between Blind and Finalize.
type Blinding struct {
	client blindrsa.Client
	state  blindrsa.State
}

// Blind hides message from the signer (§4.2). It reads the PSS salt and then
// the blinding factor from random.
func Blind(random io.Reader, key *rsa.PublicKey, message []byte) ([]byte, *Blinding, error) {
	client, err := blindrsa.NewClient(blindrsa.SHA384PSSDeterministic, key)
	if err != nil {
		return nil, nil, err
	}
	blinded, state, err := client.Blind(random, message)
	if err != nil {
		return nil, nil, err
	}
	return blinded, &Blinding{client, state}, nil
}

// Sign signs a blinded message (§4.3).
func Sign(key *rsa.PrivateKey, blinded []byte) ([]byte, error) {
	if m := new(big.Int).SetBytes(blinded); m.Sign() == 0 || m.Cmp(key.N) >= 0 {
		return nil, errors.New("blinded message is out of range")
	}
	return blindrsa.NewSigner(key).BlindSign(blinded)
}

// Finalize unblinds and checks the signer's answer (§4.4).
func (b *Blinding) Finalize(blindSignature []byte) ([]byte, error) {
	return b.client.Finalize(b.state, blindSignature)
}

// Verify checks a finalized signature, which is plain RSASSA-PSS (§4.5).
func Verify(key *rsa.PublicKey, message, signature []byte) error {
	digest := sha512.Sum384(message)
	return rsa.VerifyPSS(key, crypto.SHA384, digest[:], signature, &rsa.PSSOptions{SaltLength: sha512.Size384})
}
