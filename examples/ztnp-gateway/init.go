package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/agentproto/agentproto/ztnp"
)

const (
	framework = "https://doi.org/10.6028/NIST.AI.100-1"
	lifetime  = 30 * 24 * time.Hour

	policy = `{
  "require": {
    "framework_id": "` + framework + `",
    "tier_min": 3,
    "flags": {"critical_open": false}
  },
  "constraints": {
    "actions": ["GET", "HEAD"],
    "rate_limit": {"requests": 600, "per_seconds": 60}
  }
}
`
)

func initCommand(flags *flag.FlagSet) func(context.Context, string, io.Writer, io.Writer) error {
	tier := flags.Int("tier", 3, "the agent's tier; the policy asks for 3")
	return func(ctx context.Context, dir string, stdout, _ io.Writer) error {
		if entries, _ := os.ReadDir(dir); len(entries) > 0 {
			return fmt.Errorf("%s is not empty; give -dir a new directory", dir)
		}
		files := map[string][]byte{policyFile: []byte(policy)}
		if err := addCertificate(files); err != nil {
			return err
		}
		if err := addAgent(ctx, files, *tier); err != nil {
			return err
		}
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		for name, data := range files {
			if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
				return err
			}
		}
		fmt.Fprintf(stdout, "wrote %d files in %s, valid for 30 days\n", len(files), dir)
		return nil
	}
}

// addAgent plays an Issuer that has assessed one agent, and then forgets its own key.
func addAgent(ctx context.Context, files map[string][]byte, tier int) error {
	agentKey, err := addKey(files, agentKeyFile)
	if err != nil {
		return err
	}
	issuerKey, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	issuer, err := ztnp.NewIssuer(ztnp.IssuerConfig{ID: "https://issuer.example", Signer: issuerKey, AssertionLifetime: lifetime})
	if err != nil {
		return err
	}
	assertion, err := issuer.Provision(ctx, agentKey.Public(), ztnp.Assessment{Subject: "agent:demo", Posture: ztnp.Posture{
		Framework: framework, Tier: tier, Scope: ztnp.Scope{Kind: "agent", Target: "demo"},
		Flags: map[string]bool{"critical_open": false}, AssessmentMethod: "unspecified",
	}})
	if err != nil {
		return err
	}
	files[assertionFile] = []byte(assertion + "\n")
	files[keySetFile], err = json.MarshalIndent(issuer.KeySet(), "", "  ")
	return err
}

func addCertificate(files map[string][]byte) error {
	key, err := addKey(files, certKeyFile)
	if err != nil {
		return err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "ztnp-gateway"}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(lifetime),
		DNSNames: []string{"localhost"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	files[certFile] = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	return err
}

func addKey(files map[string][]byte, name string) (*ecdsa.PrivateKey, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	files[name] = pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	return key, err
}
