package npamp

import (
	"context"
	"net"
	"slices"
	"sync"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	shake "github.com/agentproto/agentproto/internal/npampshake"
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// State is what a handshake settled.
type State struct {
	Peer     KeyID // the key that the peer proved
	Profile  Profile
	Revision Revision
	KEM      string    // its registered name, such as X25519MLKEM768
	Channels []Channel // those that both sides have enabled, as far as is known
	// MessageSize is the largest payload that the peer accepts, as far as is known.
	MessageSize int
	// ReadOnly reports that Config.AllowReadOnly admitted the peer.
	ReadOnly bool
	// Extended reports that the peer has this module's extension. Such a peer,
	// like any that speaks Draft02, is known to answer PING and CLOSE, to grant
	// credit, and to have the ratchet.
	Extended bool
	// ID is the same on both sides, unique to the association, and not secret.
	ID [32]byte
}

// An Association is an authenticated session between two agents. Its methods
// are safe for concurrent use. Close or Abort frees it.
type Association struct {
	endpoint  *Endpoint
	transport Transport
	lanes     MultiplexTransport // nil if every channel shares the transport
	state     State
	rules     *wire.Revision
	kem       crypt.KEM
	complete  bool // the peer grants credit, and answers PING and CLOSE

	// Locks are taken in this order: receiver, opener, sender, timers.
	receiver receiver
	opener   opener
	sender   sender
	timers   timers

	// hangUp ends the transport. It takes no lock, and its first cause counts.
	hangUp  context.CancelCauseFunc
	ctx     context.Context
	workers sync.WaitGroup // every goroutine but the one in run
	done    chan struct{}
}

func newAssociation(e *Endpoint, t Transport, res *shake.Result) *Association {
	peer := res.Settings
	a := &Association{
		endpoint: e, transport: t, rules: res.Revision, kem: res.KEM,
		complete: peer != nil || res.Revision.Strict,
		done:     make(chan struct{}),
		state: State{
			Peer:        keyID(res.Peer),
			Profile:     Profile(res.Profile),
			Revision:    Draft00 + Revision(slices.Index(revisions, res.Revision)),
			KEM:         res.KEM.Name(),
			Channels:    e.cfg.channelsAt(Profile(res.Profile)),
			MessageSize: MaxMessageSize,
			ReadOnly:    Profile(res.Profile) < e.cfg.Profile,
			Extended:    peer != nil,
			ID:          res.ID,
		},
	}
	if peer != nil {
		a.lanes, _ = t.(MultiplexTransport)
		a.state.MessageSize = int(min(peer.MaxMessage, MaxMessageSize))
		a.state.Channels = slices.DeleteFunc(a.state.Channels, func(ch Channel) bool {
			return ch != ChannelControl && !slices.Contains(peer.Channels, uint16(ch))
		})
	}
	var compressed channelSet
	for i, ch := range a.state.Channels {
		if peer != nil && slices.Contains(peer.Compressed, uint16(ch)) && slices.Contains(e.cfg.Compress, ch) {
			compressed |= 1 << i
		}
	}
	a.ctx, a.hangUp = context.WithCancelCause(context.Background())
	a.opener.init(&res.Recv, a.state.Channels)
	a.sender.init(a, &res.Send, peer, compressed)
	a.receiver.init(a, res.Send.Dir, compressed)
	return a
}

func (a *Association) start(frames *frameReader) {
	a.workers.Add(1)
	context.AfterFunc(a.ctx, func() {
		defer a.workers.Done()
		a.transport.Close()
	})
	a.workers.Go(a.writeTransport)
	if a.lanes != nil {
		a.workers.Go(a.acceptLanes)
	}
	a.startTimers()
	go a.run(frames)
}

// index returns the position of a channel in a.state.Channels.
func (a *Association) index(ch Channel) (int, error) {
	if i := slices.Index(a.state.Channels, ch); i >= 0 {
		return i, nil
	}
	return 0, errorf(ErrUnknownChannel, "channel %v is not enabled on both sides at profile %v", ch, a.state.Profile)
}

// permits reports whether the read-only policy, if it applies, allows a frame.
func (a *Association) permits(ch Channel, frameType uint16) bool {
	return !a.state.ReadOnly || ch == ChannelDiscovery || a.endpoint.cfg.AllowReadOnly(ch, frameType)
}

// State returns what the handshake settled.
func (a *Association) State() State {
	state := a.state
	state.Channels = slices.Clone(state.Channels)
	return state
}

// String names the peer.
func (a *Association) String() string { return "npamp association with " + a.state.Peer.String() }

// LocalAddr returns the transport's local address.
func (a *Association) LocalAddr() net.Addr { return a.transport.LocalAddr() }

// RemoteAddr returns the transport's remote address.
func (a *Association) RemoteAddr() net.Addr { return a.transport.RemoteAddr() }

// Transport returns what the association runs over, to inspect but not to read or write.
func (a *Association) Transport() Transport { return a.transport }

// ExportKeyingMaterial is the exporter of the transport's TLS (RFC 8446,
// section 7.5), with which a credential can be bound to the connection. Without
// TLS it returns ErrUnsupported.
func (a *Association) ExportKeyingMaterial(label string, context []byte, length int) ([]byte, error) {
	secured, ok := a.transport.(tlsTransport)
	if !ok {
		return nil, errorf(ErrUnsupported, "the transport has no TLS exporter")
	}
	// crypto/tls panics past these bounds of HKDF-Expand-Label.
	if length < 0 || length > 255*32 || len("tls13 "+label) > 255 {
		return nil, errorf(ErrConfig, "the exporter's label or length is out of range")
	}
	state := secured.ConnectionState()
	material, err := state.ExportKeyingMaterial(label, context, length)
	if err != nil {
		return nil, &Error{Code: ErrUnsupported, Err: err}
	}
	return material, nil
}
