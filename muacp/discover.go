package muacp

import (
	"context"
	"slices"
	"time"

	"github.com/agentproto/agentproto/internal/strictcbor"
)

// capabilitiesFor is how long a discovery is relied on.
const capabilitiesFor = time.Hour

// Capabilities is the document at /.well-known/muacp (section 10.6). The draft
// names no keys, so these are this package's. A missing key stands for the
// minimum profile of section 10.1.
type Capabilities struct {
	MaxTLVRegion int `cbor:"max-tlv"`
	MaxPayload   int `cbor:"max-payload"`
	// TLVs, Verbs and Versions are sent as byte strings, and also read from
	// arrays.
	TLVs     []TLVType `cbor:"tlvs"`
	Verbs    []Verb    `cbor:"verbs"`
	Versions []uint8   `cbor:"versions"`
	// Congestion lists the modes of congestion control. "coap" is CoAP's own.
	Congestion []string `cbor:"congestion"`
	// Rate is the requests a second that one peer may send. Zero is unstated.
	Rate int `cbor:"rate,omitempty"`
}

func minimumProfile() Capabilities {
	return Capabilities{
		MaxTLVRegion: MaxTLVRegion, MaxPayload: MaxPayload,
		TLVs: []TLVType{
			TLVRawOctets, TLVVersion, TLVContentType, TLVCBORPayload, TLVTopic, TLVCondition, TLVErrorCode, TLVCancel,
		},
		Verbs: []Verb{Ping, Tell, Ask, Observe}, Versions: []uint8{Version}, Congestion: []string{"coap"},
	}
}

func (l Limits) capabilities() Capabilities {
	c := minimumProfile()
	c.MaxTLVRegion, c.MaxPayload, c.Rate = l.MaxTLVRegion, l.MaxPayload, l.Rate
	c.TLVs = slices.Insert(c.TLVs, len(c.TLVs)-1, TLVLifetime)
	return c
}

func (c Capabilities) encode() ([]byte, error) { return strictcbor.Marshal(c) }

// ParseCapabilities reads a discovery document, and ignores unknown keys.
func ParseCapabilities(document []byte) (Capabilities, error) {
	c := minimumProfile()
	if err := strictcbor.Unmarshal(document, &c); err != nil {
		return Capabilities{}, &Error{Code: ErrMalformed, Detail: "the discovery document is invalid", Err: err}
	}
	if c.MaxPayload < 0 || c.MaxTLVRegion < 0 || c.Rate < 0 {
		return Capabilities{}, errorf(ErrMalformed, "the discovery document has a negative limit")
	}
	c.MaxPayload, c.MaxTLVRegion = min(c.MaxPayload, MaxPayload), min(c.MaxTLVRegion, MaxTLVRegion)
	c.Rate = min(c.Rate, maxRate)
	return c, nil
}

// Discover asks a peer for its capabilities, under protection. For the next
// hour the agent refuses to send what they rule out, and paces its requests to
// the peer's rate. It also asks by itself, before a payload over 1,024 bytes.
func (a *Agent) Discover(ctx context.Context, peer string) (Capabilities, error) {
	document, err := a.cfg.Transport.Discover(ctx, peer, a.cfg.Limits.Timeout)
	if err != nil {
		return Capabilities{}, err
	}
	c := minimumProfile()
	if document != nil {
		if c, err = ParseCapabilities(document); err != nil {
			return Capabilities{}, err
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	now := a.now()
	p, err := a.peer(peer, now)
	if err != nil {
		return Capabilities{}, err
	}
	p.heard, p.discovered = true, now
	p.capabilities = &Capabilities{
		MaxTLVRegion: c.MaxTLVRegion, MaxPayload: c.MaxPayload, Rate: c.Rate, Versions: slices.Clone(c.Versions),
	}
	return c, nil
}

// limits returns what p has published, or nil. It needs Agent.mu.
func (p *peer) limits(now time.Duration) *Capabilities {
	if now-p.discovered >= capabilitiesFor {
		return nil
	}
	return p.capabilities
}

// admits reports why m may not be sent. A nil c admits everything.
func (c *Capabilities) admits(m *Message) error {
	switch {
	case c == nil:
	case !slices.Contains(c.Versions, Version):
		return errorf(ErrVersionMismatch, "the peer does not speak version %d", Version)
	case len(m.Payload) > c.MaxPayload:
		return errorf(ErrResourceExhausted, "%d bytes of payload, over the receiver's limit of %d", len(m.Payload), c.MaxPayload)
	case m.regionSize() > c.MaxTLVRegion:
		return errorf(ErrResourceExhausted, "%d bytes of TLVs, over the receiver's limit of %d", m.regionSize(), c.MaxTLVRegion)
	}
	return nil
}

// fits checks a received message against the agent's own limits.
func (l *Limits) fits(m *Message) error {
	c := Capabilities{MaxPayload: l.MaxPayload, MaxTLVRegion: l.MaxTLVRegion, Versions: []uint8{Version}}
	return c.admits(m)
}
