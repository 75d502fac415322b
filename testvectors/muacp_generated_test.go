package testvectors_test

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/oscore"
)

type muacpTLV struct {
	Type  uint8    `json:"type"`
	Value hexBytes `json:"value"`
}

type muacpValid struct {
	Name        string     `json:"name"`
	Sequence    uint16     `json:"sequence"`
	Correlation uint16     `json:"correlation"`
	QoS         muacp.QoS  `json:"qos"`
	Verb        muacp.Verb `json:"verb"`
	TLVs        []muacpTLV `json:"tlvs,omitempty"`
	Payload     hexBytes   `json:"payload,omitempty"`
	Compact     hexBytes   `json:"compact"`
	Examples    hexBytes   `json:"examples"`
}

func (v muacpValid) message() *muacp.Message {
	m := &muacp.Message{Sequence: v.Sequence, Correlation: v.Correlation, QoS: v.QoS, Verb: v.Verb, Payload: v.Payload}
	for _, tlv := range v.TLVs {
		m.TLVs = append(m.TLVs, muacp.TLV{Type: muacp.TLVType(tlv.Type), Value: tlv.Value})
	}
	return m
}

type muacpInvalid struct {
	Name    string     `json:"name"`
	Compact hexBytes   `json:"compact"`
	Code    muacp.Code `json:"error_code"`
}

// muacpExchange is an ASK and its TELL, as CoAP datagrams before and after OSCORE.
type muacpExchange struct {
	MasterSecret      hexBytes `json:"master_secret"`
	MasterSalt        hexBytes `json:"master_salt"`
	ClientID          hexBytes `json:"client_sender_id"`
	ServerID          hexBytes `json:"server_sender_id"`
	Request           hexBytes `json:"request"`
	ProtectedRequest  hexBytes `json:"protected_request"`
	Response          hexBytes `json:"response"`
	ProtectedResponse hexBytes `json:"protected_response"`
}

// protected returns x with its protected forms worked out afresh.
func (x muacpExchange) protected(t *testing.T) muacpExchange {
	m := oscore.Material{MasterSecret: x.MasterSecret, MasterSalt: x.MasterSalt, SenderID: x.ClientID, RecipientID: x.ServerID}
	client, err1 := oscore.NewContext(t.Context(), oscore.Config{Material: m, AllowFirstUse: true})
	server, err2 := oscore.NewContext(t.Context(), oscore.Config{Material: m.Reverse(), AllowFirstUse: true})
	require.NoError(t, errors.Join(err1, err2))
	var sent, received oscore.Exchange
	x.ProtectedRequest, err1 = client.ProtectRequest(t.Context(), nil, x.Request, &sent)
	_, err2 = server.UnprotectRequest(t.Context(), nil, x.ProtectedRequest, &received)
	require.NoError(t, errors.Join(err1, err2))
	x.ProtectedResponse, err1 = server.ProtectResponse(t.Context(), nil, x.Response, &received)
	require.NoError(t, err1)
	return x
}

type muacpVectors struct {
	Valid    []muacpValid   `json:"valid"`
	Invalid  []muacpInvalid `json:"invalid"`
	Exchange muacpExchange  `json:"exchange"`
}

func buildMUACP(t *testing.T) muacpVectors {
	topic, cbor := muacpTLV{0x20, []byte("temp")}, muacpTLV{0x02, []byte{60}}
	v := muacpVectors{Valid: []muacpValid{
		{Name: "ASK", QoS: 1, Verb: muacp.Ask, TLVs: []muacpTLV{topic}},
		{Name: "TELL with CBOR 21.5", QoS: 1, Verb: muacp.Tell, TLVs: []muacpTLV{cbor, topic}, Payload: muacpHex(t, "f94d60")},
		{Name: "PING", Verb: muacp.Ping},
		{Name: "TELL with JSON, at most once", QoS: 2, Verb: muacp.Tell, TLVs: []muacpTLV{{0x02, []byte{50}}}, Payload: []byte(`{"a":1}`)},
		{Name: "ERR_FORBIDDEN with a diagnostic", QoS: 1, Verb: muacp.Tell, TLVs: []muacpTLV{{0x22, []byte{4}}}, Payload: []byte("no")},
		{Name: "OBSERVE for 300 seconds", QoS: 1, Verb: muacp.Observe, TLVs: []muacpTLV{topic, {0x21, []byte("> 30")}, {0xFE, []byte{1, 44}}}},
		{Name: "cancel", QoS: 1, Verb: muacp.Observe, TLVs: []muacpTLV{{0xFF, []byte{}}}},
		{Name: "two versions and an unknown TLV", Verb: muacp.Ask, TLVs: []muacpTLV{{0x01, []byte{1, 0}}, {0x47, []byte{1, 2, 3}}}},
	}}
	for i := range v.Valid {
		c := &v.Valid[i]
		c.Sequence, c.Correlation = uint16(0x0101+i), 0xC0DE
		var err1, err2 error
		c.Compact, err1 = muacp.FormatCompact.Append(nil, c.message())
		c.Examples, err2 = muacp.FormatExamples.Append(nil, c.message())
		require.NoError(t, errors.Join(err1, err2), c.Name)
	}
	for _, c := range []struct {
		name, text string
		code       muacp.Code
	}{
		{"QoS 3", "e0 00 0000", muacp.ErrMalformed},
		{"TLV region past the end", "60 00 0003 4700", muacp.ErrMalformed},
		{"TLV past its region", "60 00 0003 470201 02", muacp.ErrMalformed},
		{"TLVs out of order", "60 00 0004 4700 4600", muacp.ErrMalformed},
		{"TLV repeated", "60 00 0004 4700 4700", muacp.ErrMalformed},
		{"RAW_OCTETS under OSCORE", "60 00 0002 0000", muacp.ErrMalformed},
		{"PING with a payload", "00 00 0000 78", muacp.ErrMalformed},
		{"two CBOR items", "50 00 0003 02013c 0102", muacp.ErrMalformed},
		{"no shared version", "60 00 0003 010101", muacp.ErrVersionMismatch},
	} {
		v.Invalid = append(v.Invalid, muacpInvalid{c.name, muacpHex(t, "0001 0001"+c.text), c.code})
	}
	v.Exchange = muacpExchange{
		MasterSecret: bytes.Repeat([]byte{0x11}, 16), MasterSalt: bytes.Repeat([]byte{0x22}, 8), ClientID: []byte{1}, ServerID: []byte{2},
		Request:  slices.Concat(muacpHex(t, "44 02 7a10 a1a2a3a4 b5 6d75616370 12 fde8 ff"), v.Valid[0].Compact),
		Response: slices.Concat(muacpHex(t, "64 44 7a10 a1a2a3a4 c2 fde8 ff"), v.Valid[1].Compact),
	}.protected(t)
	return v
}

func TestMUACPGenerated(t *testing.T) {
	const about = "µACP messages in the 8-byte header (compact) and the 10-byte header of the draft's examples; " +
		"protected messages that must be refused, with the code; and one ASK and TELL under OSCORE, " +
		"at sequence number 0 with Content-Format 65000."
	v := checkGenerated(t, "muacp.json", about, func() muacpVectors { return buildMUACP(t) })
	require.True(t, len(v.Valid) > 0 && len(v.Invalid) > 0)
	for _, c := range v.Valid {
		for format, data := range map[muacp.Format][]byte{muacp.FormatCompact: c.Compact, muacp.FormatExamples: c.Examples} {
			m := new(muacp.Message)
			require.NoError(t, format.Decode(m, data), c.Name)
			require.Equal(t, c.message(), m, c.Name)
			require.NoError(t, m.Validate(true), c.Name)
			encoded, err := format.Append(nil, m)
			require.NoError(t, err)
			require.Equal(t, data, encoded, c.Name)
		}
	}
	for _, c := range v.Invalid {
		m, err := muacp.ParseMessage(c.Compact)
		if err == nil {
			err = m.Validate(true)
		}
		require.ErrorIs(t, err, c.Code, c.Name)
	}
	require.Equal(t, v.Exchange, v.Exchange.protected(t))
}
