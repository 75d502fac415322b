package muacp_test

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
)

var formats = []muacp.Format{muacp.FormatCompact, muacp.FormatExamples}

func sample() *muacp.Message {
	return &muacp.Message{
		Sequence: 1, Correlation: 2, QoS: muacp.AtLeastOnce, Verb: muacp.Ask, Flags: 3, Payload: hex("f94d60"),
		TLVs: []muacp.TLV{{Type: muacp.TLVContentType, Value: []byte{60}}, {Type: muacp.TLVTopic, Value: []byte("temp")}},
	}
}

func TestCodecAllocatesNothing(t *testing.T) {
	for f, want := range []string{"0001 0002 63 00 0009", "0001 0002 40 20 03 000000"} {
		in, out, buf := sample(), &muacp.Message{TLVs: make([]muacp.TLV, 2)}, make([]byte, 0, 64)
		require.Zero(t, testing.AllocsPerRun(100, func() {
			buf, _ = formats[f].Append(buf[:0], in)
			_ = formats[f].Decode(out, buf)
		}))
		require.Equal(t, hex(want+"02 01 3c"+topicTemp+"f94d60"), buf)
		require.Equal(t, in, out)
	}
}

func TestAppendRefuses(t *testing.T) {
	for name, c := range map[string]struct {
		m    muacp.Message
		want muacp.Code
	}{
		"verb":    {muacp.Message{Verb: 4}, muacp.ErrUnsupportedVerb},
		"QoS":     {muacp.Message{QoS: 3}, muacp.ErrMalformed},
		"flags":   {muacp.Message{Flags: 16}, muacp.ErrMalformed},
		"value":   {muacp.Message{TLVs: []muacp.TLV{{Value: make([]byte, 256)}}}, muacp.ErrMalformed},
		"order":   {muacp.Message{TLVs: []muacp.TLV{{Type: 2}, {Type: 2}}}, muacp.ErrMalformed},
		"payload": {muacp.Message{Payload: make([]byte, 65536)}, muacp.ErrResourceExhausted},
	} {
		for _, f := range formats {
			out, err := f.Append([]byte("kept"), &c.m)
			require.ErrorIs(t, err, c.want, name)
			require.Equal(t, "kept", string(out))
		}
	}
	_, err := muacp.FormatExamples.Append(nil, &muacp.Message{Payload: hex(topicTemp)})
	require.ErrorIs(t, err, muacp.ErrMalformed, "the payload would read as a TLV")
	require.ErrorIs(t, muacp.Format(2).Decode(new(muacp.Message), nil), muacp.ErrConfig)
}

func TestValidate(t *testing.T) {
	b := &bench{T: t}
	for name, c := range map[string]struct {
		kind          byte
		tlvs, payload string
		want          error
	}{
		"JSON":                  {tell1, "02 01 32", `{"a":1}`, nil},
		"JSON, repeated name":   {tell1, "02 01 32", `{"a":1,"a":2}`, muacp.ErrMalformed},
		"JSON, not UTF-8":       {tell1, "02 01 32", "\"\xff\"", muacp.ErrMalformed},
		"two CBOR items":        {tell1, "02 01 3c", "\x01\x02", muacp.ErrMalformed},
		"marked as CBOR":        {tell1, "03 01 01", "\x61", muacp.ErrMalformed},
		"CBOR and JSON":         {tell1, "02 01 32 03 00", "1", muacp.ErrMalformed},
		"topic, not UTF-8":      {ask1, "20 01 ff", "", muacp.ErrMalformed},
		"error code in an ASK":  {ask1, "22 01 01", "", muacp.ErrMalformed},
		"cancel in an ASK":      {ask1, "ff 00", "", muacp.ErrMalformed},
		"PING ignores its TLVs": {ping0, "20 01 ff", "", nil},
	} {
		m, err := muacp.ParseMessage(b.message(1, c.kind, c.tlvs, []byte(c.payload)))
		require.NoError(t, err, name)
		require.ErrorIs(t, m.Validate(true), c.want, name)
	}
	require.ErrorIs(t, sample().Validate(false), muacp.ErrForbidden)
}

func TestMarshal(t *testing.T) {
	type reading struct {
		Celsius float64 `json:"celsius"`
	}
	for kind, want := range map[muacp.ContentType]string{muacp.JSON: `{"celsius":21.5}`, muacp.CBOR: "\xa1\x67celsius\xf9\x4d\x60"} {
		c, err := muacp.Marshal(kind, "t", reading{21.5})
		require.NoError(t, err)
		require.Equal(t, want, string(c.Payload))
		var got reading
		require.NoError(t, muacp.Unmarshal(c, &got))
		require.Equal(t, 21.5, got.Celsius)
		require.ErrorIs(t, muacp.Unmarshal(c, new(int)), muacp.ErrMalformed)
	}
	require.ErrorIs(t, muacp.Unmarshal(muacp.Content{Payload: []byte("1")}, new(int)), muacp.ErrMalformed)
}

func FuzzDecode(f *testing.F) {
	for _, format := range formats {
		data, _ := format.Append(nil, sample())
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for i, header := range []int{8, 10} {
			var m muacp.Message
			if formats[i].Decode(&m, data) != nil {
				continue
			}
			_, _, _ = m.Validate(true), m.Content(), m.Err()
			again, err := formats[i].Append(nil, &m)
			require.NoError(t, err)
			require.True(t, bytes.Equal(data[:4], again[:4]) && bytes.Equal(data[header:], again[header:]))
		}
	})
}

func FuzzParseCapabilities(f *testing.F) {
	f.Add(hex("a2 6b 6d61782d7061796c6f6164 1a00010000 64 72617465 20"))
	f.Add(hex("a2 6b 6d61782d7061796c6f6164 1a00010000 68 76657273696f6e73 4100"))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := muacp.ParseCapabilities(data)
		if err != nil {
			require.ErrorIs(t, err, muacp.ErrMalformed)
		}
		require.True(t, c.Rate >= 0 && c.MaxPayload >= 0 && c.MaxPayload <= muacp.MaxPayload)
	})
}

func BenchmarkMUACPCodec(b *testing.B) {
	in, out, buf := sample(), new(muacp.Message), []byte(nil)
	b.ReportAllocs()
	for b.Loop() {
		buf, _ = muacp.FormatCompact.Append(buf[:0], in)
		if err := muacp.FormatCompact.Decode(out, buf); err != nil {
			b.Fatal(err)
		}
	}
}
