//go:build interop

package interop_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap/ecash"
)

func TestPAPEcash(t *testing.T) {
	const prefix = "ecash:blind:v1:"
	peer, key := startExtPeer(t, "papext_blindrsa.mjs"), extMust(rsa.GenerateKey(rand.Reader, 2048))
	public := extMust(x509.MarshalPKIXPublicKey(&key.PublicKey))
	t.Run("our mint and payee", func(t *testing.T) {
		answer, err := extMust(ecash.NewMint(ecash.MintConfig{Key: key})).Sign(peer.call(t, extLine{Op: "blind", Key: public}).Data)
		require.NoError(t, err)
		coin, err := ecash.ParseToken([]byte(prefix + base64.RawURLEncoding.EncodeToString(peer.call(t, extLine{Op: "unblind", Data: answer}).Data)))
		require.NoError(t, err)
		payee := extMust(ecash.NewPayee(ecash.PayeeConfig{Denominations: []ecash.Denomination{{Key: &key.PublicKey, Value: 5}}}))
		worth, err := payee.Redeem(t.Context(), coin)
		require.NoError(t, err)
		require.EqualValues(t, 5, worth.Value)
	})
	t.Run("our payer", func(t *testing.T) {
		request := extMust(ecash.NewRequest(&key.PublicKey))
		coin, err := request.Unblind(peer.call(t, extLine{Op: "sign", Key: extMust(x509.MarshalPKCS8PrivateKey(key)), Data: request.Blinded()}).Data)
		require.NoError(t, err)
		data := extMust(base64.RawURLEncoding.DecodeString(strings.TrimPrefix(coin.Evidence(), prefix)))
		require.True(t, peer.call(t, extLine{Op: "verify", Key: public, Data: data}).Signed)
		data[0] ^= 1
		require.False(t, peer.call(t, extLine{Op: "verify", Key: public, Data: data}).Signed)
	})
}
