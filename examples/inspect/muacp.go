package main

import (
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/fxamacker/cbor/v2"

	"github.com/agentproto/agentproto/muacp"
)

type muacpReport struct {
	Format      string       `json:"format"`
	Sequence    uint16       `json:"sequence"`
	Correlation uint16       `json:"correlation"`
	QoS         string       `json:"qos"`
	Verb        string       `json:"verb"`
	Flags       uint8        `json:"flags"`
	TLVs        []muacpTLV   `json:"tlvs"`
	Payload     string       `json:"payload"`
	Content     muacpContent `json:"content,omitzero"`
	Error       string       `json:"error,omitempty"`
}

type muacpTLV struct {
	Type  uint8  `json:"type"`
	Name  string `json:"name"`
	Value string `json:"value"`
}

// muacpContent is the message as an application would see it.
type muacpContent struct {
	Topic string `json:"topic,omitempty"`
	Type  uint16 `json:"type,omitempty"`
	// Text is the payload if that is text, or CBOR in diagnostic notation.
	Text string `json:"text,omitempty"`
}

// muacpKind reads a µACP message as it is inside OSCORE. A PING is judged as if
// unprotected, since only then may it have RAW_OCTETS.
func muacpKind(flags *flag.FlagSet) decoder {
	format := muacp.FormatCompact
	flags.Func("format", "the header's `layout`: compact (8 bytes, the default) or examples (the 10 that the draft prints)", func(s string) error {
		for _, format = range []muacp.Format{muacp.FormatCompact, muacp.FormatExamples} {
			if format.String() == s {
				return nil
			}
		}
		return errors.New("give compact or examples")
	})
	return func(text []byte, _ time.Time) (any, error) {
		data, err := parseHex(text)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", muacp.ErrMalformed, err)
		}
		m, err := readMUACP(format, data)
		if err == nil {
			return reportMUACP(format, m), nil
		}
		if _, other := readMUACP(muacp.FormatExamples, data); other == nil {
			err = fmt.Errorf("%w (if it is from the draft, give -format examples)", err)
		}
		return nil, err
	}
}

func readMUACP(format muacp.Format, data []byte) (*muacp.Message, error) {
	m := new(muacp.Message)
	if err := format.Decode(m, data); err != nil {
		return nil, err
	}
	return m, m.Validate(m.Verb != muacp.Ping)
}

func reportMUACP(format muacp.Format, m *muacp.Message) muacpReport {
	c := m.Content()
	r := muacpReport{
		Format: format.String(), Sequence: m.Sequence, Correlation: m.Correlation, QoS: m.QoS.String(), Verb: m.Verb.String(),
		Flags: m.Flags, TLVs: []muacpTLV{}, Payload: hex.EncodeToString(m.Payload), Content: muacpContent{Topic: c.Topic, Type: uint16(c.Type)},
	}
	for _, tlv := range m.TLVs {
		r.TLVs = append(r.TLVs, muacpTLV{uint8(tlv.Type), tlv.Type.String(), hex.EncodeToString(tlv.Value)})
	}
	if c.Type == muacp.CBOR {
		r.Content.Text, _ = cbor.Diagnose(c.Payload) // failing that, there is the hex
	} else if utf8.Valid(c.Payload) {
		r.Content.Text = string(c.Payload)
	}
	if err := m.Err(); err != nil {
		r.Error = err.Error()
	}
	return r
}
