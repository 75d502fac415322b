package npampwire

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/strictcbor"
)

// FuzzBodies holds the reader of frame bodies against a general CBOR library.
func FuzzBodies(f *testing.F) {
	for _, frameType := range []uint16{TypeStreamOpen, TypeStreamData, TypeStreamClose, TypeStreamReset, TypeStreamWindow} {
		frame := StreamFrame{Type: frameType, ID: 1 << 33, Offset: 70_000, Code: 24, Content: 255}
		if frameType <= TypeStreamData {
			frame.Data = []byte("data")
		}
		body := append(frame.AppendHead(nil), frame.Data...)
		_, err := ParseStreamFrame(frameType, body)
		require.NoError(f, err)
		f.Add(frameType-TypeStreamOpen, body)
	}
	f.Add(uint16(0), AppendError(nil, 9, "why"))
	f.Fuzz(func(t *testing.T, frameType uint16, body []byte) {
		if err := ParseError(body); err.(*Fault).Remote { //nolint:errorlint // it is documented to be bare
			require.NoError(t, strictcbor.CheckDeterministic(body))
		}
		frame, err := ParseStreamFrame(TypeStreamOpen+frameType%5, body)
		if err != nil {
			return
		}
		require.NoError(t, strictcbor.CheckDeterministic(body))
		if frame.Fin {
			return
		}
		again, err := ParseStreamFrame(frame.Type, append(frame.AppendHead(nil), frame.Data...))
		require.NoError(t, err)
		require.Equal(t, string(frame.Data), string(again.Data))
		frame.Data, again.Data = nil, nil
		require.Equal(t, frame, again)
	})
}
