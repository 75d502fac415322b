// Package document reads, writes and signs the JSON objects of the extensions.
package document

import (
	"crypto"
	"crypto/ed25519"
	"time"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/internal/textfile"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// ClockSkew is how far ahead a peer's clock may run (section 16.9).
const ClockSkew = 30 * time.Second

// Decode reads wire input of at most limit bytes.
func Decode[T any](what string, data []byte, limit int) (*T, error) {
	if err := checkSize(what, data, limit); err != nil {
		return nil, err
	}
	v := new(T)
	if err := strictjson.Unmarshal(data, v); err != nil {
		return nil, fault.New(pap.ErrMalformed, "", "%s: %s", what, canon.Explain(err))
	}
	return v, nil
}

// Text returns a file of at most limit bytes as plain UTF-8, however an editor
// or a shell saved it.
func Text(what string, data []byte, limit int) ([]byte, error) {
	if err := checkSize(what, data, limit); err != nil {
		return nil, err
	}
	text, err := textfile.Decode(data)
	return text, fault.Wrap(pap.ErrMalformed, what, err)
}

// Parse decodes a file of at most limit bytes and checks its members.
func Parse[T any](what string, data []byte, limit int, check func(*T) error) (*T, error) {
	text, err := Text(what, data, limit)
	if err != nil {
		return nil, err
	}
	v, err := Decode[T](what, text, limit)
	if err != nil {
		return nil, err
	}
	if err := check(v); err != nil {
		return nil, err
	}
	return v, nil
}

func checkSize(what string, data []byte, limit int) error {
	if len(data) > limit {
		return fault.New(pap.ErrLimit, "", "%s of %d bytes is over the limit of %d", what, len(data), limit)
	}
	return nil
}

// Encode returns what write produces.
func Encode(what string, write func(*canon.Writer)) ([]byte, error) {
	w := canon.NewWriter(nil)
	write(w)
	b, err := w.Bytes()
	return b, fault.Wrap(pap.ErrMalformed, what, err)
}

// SignerDID returns the DID of an Ed25519 signer, or an ErrConfig.
func SignerDID(signer crypto.Signer) (pap.DID, error) {
	// Public panics on a short ed25519.PrivateKey, a nil one included.
	if k, ok := signer.(ed25519.PrivateKey); signer == nil || ok && len(k) != ed25519.PrivateKeySize {
		return "", fault.Config("set the signer to an Ed25519 key")
	}
	did, err := pap.DIDOf(signer.Public())
	return did, fault.Wrap(pap.ErrConfig, "set the signer to an Ed25519 key", err)
}

// Sign signs what write produces.
func Sign(what string, signer crypto.Signer, write func(*canon.Writer)) (string, error) {
	form, err := Encode(what, write)
	if err != nil {
		return "", err
	}
	sig, err := canon.Sign(signer, form)
	return sig, fault.Wrap(pap.ErrSigner, "signing a "+what, err)
}

// Verify checks did's signature over what write produces.
func Verify(what string, did pap.DID, signature string, write func(*canon.Writer)) error {
	form, err := Encode(what, write)
	if err != nil {
		return err
	}
	return did.Verify(form, signature)
}

// Clock returns now, or time.Now if it is nil.
func Clock(now func() time.Time) func() time.Time {
	if now == nil {
		return time.Now
	}
	return now
}
