package main

import (
	"context"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/oscore"
)

func keygen(flags *flag.FlagSet, out io.Writer) func(context.Context) error {
	return func(context.Context) error {
		key, err := ecdh.P256().GenerateKey(rand.Reader)
		if err != nil {
			return err
		}
		identity, err := edhoc.NewIdentity("", key)
		if err != nil {
			return err
		}
		der, err1 := x509.MarshalPKCS8PrivateKey(key)
		credential, err2 := identity.Credential.MarshalText()
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		name := flags.Arg(0)
		if err := create(name+".key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), 0o600); err != nil {
			return err
		}
		if err := create(name+".cred", append(credential, '\n'), 0o644); err != nil {
			return errors.Join(err, os.Remove(name+".key"))
		}
		fmt.Fprintf(out, "wrote %[1]s.key and %[1]s.cred\n", name)
		return nil
	}
}

// create never replaces a file.
func create(name string, data []byte, mode os.FileMode) error {
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Close())
}

// security is what an endpoint protects its traffic with.
type security struct {
	party *edhoc.Party
	keys  *oscore.Keyring
	close func()
}

// securityFlags declares the key files and the database of own, and returns what
// loads them.
func securityFlags(flags *flag.FlagSet, own, peer string) func(context.Context) (*security, error) {
	var db dbFlags
	db.declare(flags)
	keyFile := flags.String("key", own+".key", "our private key, a PEM `file`")
	peerFile := flags.String("peer", peer+".cred", "the "+peer+"'s credential, a `file`")
	return func(ctx context.Context) (*security, error) {
		identity, err := loadIdentity(*keyFile)
		if err != nil {
			return nil, fmt.Errorf("-key %s: %w", *keyFile, err)
		}
		trusted := new(edhoc.Credential)
		text, err := os.ReadFile(*peerFile)
		if err == nil {
			err = trusted.UnmarshalText(text)
		}
		if err != nil {
			return nil, fmt.Errorf("-peer %s: %w", *peerFile, err)
		}
		s := new(security)
		s.party, err = edhoc.NewParty(edhoc.Config{Identities: []edhoc.Identity{identity}, Peers: map[string]*edhoc.Credential{peer: trusted}})
		if err == nil {
			s.keys, s.close, err = db.keyring(ctx, own)
		}
		return s, err
	}
}

func loadIdentity(name string) (edhoc.Identity, error) {
	text, err := os.ReadFile(name)
	if err == nil {
		text, _, err = transform.Bytes(unicode.BOMOverride(encoding.Nop.NewDecoder()), text)
	}
	if err != nil {
		return edhoc.Identity{}, err
	}
	block, _ := pem.Decode([]byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text))))
	if block == nil || block.Type != "PRIVATE KEY" {
		return edhoc.Identity{}, errors.New("no PEM private key; make one with keygen")
	}
	key, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	if err != nil {
		return edhoc.Identity{}, err
	}
	// PKCS #8 gives a P-256 key back as one for signing.
	if k, ok := key.(*ecdsa.PrivateKey); ok {
		if key, err = k.ECDH(); err != nil {
			return edhoc.Identity{}, err
		}
	}
	return edhoc.NewIdentity("", key)
}
