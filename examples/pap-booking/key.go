package main

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"

	"github.com/agentproto/agentproto/pap"
)

// A party is a key and its DID. Any Ed25519 crypto.Signer would do; a real
// principal's key belongs in hardware, not in a file.
type party struct {
	ed25519.PrivateKey
	did pap.DID
}

func newParty() party {
	public, key, _ := ed25519.GenerateKey(nil) // the system's source does not fail
	did, _ := pap.DIDOf(public)                // nor is a generated key weak
	return party{key, did}
}

func keygenCommand(flags *flag.FlagSet) func(context.Context, io.Writer) error {
	return func(_ context.Context, out io.Writer) error {
		if flags.NArg() != 1 {
			return fmt.Errorf("%w: pap-booking keygen FILE", errUsage)
		}
		p := newParty()
		der, err := x509.MarshalPKCS8PrivateKey(p.PrivateKey)
		if err != nil {
			return err
		}
		f, err := os.OpenFile(flags.Arg(0), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		if err := errors.Join(pem.Encode(f, &pem.Block{Type: "PRIVATE KEY", Bytes: der}), f.Close()); err != nil {
			return err
		}
		_, err = fmt.Fprintln(out, p.did)
		return err
	}
}

// loadParty reads a PKCS #8 key, as keygen or "openssl genpkey -algorithm ed25519" writes it.
func loadParty(path string) (party, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return party{}, err
	}
	// PEM is ASCII, so this undoes a byte-order mark and UTF-16.
	data = bytes.TrimLeftFunc(bytes.ReplaceAll(data, []byte{0}, nil), func(r rune) bool { return r > '~' })
	block, _ := pem.Decode(data)
	if block == nil {
		return party{}, fmt.Errorf("%q is not a PEM file", path)
	}
	parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
	key, ok := parsed.(ed25519.PrivateKey)
	if !ok {
		return party{}, fmt.Errorf("%q does not hold an unencrypted Ed25519 key", path)
	}
	did, err := pap.DIDOf(key.Public())
	return party{key, did}, err
}
