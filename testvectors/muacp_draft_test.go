package testvectors_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// The examples of draft-mallick-muacp-00, section 11 and appendix B, as printed.

func muacpHex(t *testing.T, text string) []byte {
	var b hexBytes
	require.NoError(t, b.UnmarshalText([]byte(text)))
	return b
}

const (
	// muacpRead is the CBOR of 11.3 and B.2.1, up to its last string.
	muacpRead = "A2 66 61 63 74 69 6F 6E 64 72 65 61 64 68 72 65 73 6F 75 72 63 65 "

	muacpAskHeader     = "10 02 10 02 40 20 00 00 00 00 "
	muacpTellHeader    = "10 02 10 02 40 10 00 00 00 00 "
	muacpObserveHeader = "20 05 20 05 40 30 00 00 00 00 "
	muacpErrorHeader   = "00 10 00 10 40 20 00 00 00 00 "
)

func TestMUACPDraftExamples(t *testing.T) {
	for _, c := range []struct {
		name, printed string
		id            uint16 // both IDs
		qos           muacp.QoS
		verb          muacp.Verb
		tlv           muacp.TLVType
		value         string // of the one TLV; "-" if there is none
		payload       string
		invalid       error // from Validate
	}{
		// Erratum: twelve bytes are itemised. The last two read as an empty
		// RAW_OCTETS, which a PING may have.
		{"11.2 and B.1 PING", "00 01 00 01 00 00 00 00 00 00 00 00", 1, 0, muacp.Ping, muacp.TLVRawOctets, "", "", nil},
		// Erratum: the TLV says 26 bytes and 27 follow, and 6A promises ten
		// characters where there are four.
		{"11.3 ASK", muacpAskHeader + "03 1A" + muacpRead + "6A 74 65 6D 70", 0x1002, 1, muacp.Ask, muacp.TLVCBORPayload, muacpRead + "6A 74 65 6D", "70", muacp.ErrMalformed},
		{"11.3 corrected", muacpAskHeader + "03 1B" + muacpRead + "64 74 65 6D 70", 0x1002, 1, muacp.Ask, muacp.TLVCBORPayload, muacpRead + "64 74 65 6D 70", "", nil},
		// Erratum: B.4.1 calls this topic "temp". It is "tem".
		{"11.5 and B.4.1 OBSERVE", muacpObserveHeader + "20 03 74 65 6D", 0x2005, 1, muacp.Observe, muacp.TLVTopic, "74 65 6D", "", nil},
		// Erratum: it repeats the sequence ID of the OBSERVE.
		{"11.6 and B.4.3 cancel", muacpObserveHeader + "FF 00", 0x2005, 1, muacp.Observe, muacp.TLVCancel, "", "", nil},
		{"11.7 error", muacpTellHeader + "22 01 03", 0x1002, 1, muacp.Tell, muacp.TLVErrorCode, "03", "", nil},
		// Erratum: it is called unencrypted, which 5.2 forbids, and is empty,
		// which 4.2.1 does. Only the reply to a PING is sent so.
		{"B.1 TELL", "00 02 00 02 00 10 00 00 00 00", 2, 0, muacp.Tell, 0, "-", "", nil},
		// Erratum: type 03 is called the content type, which is 02; and 6A again.
		{"B.2.1 ASK", muacpAskHeader + "03 01 01" + muacpRead + "6A 74 65 6D 70", 0x1002, 1, muacp.Ask, muacp.TLVCBORPayload, "01", muacpRead + "6A 74 65 6D 70", muacp.ErrMalformed},
		{"B.2.1 corrected", muacpAskHeader + "03 01 01" + muacpRead + "64 74 65 6D 70", 0x1002, 1, muacp.Ask, muacp.TLVCBORPayload, "01", muacpRead + "64 74 65 6D 70", nil},
		// Erratum: type 02 is called the error code, which is 22.
		{"B.2.2 TELL", muacpTellHeader + "02 01 00 A1 65 76 61 6C 75 65 F9 41 AC", 0x1002, 1, muacp.Tell, muacp.TLVContentType, "00", "A1 65 76 61 6C 75 65 F9 41 AC", nil},
		// Erratum: type 03 again. Its payload is shown only as ciphertext.
		{"B.4.2 notification", "20 05 20 05 40 10 00 00 00 00 03 01 01", 0x2005, 1, muacp.Tell, muacp.TLVCBORPayload, "01", "", nil},
		// Erratum: it is said to trigger an error, but H4 and 3.3.1 ignore it.
		{"B.5.1 unknown TLV", muacpErrorHeader + "47 03 01 02 03", 0x10, 1, muacp.Ask, 0x47, "01 02 03", "", nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			printed := muacpHex(t, c.printed)
			want := muacp.Message{Sequence: c.id, Correlation: c.id, QoS: c.qos, Verb: c.verb}
			if c.value != "-" {
				want.TLVs = []muacp.TLV{{Type: c.tlv, Value: muacpHex(t, c.value)}}
			}
			if c.payload != "" {
				want.Payload = muacpHex(t, c.payload)
			}
			var m muacp.Message
			require.NoError(t, muacp.FormatExamples.Decode(&m, printed))
			require.Equal(t, want, m)
			require.ErrorIs(t, m.Validate(c.verb != muacp.Ping), c.invalid)
			encoded, err := muacp.FormatExamples.Append(nil, &want)
			require.NoError(t, err)
			require.Equal(t, printed, encoded)

			// Erratum: the verb is in byte 5, so by section 3.2 each is a PING.
			require.NoError(t, muacp.FormatCompact.Decode(&m, printed))
			require.Equal(t, muacp.Ping, m.Verb)
		})
	}
}

func TestMUACPDraftFailures(t *testing.T) {
	var m muacp.Message
	require.ErrorIs(t, muacp.FormatExamples.Decode(&m, muacpHex(t, muacpErrorHeader+"22 0A 11 22 33 44")), muacp.ErrMalformed, "B.5.2")
	oversized := append(muacpHex(t, muacpErrorHeader+"FF 00"), make([]byte, 65536)...)
	require.ErrorIs(t, muacp.FormatExamples.Decode(&m, oversized), muacp.ErrResourceExhausted, "B.5.3")
}

// Erratum: B.2.2 means 21.5.
func TestMUACPDraftHalfFloat(t *testing.T) {
	for text, want := range map[string]float64{"F9 41 AC": 2.8359375, "F9 4D 60": 21.5} {
		var got float64
		require.NoError(t, muacp.Unmarshal(muacp.Content{Type: muacp.CBOR, Payload: muacpHex(t, text)}, &got))
		require.Equal(t, want, got)
	}
}

// The CoAP examples come with no keys, and none is a valid datagram even once it
// is given the token and the option headers that it leaves out.
func TestMUACPDraftEnvelopes(t *testing.T) {
	const ciphertext = "FF D4 83 58 20 A1 B3 C4 99 02 5D 11 0A C8 EE 73 71 4F 52 B0 C8 76 DA 91 22 10 9C 5E 33 81 15"
	for erratum, datagram := range map[string]string{
		"11.4, B.3.1: 44 declares a token, and none is shown":              "44 02 7A 10",
		"11.4, B.3.1: option 9F has a reserved bit and a Partial IV of 7":  "44 02 7A 10 00000000 91 9F" + ciphertext,
		"B.6.1: 2F has the length nibble 15, which is reserved":            "44 02 6A 77 00000000 92 0900 2F 00" + ciphertext,
		"B.6.2: so has this, and it repeats the message ID of the block 0": "44 02 6A 77 00000000 92 0900 2F 11" + ciphertext,
	} {
		_, err := oscore.KeyID(muacpHex(t, datagram))
		require.ErrorIs(t, err, oscore.ErrMalformed, erratum)
	}
	_, err := oscore.KeyID(muacpHex(t, "44 02 7A 10 00000000 92 0900"+ciphertext))
	require.NoError(t, err, "the same with a valid option")
}
