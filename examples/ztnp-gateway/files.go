package main

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// The gateway reads the first four. The agent reads the last two, and trusts the certificate.
const (
	policyFile    = "policy.json"
	keySetFile    = "issuer-keys.json"
	certFile      = "gateway-cert.pem"
	certKeyFile   = "gateway-key.pem"
	agentKeyFile  = "agent-key.pem"
	assertionFile = "agent-assertion.jwt"
)

// load parses a file, and names it in any error.
func load[T any](dir, name string, parse func([]byte) (T, error)) (value T, _ error) {
	path := filepath.Join(dir, name)
	data, err := os.ReadFile(path)
	if err != nil {
		return value, fmt.Errorf(`%w; "ztnp-gateway init" writes it`, err)
	}
	if value, err = parse(data); err != nil {
		return value, fmt.Errorf("%s: %w", path, err)
	}
	return value, nil
}

// text undoes what an editor may have done to a PEM file or a token. Package ztnp
// does the same for policies and key sets.
func text(data []byte) ([]byte, error) {
	data, _, err := transform.Bytes(unicode.BOMOverride(encoding.Nop.NewDecoder()), data)
	return bytes.TrimSpace(data), err
}

func parseKey(data []byte) (crypto.Signer, error) {
	data, err := text(data)
	if err != nil {
		return nil, err
	}
	block, _ := pem.Decode(data)
	if block == nil {
		block = new(pem.Block)
	}
	key, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
	signer, ok := key.(crypto.Signer)
	if !ok {
		return nil, errors.New("want a signing key in PKCS #8, as a PEM block of type PRIVATE KEY")
	}
	return signer, nil
}
