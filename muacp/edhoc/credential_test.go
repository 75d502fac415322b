package edhoc_test

import (
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp/edhoc"
)

func certificate(key crypto.Signer) []byte {
	return must(x509.CreateCertificate(rand.Reader, new(x509.Certificate), new(x509.Certificate), key.Public(), key))
}

func TestCredentialAsPeopleSaveIt(t *testing.T) {
	ccs, der := identity(keys[1][1]).Credential.Bytes(), certificate(keys[0][0]().(crypto.Signer))
	block := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	for text, want := range map[string][]byte{fmt.Sprintf("% X\n", ccs): ccs, block: der} {
		windows := strings.ReplaceAll(text, "\n", "\r\n")
		for _, saved := range []string{text, "\ufeff" + windows, "\xff\xfe" + strings.Join(strings.Split(windows, ""), "\x00") + "\x00"} {
			var c edhoc.Credential
			require.NoError(t, c.UnmarshalText([]byte(saved)))
			require.Equal(t, want, c.Bytes())
		}
	}
	withPrivateKey := "a108a101a401012004215820" + strings.Repeat("09", 32) + "234100"
	for text, want := range map[string]string{"": "1 to 2048 bytes", "xyz": "neither", block + block: "one PEM block", "a0": "no valid", withPrivateKey: "private key"} {
		err := new(edhoc.Credential).UnmarshalText([]byte(text))
		require.ErrorIs(t, err, edhoc.ErrConfig)
		require.ErrorContains(t, err, want)
	}
}

func TestP256Credentials(t *testing.T) {
	x, y := keys[1][0]().(*ecdsa.PrivateKey), keys[1][0]().(*ecdsa.PrivateKey)
	unmarked := must(edhoc.NewCredential("", nil, must(y.ECDH()).PublicKey()))
	_, err := edhoc.NewParty(edhoc.Config{Identities: []edhoc.Identity{{Credential: unmarked, Signer: y}}})
	require.ErrorContains(t, err, "ForSigning")
	i, r := parties(
		edhoc.Identity{Credential: must(edhoc.ParseCredential(certificate(x))), Signer: x, ByValue: true},
		edhoc.Identity{Credential: must(unmarked.ForSigning()), Signer: y})
	_, _, err = run(t, i, r, nil)
	require.NoError(t, err)

	_, err = edhoc.NewParty(edhoc.Config{Identities: []edhoc.Identity{{Credential: unmarked, KeyExchanger: must(x.ECDH())}}})
	require.ErrorContains(t, err, "not that of the credential")
	_, err = edhoc.NewIdentity("", must(ecdh.P384().GenerateKey(rand.Reader)))
	require.ErrorIs(t, err, edhoc.ErrConfig)
}

func FuzzParseCredential(f *testing.F) {
	for _, suite := range keys {
		f.Add(identity(suite[0]).Credential.Bytes())
		f.Add(identity(suite[1]).Credential.Bytes())
		f.Add(must(identity(suite[1]).Credential.MarshalText()))
		f.Add(certificate(suite[0]().(crypto.Signer)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if err := new(edhoc.Credential).UnmarshalText(data); err != nil {
			require.ErrorIs(t, err, edhoc.ErrConfig)
		}
		if c, err := edhoc.ParseCredential(data); err != nil {
			require.ErrorIs(t, err, edhoc.ErrConfig)
		} else {
			require.Equal(t, data, c.Bytes())
		}
	})
}
