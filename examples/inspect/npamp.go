package main

import (
	"encoding/hex"
	"flag"
	"time"

	"github.com/agentproto/agentproto/npamp"
)

type npampFrame struct {
	Channel     uint16     `json:"channel"`
	ChannelName string     `json:"channel_name"`
	Type        uint16     `json:"type"`
	TypeName    string     `json:"type_name,omitempty"`
	Sequence    uint64     `json:"sequence"`
	Urgent      bool       `json:"urgent"`
	Encrypted   bool       `json:"encrypted"`
	Compressed  bool       `json:"compressed"`
	Fragment    bool       `json:"fragment"`
	Length      int        `json:"length"`
	Payload     string     `json:"payload,omitempty"`
	TLVs        []npampTLV `json:"tlvs,omitempty"`
}

type npampTLV struct {
	Type  uint16 `json:"type"`
	Value string `json:"value"`
}

func npampKind(flags *flag.FlagSet) decoder {
	var revision npamp.Revision
	flags.TextVar(&revision, "revision", npamp.Draft01, "read TLVs by this `draft`: Draft00, Draft01 or Draft02")
	return func(text []byte, _ time.Time) (any, error) {
		data, err := parseHex(text)
		if err != nil {
			return nil, err
		}
		f, err := npamp.ParseFrame(data)
		if err != nil {
			return nil, err
		}
		out := npampFrame{
			Channel: uint16(f.Channel), ChannelName: f.Channel.String(), Type: f.Type, TypeName: f.TypeName(), Sequence: f.Sequence,
			Urgent: f.Urgent, Encrypted: f.Encrypted, Compressed: f.Compressed, Fragment: f.Fragment, Length: len(f.Payload),
		}
		if f.Encrypted || out.TypeName != "CLIENT_HELLO" && out.TypeName != "SERVER_HELLO" {
			out.Payload = hex.EncodeToString(f.Payload)
			return out, nil
		}
		tlvs, err := npamp.ParseTLVs(f.Payload, revision)
		for _, t := range tlvs {
			out.TLVs = append(out.TLVs, npampTLV{t.Type, hex.EncodeToString(t.Value)})
		}
		return out, err
	}
}
