//go:build interop

package interop_test

import (
	"bytes"
	"context"
	"crypto/ecdh"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/papjose"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/didcomm"
)

func TestPAPDIDCommMessages(t *testing.T) {
	peer := startExtPeer(t, "papext_didcomm.mjs")
	from, to := extMust(didcomm.AgreementKey(extKey("session"))), extMust(didcomm.AgreementKey(extKey("agent")))
	e := &pap.Envelope{
		ID: "e1", SessionID: "s1", Sender: extDID("session"), Recipient: extDID("agent"), Sequence: 4, Timestamp: time.Unix(1773590400, 0).UTC(),
		Payload: &pap.Message{Type: pap.TypeExecutionResult, Result: []byte(`{"name":"Zoë"}`)},
	}
	require.NoError(t, e.Sign(extKey("session")))
	plain := extMust(didcomm.Plaintext(e))
	requireUnpacks := func(t *testing.T, data []byte, want extLine) {
		got, err := didcomm.Unpack(data, func(pap.DID) ecdh.KeyExchanger { return to })
		require.NoError(t, err)
		require.Equal(t, &didcomm.Message{Envelope: e, Encrypted: want.Encrypted, Authcrypted: want.Authcrypted, Signed: want.Signed}, got)
	}

	for name, how := range map[string]extLine{
		"signed":                        {Signed: true},
		"anoncrypt XC20P":               {Encrypted: true, Cipher: "Xc20pEcdhEsA256kw"},
		"anoncrypt A256GCM":             {Encrypted: true, Cipher: "A256gcmEcdhEsA256kw"},
		"anoncrypt A256CBC-HS512":       {Encrypted: true, Cipher: "A256cbcHs512EcdhEsA256kw"},
		"authcrypt":                     {Encrypted: true, Authcrypted: true},
		"signed authcrypt in anoncrypt": {Encrypted: true, Authcrypted: true, Signed: true, Cipher: "Xc20pEcdhEsA256kw"},
	} {
		t.Run("from didcomm-node/"+name, func(t *testing.T) {
			how.Op, how.DID, how.Key, how.Seed, how.Data = "pack", e.Sender, from.Bytes(), extKey("session").Seed(), plain
			requireUnpacks(t, peer.call(t, how).Data, how)
		})
	}
	for name, want := range map[string]extLine{
		"plaintext": {Data: plain},
		"signed":    {Data: extMust(didcomm.Sign(e, extKey("session"))), Signed: true},
		"authcrypt": {Data: extMust(didcomm.Authcrypt(e, from)), Encrypted: true, Authcrypted: true},
	} {
		t.Run("to didcomm-node/"+name, func(t *testing.T) {
			got := peer.call(t, extLine{Op: "unpack", DID: e.Recipient, Key: to.Bytes(), Data: want.Data})
			require.JSONEq(t, string(plain), string(got.Data))
			got.Data = want.Data
			require.Equal(t, want, got)
		})
	}
	t.Run("section 14.11.4 with jose", func(t *testing.T) {
		requireUnpacks(t, peer.call(t, extLine{Op: "packDirect", DID: e.Recipient, Data: plain}).Data, extLine{Encrypted: true})
		require.Equal(t, plain, peer.call(t, extLine{Op: "unpackDirect", DID: e.Recipient, Key: to.Bytes(), Data: extMust(didcomm.Anoncrypt(e))}).Data)
	})
}

// A nodeDIDComm leaves all DIDComm cryptography to didcomm-node.
type nodeDIDComm struct {
	t    *testing.T
	peer extPeer
}

func (n nodeDIDComm) pack(e *pap.Envelope, key *ecdh.PrivateKey) []byte {
	return n.peer.call(n.t, extLine{
		Op: "pack", DID: e.Sender, Key: key.Bytes(), Data: extMust(didcomm.Plaintext(e)),
		Encrypted: true, Authcrypted: e.Payload.Type != pap.TypeTokenPresentation,
	}).Data
}

func (n nodeDIDComm) unpack(data []byte, did pap.DID, key *ecdh.PrivateKey) *pap.Envelope {
	got := n.peer.call(n.t, extLine{Op: "unpack", DID: did, Key: key.Bytes(), Data: data})
	e := extMust(didcomm.Unpack(got.Data, nil)).Envelope
	require.Equal(n.t, e.Payload.Type != pap.TypeTokenPresentation, got.Authcrypted)
	return e
}

// A nodeDIDCommConn is a transport, and its one connection.
type nodeDIDCommConn struct {
	nodeDIDComm
	url   string
	key   *ecdh.PrivateKey
	reply *pap.Envelope
}

func (c *nodeDIDCommConn) Connect(_ context.Context, key *pap.SessionKey) (_ pap.Conn, err error) {
	c.key, err = key.X25519()
	return c, err
}

func (c *nodeDIDCommConn) Send(_ context.Context, e *pap.Envelope) error {
	resp, err := http.Post(c.url, papjose.TypeEncrypted, bytes.NewReader(c.pack(e, c.key)))
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	c.reply = c.unpack(extMust(io.ReadAll(resp.Body)), e.Sender, c.key)
	return nil
}

func (c *nodeDIDCommConn) Receive(context.Context) (*pap.Envelope, error) { return c.reply, nil }
func (*nodeDIDCommConn) Binding() pap.Binding                             { return pap.BindingEnvelope }
func (*nodeDIDCommConn) Close() error                                     { return nil }

func TestPAPDIDCommSessions(t *testing.T) {
	peer, agentKey := startExtPeer(t, "papext_didcomm.mjs"), extMust(didcomm.AgreementKey(extKey("agent")))
	t.Run("our handler", func(t *testing.T) {
		url := extServe(t, extMust(didcomm.NewHandler(didcomm.HandlerConfig{Receiver: extReceiver(t), Key: agentKey})))
		requireExtSession(t, &nodeDIDCommConn{nodeDIDComm: nodeDIDComm{t, peer}, url: url})
	})
	t.Run("our client", func(t *testing.T) {
		receiver, codec := extReceiver(t), nodeDIDComm{t, peer}
		did, key := receiver.DID(), agentKey
		url := extServe(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			reply, _ := receiver.HandleEnvelope(r.Context(), codec.unpack(extMust(io.ReadAll(r.Body)), did, key))
			if session, live := receiver.SessionKey(reply.Sender); live {
				did, key = reply.Sender, extMust(session.X25519())
			}
			w.Header().Set("Content-Type", papjose.TypeEncrypted)
			_, _ = w.Write(codec.pack(reply, key))
		}))
		requireExtSession(t, extMust(didcomm.NewClient(didcomm.ClientConfig{URL: url, WrapKey: true, InsecureLoopback: true})))
	})
}
