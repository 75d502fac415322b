package npampwire

// Frame types that mean the same on every channel (section 4.6).
const (
	TypePing = 1 + iota
	TypePong
	TypeClose
	TypeCloseAck
	TypeError
	TypeKeyUpdate
	TypeKeyUpdateAck
	TypePathChallenge
	TypePathResponse
	TypeFlowUpdate
)

// TypeFirstSpecific starts each channel's own frame types.
const TypeFirstSpecific = 0x0100

// Frame types of the Control channel (draft -01).
const (
	TypeClientHello = TypeFirstSpecific + iota
	TypeServerHello
	TypeServerAuth
	TypeClientAuth
	TypeRatchet
	TypeRatchetAck
	TypeRekem
	TypeRekemAck
)

// Frame types of the Control channel that this module defines.
const (
	TypeFirstPrivate  = 0xff00
	TypeFence         = 0xff01
	TypeChannelCredit = 0xff02
)

// Frame types of the Stream channel (the stream companion, section 3).
const (
	TypeStreamOpen = TypeFirstSpecific + iota
	TypeStreamData
	TypeStreamClose
	TypeStreamReset
	TypeStreamWindow
)

// Channels to which the protocol itself gives a meaning.
const (
	ChannelControl = 0x0000
	ChannelStream  = 0x000c

	channelForbidden = 0xffff
)

// Profiles (section 6).
const (
	Standard = 1 + iota
	High
	Sovereign
)

// IsGREASE reports whether receivers must ignore a channel (section 8.3).
func IsGREASE(channel uint16) bool { return channel >= 0xf000 && channel != channelForbidden }

// IsExtensionChannel reports whether a channel is left to companion
// specifications (section 8.3).
func IsExtensionChannel(channel uint16) bool { return channel >= 0x0020 && channel <= 0xefff }

// companionTypes is table 11, with the Stream range of draft -02.
var companionTypes = [...]struct{ channel, first, last uint16 }{
	{0x0c, 0x30, 0x34}, {0x01, 0x35, 0x36}, {0x02, 0x60, 0x63}, {0x00, 0x80, 0x80}, {0x0b, 0x90, 0x90},
	{0x07, 0xa0, 0xa3}, {0x0b, 0xa0, 0xa3}, {0x04, 0xb0, 0xb4}, {0x05, 0xc0, 0xc4},
}

// FirstMessageType returns the lowest channel-specific type that is free for
// applications.
func FirstMessageType(channel uint16) uint16 {
	switch channel {
	case ChannelControl:
		return TypeRekemAck + 1
	case ChannelStream:
		return TypeStreamWindow + 1
	}
	return TypeFirstSpecific
}

// IsMessageType reports whether frames of this type belong to the application.
func IsMessageType(channel, frameType uint16) bool {
	if frameType >= TypeFirstSpecific {
		return frameType >= FirstMessageType(channel) && (channel != ChannelControl || frameType < TypeFirstPrivate)
	}
	for _, r := range companionTypes {
		if r.channel == channel && r.first <= frameType && frameType <= r.last {
			return true
		}
	}
	return false
}

var (
	commonNames = []string{
		"PING", "PONG", "CLOSE", "CLOSE_ACK", "ERROR", "KEY_UPDATE", "KEY_UPDATE_ACK",
		"PATH_CHALLENGE", "PATH_RESPONSE", "FLOW_UPDATE",
	}
	controlNames = []string{
		"CLIENT_HELLO", "SERVER_HELLO", "SERVER_AUTH", "CLIENT_AUTH",
		"MASTER_RATCHET", "MASTER_RATCHET_ACK", "REKEM", "REKEM_ACK",
	}
	privateNames = []string{"FENCE", "CHANNEL_CREDIT"}
	streamNames  = []string{"STREAM_OPEN", "STREAM_DATA", "STREAM_CLOSE", "STREAM_RESET", "STREAM_WINDOW_UPDATE"}
)

// TypeName returns the name of a frame type that the protocol defines, or "".
func TypeName(channel, frameType uint16) string {
	names, first := commonNames, uint16(TypePing)
	switch {
	case frameType < TypeFirstSpecific:
	case channel == ChannelControl && frameType >= TypeFence:
		names, first = privateNames, TypeFence
	case channel == ChannelControl:
		names, first = controlNames, TypeClientHello
	case channel == ChannelStream:
		names, first = streamNames, TypeStreamOpen
	}
	if i := int(frameType) - int(first); 0 <= i && i < len(names) {
		return names[i]
	}
	return ""
}
