package testnet

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// Node is an agent on an endpoint. Unless configured otherwise, it answers an ASK
// with its content, and publishes the topic "temp".
type Node struct {
	*muacp.Agent
	Name     string
	Endpoint *muacpcoap.Endpoint
	Keys     *oscore.Keyring
	Tap      *Tap
	// Handled counts the runs of the default handlers.
	Handled atomic.Int32

	mu     sync.Mutex
	events []muacpcoap.Event
}

// Start returns a node that is closed with the test.
func Start(tb testing.TB, name string, conn net.PacketConn, cfg muacp.Config, transport muacpcoap.Config) *Node {
	tb.Helper()
	n := &Node{Name: name, Keys: transport.Keys, Tap: &Tap{PacketConn: conn}}
	if n.Keys == nil {
		n.Keys = Keyring(tb, nil)
	}
	transport.Keys, transport.OnEvent = n.Keys, func(e muacpcoap.Event) {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.events = append(n.events, e)
	}
	if cfg.OnAsk == nil {
		cfg.OnAsk = func(_ context.Context, r *muacp.Request) (muacp.Content, error) {
			n.Handled.Add(1)
			return r.Content, nil
		}
	}
	if cfg.OnTell == nil {
		cfg.OnTell = func(context.Context, *muacp.Request) error {
			n.Handled.Add(1)
			return nil
		}
	}
	if cfg.Topics == nil {
		cfg.Topics = []string{"temp"}
	}
	var err error
	n.Endpoint, err = muacpcoap.NewEndpoint(n.Tap, transport)
	require.NoError(tb, err)
	cfg.Transport = n.Endpoint
	n.Agent, err = muacp.NewAgent(cfg)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, n.Close()) })
	return n
}

// Events counts the endpoint's events of a kind whose error is err, or any if err
// is nil.
func (n *Node) Events(kind muacpcoap.EventKind, err error) (count int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, e := range n.events {
		if e.Kind == kind && (err == nil || errors.Is(e.Err, err)) {
			count++
		}
	}
	return count
}

// Keyring returns a keyring on store, which may be nil.
func Keyring(tb testing.TB, store oscore.Store) *oscore.Keyring {
	k, err := oscore.NewKeyring(tb.Context(), oscore.KeyringConfig{Store: store})
	require.NoError(tb, err)
	return k
}

// Material returns the side of own in the context that two names always share.
func Material(own, peer string) oscore.Material {
	secret := sha256.Sum256([]byte(min(own, peer) + " " + max(own, peer)))
	return oscore.Material{MasterSecret: secret[:], SenderID: []byte(own), RecipientID: []byte(peer)}
}

// Trust gives n the fixed context for a peer.
func (n *Node) Trust(tb testing.TB, peer string) {
	_, err := n.Keys.Add(tb.Context(), oscore.Entry{Peer: peer, Material: Material(n.Name, peer), AllowFirstUse: true})
	require.NoError(tb, err)
}

// Locate tells n where another node is.
func (n *Node) Locate(tb testing.TB, other *Node) {
	require.NoError(tb, n.Endpoint.SetAddress(other.Name, other.Endpoint.Addr()))
}

// Join gives two nodes a fixed context, and the first the address of the second.
func Join(tb testing.TB, client, server *Node) {
	client.Trust(tb, server.Name)
	server.Trust(tb, client.Name)
	client.Locate(tb, server)
}

// Parties returns, for each name, a party that trusts all the others.
func Parties(tb testing.TB, names ...string) map[string]*edhoc.Party {
	parties, credentials := make(map[string]*edhoc.Party), make(map[string]*edhoc.Credential)
	for _, name := range names {
		key, err := ecdh.X25519().GenerateKey(rand.Reader)
		require.NoError(tb, err)
		id, err := edhoc.NewIdentity(name, key)
		require.NoError(tb, err)
		credentials[name] = id.Credential
		parties[name], err = edhoc.NewParty(edhoc.Config{Identities: []edhoc.Identity{id}})
		require.NoError(tb, err)
	}
	for own, party := range parties {
		for name, c := range credentials {
			if name != own {
				require.NoError(tb, party.SetPeer(name, c))
			}
		}
	}
	return parties
}
