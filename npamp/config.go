package npamp

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"time"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// Config is the policy of an [Endpoint]. It needs an Identity, and TrustedKeys
// or VerifyPeer.
type Config struct {
	Identity *Identity

	// TrustedKeys are the keys that a peer may prove. Both sides of a handshake
	// sign with the same kind of key, and only kinds pinned here are used. So at
	// High, pin only ML-DSA-87 keys if authentication must be post-quantum.
	TrustedKeys []KeyID
	// VerifyPeer judges a peer that has proved its key; an error refuses it. If
	// TrustedKeys is set too, the peer must pass both.
	VerifyPeer func(ctx context.Context, key KeyID, profile Profile) error

	// Profile is the lowest profile of a full association. Zero is Standard.
	Profile Profile
	// MaxProfile is the highest profile. Zero means that a client offers no more
	// than Profile, and that a server takes the highest on offer.
	MaxProfile Profile
	// AllowReadOnly admits a peer below Profile to a read-only association
	// (section 6). That carries the Discovery channel, and the messages for which
	// this returns true. A stream counts as type 0x0100 on ChannelStream. Any
	// other message from the peer ends the association. It must not block.
	AllowReadOnly func(channel Channel, frameType uint16) bool

	// Revisions are the drafts to speak, in order of preference. Nil means that
	// a client offers Draft01 and Draft02, and that a server also accepts Draft00.
	Revisions []Revision

	// Channels are the channels to enable, 64 at most; Control always is. Nil
	// enables each core channel that the profile has. Listing Audit enables it
	// below Sovereign too.
	Channels []Channel
	// Compress lists the channels whose messages are compressed, if the peer
	// lists them too. Sizes can then reveal a secret that shares a message with
	// text that an attacker chooses.
	Compress []Channel
	// DisableExtension turns off this module's extension to the handshake, and
	// with it channel advertisement and credit, fragments, compression, and a
	// QUIC stream for each channel. Peers that lack it need no such setting.
	DisableExtension bool

	// KeepAlive is how long the peer may be silent before it is pinged. After two
	// more such spans the association ends. Zero is 30 s with a peer that is known
	// to answer (see State.Extended), and never otherwise. Negative is never.
	KeepAlive time.Duration

	Rotation Rotation
	Limits   Limits

	// Logger, if set, logs each Event.
	Logger *slog.Logger
	// OnEvent, if set, is called from many goroutines. It must not block, and so
	// may call Association.Abort but not Close.
	OnEvent func(Event)
}

// Rotation says how often keys change.
type Rotation struct {
	// KeyAge, KeyFrames and KeyBytes bound the use of a channel's key. Zero is
	// the profile's bound, which is also the most. KeyFrames is at least 4, and
	// KeyBytes 64: the answer to a key update uses a key too.
	KeyAge    time.Duration
	KeyFrames uint64
	KeyBytes  uint64

	// Ratchet and Rekey are the intervals of Association.Ratchet and Rekey. Zero
	// is 10 minutes and 1 hour with a peer that is known to have them (see
	// State.Extended), and never otherwise. Negative is never.
	Ratchet time.Duration
	Rekey   time.Duration
}

const minKeyFrames, minKeyBytes = 4, 64

// keyBounds is draft -02's table, but for Standard's 2^40 bytes: 2^36 keeps
// AES-GCM well inside its usage limit.
var keyBounds = map[Profile]Rotation{
	Standard:  {KeyAge: 7 * 24 * time.Hour, KeyFrames: 1 << 24, KeyBytes: 1 << 36},
	High:      {KeyAge: 24 * time.Hour, KeyFrames: 1 << 22, KeyBytes: 1 << 36},
	Sovereign: {KeyAge: time.Hour, KeyFrames: 1 << 20, KeyBytes: 1 << 32},
}

func (r Rotation) within(bound Rotation) Rotation {
	r.KeyAge = min(cmp.Or(r.KeyAge, bound.KeyAge), bound.KeyAge)
	r.KeyFrames = min(cmp.Or(r.KeyFrames, bound.KeyFrames), bound.KeyFrames)
	r.KeyBytes = min(cmp.Or(r.KeyBytes, bound.KeyBytes), bound.KeyBytes)
	return r
}

// MaxMessageSize is the largest payload: a frame of 16 MiB, less its header and tag.
const MaxMessageSize = wire.MaxBody

// Limits bounds what one association may cost.
type Limits struct {
	// MessageSize is the largest payload to accept. Zero is MaxMessageSize.
	MessageSize int
	// ReceiveBuffer bounds the bytes of messages that await Receive. A channel
	// stops at an eighth of it, plus one message. Zero is twice MessageSize or
	// 2 MiB if that is more, which is also the least.
	ReceiveBuffer int
	// Streams is how many streams each side may have open. Zero is 1,024.
	Streams int
	// StreamRate is how many streams the peer may open in a second. Zero is 20,000.
	StreamRate int
	// HandshakeTimeout and CloseTimeout lie between 1 and 60 s. Zero is 10 s.
	HandshakeTimeout time.Duration
	CloseTimeout     time.Duration
}

func (l *Limits) fill() error {
	l.MessageSize = cmp.Or(l.MessageSize, MaxMessageSize)
	least := max(2*l.MessageSize, 2<<20)
	l.ReceiveBuffer = cmp.Or(l.ReceiveBuffer, least)
	l.Streams = cmp.Or(l.Streams, 1024)
	l.StreamRate = cmp.Or(l.StreamRate, 20_000)
	l.HandshakeTimeout = cmp.Or(l.HandshakeTimeout, 10*time.Second)
	l.CloseTimeout = cmp.Or(l.CloseTimeout, 10*time.Second)
	switch {
	case l.MessageSize < 0 || l.MessageSize > MaxMessageSize:
		return errorf(ErrConfig, "Limits.MessageSize must lie between 1 and %d", MaxMessageSize)
	case l.ReceiveBuffer < least:
		return errorf(ErrConfig, "Limits.ReceiveBuffer must be at least %d, or MessageSize smaller", least)
	case l.Streams < 0 || l.StreamRate < 0:
		return errorf(ErrConfig, "Limits.Streams and StreamRate must not be negative")
	case min(l.HandshakeTimeout, l.CloseTimeout) < time.Second || max(l.HandshakeTimeout, l.CloseTimeout) > time.Minute:
		return errorf(ErrConfig, "Limits.HandshakeTimeout and CloseTimeout must lie between 1 and 60 s")
	}
	return nil
}

func (l *Limits) channelWindow() uint64 { return uint64(l.ReceiveBuffer) / 8 }

// fill checks c, sets its defaults, and copies its lists.
func (c *Config) fill() error {
	c.Profile = cmp.Or(c.Profile, Standard)
	if c.Channels != nil {
		c.Channels = append(slices.Clone(c.Channels), ChannelControl)
		slices.Sort(c.Channels)
		c.Channels = slices.Compact(c.Channels)
	}
	c.Compress = slices.Clone(c.Compress)
	bounds := c.Rotation.within(keyBounds[Standard])
	switch {
	case len(c.Identity.list()) == 0:
		return errorf(ErrConfig, "set Config.Identity, from GenerateIdentity, ParseIdentity or NewIdentity")
	case len(c.TrustedKeys) == 0 && c.VerifyPeer == nil:
		return errorf(ErrConfig, "set Config.TrustedKeys or Config.VerifyPeer, to say which peers are trusted")
	case len(c.TrustedKeys) == 0 && c.TrustedKeys != nil:
		return errorf(ErrConfig, "Config.TrustedKeys is empty: leave it nil for VerifyPeer to judge alone")
	case slices.Contains(c.TrustedKeys, KeyID{}):
		return errorf(ErrConfig, "Config.TrustedKeys holds the zero KeyID")
	case max(c.Profile, c.MaxProfile) > Sovereign || c.MaxProfile != 0 && c.MaxProfile < c.Profile:
		return errorf(ErrConfig, "Config.Profile and MaxProfile must be profiles, in that order")
	case len(c.Channels) > maxChannels:
		return errorf(ErrConfig, "Config.Channels has more than %d channels", maxChannels)
	case bounds.KeyAge < 0 || bounds.KeyFrames < minKeyFrames || bounds.KeyBytes < minKeyBytes:
		return errorf(ErrConfig, "Rotation.KeyAge must not be negative, nor KeyFrames below %d, nor KeyBytes below %d", minKeyFrames, minKeyBytes)
	}
	for _, channel := range slices.Concat(c.Channels, c.Compress) {
		if !channel.usable() {
			return errorf(ErrConfig, "channel %v is reserved (section 8.3)", channel)
		}
	}
	return c.Limits.fill()
}

// channelsAt returns the channels that c enables at a profile, in order.
func (c *Config) channelsAt(p Profile) []Channel {
	if c.Channels != nil {
		return slices.DeleteFunc(slices.Clone(c.Channels), func(ch Channel) bool { return ch.MinProfile() > p && ch != ChannelAudit })
	}
	list := make([]Channel, 0, len(coreChannels))
	for ch := range Channel(len(coreChannels)) {
		if ch.MinProfile() <= p {
			list = append(list, ch)
		}
	}
	return list
}
