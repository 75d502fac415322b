// Package npampshake is N-PAMP's four-frame handshake as a pure state machine:
// it takes frames and returns frames. Section numbers are those of draft -01's
// handshake binding.
package npampshake

import (
	"crypto"
	"slices"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// MaxFrame bounds the payload of a handshake frame. The largest that the drafts
// define, an AUTH with ML-DSA-87, takes 7.3 KiB.
const MaxFrame = 16 << 10

// Key is an identity key.
type Key struct {
	Signer crypto.Signer
	Public crypt.PublicKey
}

// Config is one side's policy. Each list is in order of preference.
type Config struct {
	// Revisions are those that the transport's ALPN allows. A client speaks the first.
	Revisions []*wire.Revision
	Profiles  []uint8
	Keys      []Key
	Suites    []uint16
	// Settings, unless nil, gives this side's half of the extension.
	Settings func(profile uint8) *Settings
	// Trust judges a peer that has proved its key.
	Trust func(peer crypt.PublicKey, profile uint8) error
	Seeds crypt.Seeds
}

// Result is what the two sides agreed on.
type Result struct {
	Revision   *wire.Revision
	Profile    uint8
	KEM        crypt.KEM
	Peer       crypt.PublicKey
	Settings   *Settings // the peer's; nil without the extension
	ID         [32]byte  // the start of the final transcript hash
	Send, Recv crypt.Root
}

// A Machine is one side of a handshake.
type Machine struct {
	cfg  Config
	dir  crypt.Direction // in which this side sends
	next uint16          // the frame awaited; 0 once the handshake has ended

	res      Result
	key      Key
	suites   []uint16
	extended bool
	outcome  *Result // a copy of res, which does not keep the Machine alive

	share *crypt.Share // the client's, until SERVER_HELLO
	hello []wire.TLV   // the client's, kept until the profile names a hash

	kdf        crypt.KDF
	transcript crypt.Transcript
	secret     []byte
	auth       [2]crypt.Root // the AUTH frames' roots, by direction
	sealed     uint64        // frames sealed under ours
}

// NewServer returns a Machine that awaits CLIENT_HELLO.
func NewServer(cfg Config) *Machine {
	return &Machine{cfg: cfg, dir: crypt.FromServer, next: wire.TypeClientHello}
}

// Handle takes one frame, which it may overwrite, and returns what to send. An
// error ends the handshake.
func (m *Machine) Handle(frame []byte) (reply []byte, err error) {
	awaited := m.next
	m.next = 0
	h, payload, err := wire.ParseFrame(frame)
	if err != nil {
		return nil, err
	}
	keyed := awaited == wire.TypeServerAuth || awaited == wire.TypeClientAuth
	flags := uint8(0)
	if keyed {
		flags = wire.FlagENC
	}
	alert := keyed && h.Type == wire.TypeError
	if awaited == 0 || h.Type != awaited && !alert || h.Channel != wire.ChannelControl || h.Seq != 0 || h.Flags != flags {
		return nil, wire.Faultf(wire.UnexpectedMessage, "frame %#04x on channel %d has no place in the handshake", h.Type, h.Channel)
	}
	if keyed {
		if payload, err = m.open(frame); err != nil {
			return nil, err
		}
	}
	switch h.Type {
	case wire.TypeClientHello:
		return m.handleClientHello(payload)
	case wire.TypeServerHello:
		return nil, m.handleServerHello(payload)
	case wire.TypeServerAuth:
		return m.handleServerAuth(payload)
	case wire.TypeClientAuth:
		return nil, m.handleClientAuth(payload)
	}
	return nil, wire.ParseError(payload)
}

// Result returns the outcome, or nil before the handshake has succeeded.
func (m *Machine) Result() *Result {
	return m.outcome
}

// Alert returns the ERROR frame that ends a failed handshake, or nil where no
// key exists to seal it. Call it once.
func (m *Machine) Alert(code uint8, context string) []byte {
	root, seq := &m.auth[m.dir], m.sealed
	if m.res.Send.Secret != nil { // the client has moved on to its traffic keys
		root, seq = &m.res.Send, 0
	}
	var epoch crypt.Epoch
	if epoch.Derive(root, wire.ChannelControl) != nil {
		return nil
	}
	defer epoch.Reset(0)
	return epoch.Key(seq).Seal(nil, wire.Header{Type: wire.TypeError, Seq: seq}, nil, wire.AppendError(nil, code, context))
}

// Wipe erases every secret but those of a Result.
func (m *Machine) Wipe() {
	clear(m.secret)
	m.auth[0].Wipe()
	m.auth[1].Wipe()
	if m.share != nil {
		m.share.Wipe()
	}
	if m.outcome == nil {
		m.res.Send.Wipe()
		m.res.Recv.Wipe()
	}
}

// startKeys runs the key schedule up to the AUTH frames (section 5).
func (m *Machine) startKeys(clientHello, serverHello []wire.TLV, shared []byte) {
	defer clear(shared)
	m.kdf = crypt.KDFOf(m.res.Profile)
	m.transcript = m.kdf.NewTranscript()
	m.transcript.AddFrame(wire.TypeClientHello, clientHello...)
	m.transcript.AddFrame(wire.TypeServerHello, serverHello...)
	m.secret = m.kdf.HandshakeSecret(shared)
	for _, dir := range []crypt.Direction{crypt.FromClient, crypt.FromServer} {
		m.auth[dir] = crypt.Root{KDF: m.kdf, Dir: dir, Suites: m.suites[:1], Secret: m.kdf.AuthSecret(m.secret, dir, m.transcript.Sum())}
	}
}

// deriveMaster seeds both directions' roots from TH_cCV.
func (m *Machine) deriveMaster(transcript []byte) {
	master := m.kdf.Master(m.secret, transcript)
	m.res.Send = crypt.Root{KDF: m.kdf, Dir: m.dir, Suites: m.suites, Secret: master}
	m.res.Recv = crypt.Root{KDF: m.kdf, Dir: m.dir.Reverse(), Suites: m.suites, Secret: slices.Clone(master)}
	copy(m.res.ID[:], transcript)
}
