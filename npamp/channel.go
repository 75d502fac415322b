package npamp

import (
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"strings"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// A Channel carries one class of traffic, with its own keys, order and flow
// control (section 5). Numbers 0x0020 to 0xefff are free for extensions.
type Channel uint16

// The core channels (table 4).
const (
	ChannelControl Channel = iota
	ChannelMemory
	ChannelCapability
	ChannelIdentity
	ChannelGovernance
	ChannelImmune
	ChannelFederation
	ChannelSettlement
	ChannelCompliance
	ChannelSensory
	ChannelTelemetry
	ChannelAudit
	ChannelStream
	ChannelBridge
	ChannelCommerce
	ChannelInteraction
	ChannelDiscovery
	ChannelWorkflow
	ChannelKnowledge
	ChannelSpatial
)

var coreChannels = [...]string{
	"Control", "Memory", "Capability", "Identity", "Governance", "Immune", "Federation",
	"Settlement", "Compliance", "Sensory", "Telemetry", "Audit", "Stream", "Bridge",
	"Commerce", "Interaction", "Discovery", "Workflow", "Knowledge", "Spatial",
}

// maxChannels lets a set of an association's channels fit in one word.
const maxChannels = 64

// MinProfile returns the lowest profile at which c is enabled by default.
func (c Channel) MinProfile() Profile {
	switch c {
	case ChannelGovernance, ChannelFederation, ChannelCompliance, ChannelSensory, ChannelSpatial:
		return High
	case ChannelAudit:
		return Sovereign
	}
	return Standard
}

// String returns a core channel's name, and any other's number in hex.
func (c Channel) String() string {
	if int(c) < len(coreChannels) {
		return coreChannels[c]
	}
	return fmt.Sprintf("%#04x", uint16(c))
}

// MarshalText returns c.String().
func (c Channel) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText reads a name in any case, or a number.
func (c *Channel) UnmarshalText(text []byte) error {
	if i := indexFold(coreChannels[:], text); i >= 0 {
		*c = Channel(i)
		return nil
	}
	digits, base := strings.ToLower(string(text)), 10
	if hex, ok := strings.CutPrefix(digits, "0x"); ok {
		digits, base = hex, 16
	}
	n, err := strconv.ParseUint(digits, base, 16)
	if err != nil {
		return errorf(ErrMalformed, "%.40q is not a channel's name or number", text)
	}
	*c = Channel(n)
	return nil
}

func indexFold(names []string, text []byte) int {
	return slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, string(text)) })
}

func (c Channel) usable() bool {
	return int(c) < len(coreChannels) || wire.IsExtensionChannel(uint16(c))
}

// A channelSet has a bit for each position in an association's list of channels.
type channelSet uint64

// A rota chooses whose turn it is among the channels that have work: Control,
// then Immune (section 5.1), then the urgent, and within a class round robin.
type rota struct {
	immune channelSet
	last   int
}

func (r *rota) next(ready, urgent channelSet) int {
	switch {
	case ready&1 != 0:
		return 0
	case ready&r.immune != 0:
		return bits.TrailingZeros64(uint64(r.immune))
	case ready&urgent != 0:
		ready &= urgent
	}
	from := r.last + 1
	r.last = (from + bits.TrailingZeros64(bits.RotateLeft64(uint64(ready), -from))) % maxChannels
	return r.last
}

func newRota(channels []Channel) (r rota) {
	if i := slices.Index(channels, ChannelImmune); i >= 0 {
		r.immune = 1 << i
	}
	return r
}
