package muacpcoap

import (
	"cmp"
	"fmt"
	"log/slog"
	"math/bits"
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// DefaultContentFormat stands for application/muacp+binary, which has no number
// yet. It is from CoAP's experimental range.
const DefaultContentFormat = 65000

// Config describes an [Endpoint]. At least one of Keys and EDHOC is required;
// together they say who is a peer.
type Config struct {
	// Keys holds the OSCORE contexts, fixed or agreed. It serves one endpoint.
	// Nil means a new keyring in memory.
	Keys *oscore.Keyring
	// EDHOC agrees keys with the peers that it trusts, in either role. Nil
	// leaves /.well-known/edhoc unserved. Agreed keys, stored ones too, work only
	// while it trusts the credential that they were agreed with.
	EDHOC *edhoc.Party

	// Addresses says where peers are. A peer that is not listed is reached at
	// the source of its latest authentic request.
	Addresses map[string]netip.AddrPort

	// RefusePlain ignores all unprotected traffic but EDHOC (section 10.5.2 of
	// the draft). Otherwise PING and discovery are open to anyone.
	RefusePlain bool
	// ContentFormat must be the same at both ends. Zero means
	// [DefaultContentFormat].
	ContentFormat uint16
	Limits        Limits

	// Logger gets failures of the socket and the store as errors, and other
	// events at debug level.
	Logger *slog.Logger
	// OnEvent is called concurrently, and must neither block nor call Close.
	OnEvent func(Event)
}

// Limits bounds an [Endpoint]. A zero field takes its default.
type Limits struct {
	// AckTimeout is the wait before the first retransmission, which then
	// doubles. It is stretched by up to half at random. Default 2 seconds.
	AckTimeout time.Duration
	// Retransmits is how often a confirmable message is repeated. Default 4.
	Retransmits int
	// InFlight is how many requests to one peer may be unacknowledged at once
	// (CoAP's NSTART). Further ones wait. Default 16.
	InFlight int

	// BlockSize is the most payload in one datagram, a power of two from 16 to
	// 1,024, which is the default.
	BlockSize int
	// Transfers bounds the messages held in part for peers, being received or
	// being fetched. One peer may hold a quarter of them. Default 256.
	Transfers int
	// ReplyBytes is the memory for responses kept to answer retransmissions.
	// Default 1 MiB.
	ReplyBytes int

	// Handshakes bounds the key exchanges that await message_3. The oldest makes
	// room. Default 1,024.
	Handshakes int
	// HandshakeRate is how many key exchanges a second are started for senders
	// that have not proved their address, and as many for each host that has.
	// Default 100.
	HandshakeRate int
	// KeyLifetime is the age at which agreed keys are replaced, on their next
	// use for a request. Default 24 hours.
	KeyLifetime time.Duration
}

func (l Limits) withDefaults() (Limits, error) {
	err := cmp.Or(
		settle("AckTimeout", &l.AckTimeout, 2*time.Second, time.Millisecond, time.Hour),
		settle("Retransmits", &l.Retransmits, 4, 1, 10),
		settle("InFlight", &l.InFlight, 16, 1, 256),
		settle("BlockSize", &l.BlockSize, coap.MaxBlockSize, coap.MinBlockSize, coap.MaxBlockSize),
		settle("Transfers", &l.Transfers, 256, 1, 1<<14),
		settle("ReplyBytes", &l.ReplyBytes, 1<<20, 4<<10, 1<<30),
		settle("Handshakes", &l.Handshakes, 1024, 1, 1<<20),
		settle("HandshakeRate", &l.HandshakeRate, 100, 1, 1<<16),
		settle("KeyLifetime", &l.KeyLifetime, 24*time.Hour, time.Second, 100*365*24*time.Hour),
	)
	if err == nil && bits.OnesCount(uint(l.BlockSize)) != 1 {
		err = errorf(muacp.ErrConfig, "set Limits.BlockSize to a power of two")
	}
	return l, err
}

func settle[T int | time.Duration](name string, v *T, fallback, least, most T) error {
	if *v = cmp.Or(*v, fallback); *v < least || *v > most {
		return errorf(muacp.ErrConfig, "set Limits.%s from %v to %v, or to 0 for the default", name, least, most)
	}
	return nil
}

// transmitWait is MAX_TRANSMIT_WAIT (RFC 7252, section 4.8.2).
func (l *Limits) transmitWait() time.Duration { return l.AckTimeout * (2<<l.Retransmits - 1) * 3 / 2 }

// patience is the wait for a step that the caller has set no time for.
func (l *Limits) patience() time.Duration { return 8 * l.AckTimeout }

// errorf leaves Detail empty. The text may name addresses and peers, which a
// handler that returns the error must not pass on to its own peer.
func errorf(code muacp.Code, format string, args ...any) error {
	return &muacp.Error{Code: code, Err: fmt.Errorf(format, args...)}
}
