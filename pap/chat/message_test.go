package chat

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap/internal/paptest"
)

// A room must be able to pass on whatever it took, with its own members added.
func FuzzDecode(f *testing.F) {
	f.Add([]byte(`{"type":"` + basicMessage + `","id":"1","body":{"content":"hi","signal":{"type":"offer","sdp":"v=0\r\nm=audio 9"}}}`))
	from := paptest.DID("member")
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := decode(data, Audio)
		if err != nil {
			return
		}
		m.From, m.Missed = from, math.MaxUint32
		data, err = m.encode(Audio)
		require.NoError(t, err)
		again, err := decode(data, Audio)
		require.NoError(t, err)
		require.Equal(t, m, again)
	})
}
