package ecash

import (
	"crypto/rsa"

	"github.com/agentproto/agentproto/internal/papblind"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// The sizes of a mint's key, in bits.
const (
	MinKeyBits = 2048
	MaxKeyBits = 8192
)

func checkKey(key *rsa.PublicKey) error {
	if key == nil || key.N == nil || key.N.Sign() < 0 || key.N.BitLen() < MinKeyBits || key.N.BitLen() > MaxKeyBits ||
		key.N.Bit(0) == 0 || key.E < 3 || key.E%2 == 0 {
		return fault.Config("set the mint's key to an RSA key of %d to %d bits", MinKeyBits, MaxKeyBits)
	}
	return nil
}

// MintConfig configures a [Mint]. It prints as a placeholder.
type MintConfig struct {
	hidden
	// Key signs coins of one denomination. Required. Use it for nothing else:
	// a mint applies its key to any number that it is handed. That raw
	// operation is also why this is no crypto.Signer.
	Key *rsa.PrivateKey
}

// A Mint signs blinded coins. It is safe for concurrent use, and prints as a
// placeholder.
type Mint struct {
	hidden
	key *rsa.PrivateKey
}

// NewMint returns a Mint, or an error that matches [pap.ErrConfig].
func NewMint(cfg MintConfig) (*Mint, error) {
	if cfg.Key == nil || cfg.Key.D == nil {
		return nil, fault.Config("set Key to the mint's RSA private key")
	}
	if err := checkKey(&cfg.Key.PublicKey); err != nil {
		return nil, err
	}
	if err := cfg.Key.Validate(); err != nil {
		return nil, fault.Wrap(pap.ErrConfig, "Key is no valid RSA key", err)
	}
	return &Mint{key: cfg.Key}, nil
}

// PublicKey returns the key for payers and payees. Every payer must be given
// the same one, or the mint can tell their coins apart.
func (m *Mint) PublicKey() *rsa.PublicKey { return &m.key.PublicKey }

// Sign answers a [Request]. Each call creates one coin, so the caller first
// takes payment for it.
func (m *Mint) Sign(blinded []byte) ([]byte, error) {
	if len(blinded) != m.key.Size() {
		return nil, fault.New(pap.ErrMalformed, "13.1.4", "the blinded message has %d bytes, want %d", len(blinded), m.key.Size())
	}
	sig, err := papblind.Sign(m.key, blinded)
	return sig, fault.Wrap(pap.ErrMalformed, "signing a coin", err)
}
