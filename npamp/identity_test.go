package npamp_test

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/cloudflare/circl/sign/mldsa/mldsa87"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/agentproto/agentproto/npamp"
)

func asSaved(text string) map[string][]byte {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string][]byte{
		"clean": []byte(text), "CRLF and BOM": []byte("\ufeff" + crlf), "no last newline": []byte(strings.TrimSpace(text)),
		"UTF-16":   must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes([]byte(crlf))),
		"indented": []byte("\n  " + strings.ReplaceAll(text, "\n", " \n  ")),
	}
}

// The fixture's seeds are 00 01 02 ... 1f. Every later release must read it.
func TestStoredIdentity(t *testing.T) {
	file := must(os.ReadFile("testdata/identity-v1.pem"))
	want := must(npamp.ParseKeyIDs(must(os.ReadFile("testdata/identity-v1.pub"))))
	require.Len(t, want, 2)
	for name, saved := range asSaved(string(file)) {
		id, err := npamp.ParseIdentity(saved)
		require.NoError(t, err, name)
		require.Equal(t, want, id.KeyIDs(), name)
		require.Equal(t, file, must(id.MarshalPEM()), name)
	}
}

func TestParseIdentityRefuses(t *testing.T) {
	file := must(clientID.MarshalPEM())
	block := func(der []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}) }
	_, key := mldsa87.NewKeyFromSeed(new([32]byte))
	both := func(seed []byte) []byte {
		return block(must(asn1.Marshal(struct {
			Version   int
			Algorithm pkix.AlgorithmIdentifier
			Key       []byte
		}{0, pkix.AlgorithmIdentifier{Algorithm: asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 3, 19}}, must(asn1.Marshal([][]byte{seed, key.Bytes()}))})))
	}
	require.Equal(t, must(npamp.KeyIDOf(key.Public())), must(npamp.ParseIdentity(both(make([]byte, 32)))).KeyIDs()[0])

	for name, bad := range map[string][]byte{
		"empty":              nil,
		"second key cut":     file[:len(file)-30],
		"first key damaged":  bytes.Replace(file, []byte("\nM"), []byte("\n!"), 1),
		"certificate":        pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE"}),
		"ECDSA":              block(must(x509.MarshalPKCS8PrivateKey(must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))))),
		"seed of other key":  both(noise(32)),
		"pins, not the keys": []byte(clientID.KeyIDs()[0].String()),
	} {
		_, err := npamp.ParseIdentity(bad)
		require.ErrorIs(t, err, npamp.ErrMalformed, name)
	}
	_, err := npamp.ParseIdentity(append(file, file...))
	require.ErrorIs(t, err, npamp.ErrConfig)
	_, err = must(npamp.NewIdentity(signer{public: rawKey.Public()})).MarshalPEM()
	require.ErrorIs(t, err, npamp.ErrUnsupported)
}

func TestIdentityPrintsNoSecret(t *testing.T) {
	var log bytes.Buffer
	slog.New(slog.NewTextHandler(&log, nil)).Info("", "id", clientID)
	require.Contains(t, log.String(), "id=[redacted]")
	require.Equal(t, `[redacted] [redacted] "[redacted]"`, fmt.Sprintf("%+v %#v %s", clientID, *clientID, must(json.Marshal(clientID))))

	ep := endpoint(t, npamp.Config{}, must(npamp.NewIdentity(rawKey)), clientID)
	zeros := strings.Repeat("0 ", 31) // the seed
	require.NotContains(t, fmt.Sprintf("%v %+v", ep, ep), zeros)

	bubble(t, "nor does an association", func(t *testing.T) {
		peer, a := rawPair(t, npamp.Config{})
		synctest.Wait()
		master := peer.keys.Send.Secret
		for _, verb := range []string{"%v", "%s", "%#v", "%d"} {
			require.NotContains(t, fmt.Sprintf(verb, a), strings.TrimPrefix(fmt.Sprintf(verb, master), "[]byte"))
		}
	})
}

func TestPinFile(t *testing.T) {
	ids := clientID.KeyIDs()
	text := fmt.Sprintf("# the client\n%s # post-quantum\n\n%s\n", ids[0], strings.ToUpper(ids[1].String()))
	for name, saved := range asSaved(text) {
		require.Equal(t, ids, must(npamp.ParseKeyIDs(saved)), name)
	}
	for _, bad := range []string{"ed25519:00", "rsa:" + strings.Repeat("00", 32), strings.Repeat("00", 32), ids[0].String() + " " + ids[1].String()} {
		_, err := npamp.ParseKeyIDs([]byte(text + bad))
		require.ErrorIs(t, err, npamp.ErrMalformed)
		require.ErrorContains(t, err, "line 5")
	}
}

func FuzzKeyFiles(f *testing.F) {
	f.Add(must(os.ReadFile("testdata/identity-v1.pem")))
	f.Add(must(os.ReadFile("testdata/identity-v1.pub")))
	f.Fuzz(func(t *testing.T, file []byte) {
		if id, err := npamp.ParseIdentity(file); err == nil {
			require.Equal(t, id.KeyIDs(), must(npamp.ParseIdentity(must(id.MarshalPEM()))).KeyIDs())
		}
		ids, _ := npamp.ParseKeyIDs(file)
		for _, id := range ids {
			require.Equal(t, id, must(npamp.ParseKeyID(id.String())))
		}
	})
}

func TestNoPinsNeverMeansAnyPeer(t *testing.T) {
	for _, file := range []string{"", "\ufeff\r\n", "# ed25519: revoked\n"} {
		_, err := npamp.ParseKeyIDs([]byte(file))
		require.ErrorIs(t, err, npamp.ErrMalformed)
		require.ErrorContains(t, err, "holds no key")
	}
	notRevoked := func(context.Context, npamp.KeyID, npamp.Profile) error { return nil }
	_, err := npamp.NewEndpoint(npamp.Config{Identity: clientID, TrustedKeys: serverID.KeyIDs()[:0], VerifyPeer: notRevoked})
	require.ErrorIs(t, err, npamp.ErrConfig)
}
