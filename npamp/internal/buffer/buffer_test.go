package buffer

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestQueueActsLikeBytesBuffer(t *testing.T) {
	source := make([]byte, 3*Large)
	for i := range source {
		source[i] = byte(i * 7 / 3)
	}
	size := rapid.OneOf(rapid.IntRange(0, 100), rapid.IntRange(0, len(source)))
	rapid.Check(t, func(t *rapid.T) {
		var q Queue
		var model bytes.Buffer
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				p := source[:size.Draw(t, "n")]
				q.Write(p)
				model.Write(p)
			},
			"append": func(t *rapid.T) {
				p := source[:size.Draw(t, "n")]
				q.Commit(append(q.Room(len(p)), p...))
				model.Write(p)
			},
			"move": func(t *rapid.T) {
				var from Queue
				p := source[:size.Draw(t, "n")]
				from.Write(p)
				q.Move(&from)
				model.Write(p)
				require.Zero(t, from.Len())
			},
			"read": func(t *rapid.T) {
				p := make([]byte, size.Draw(t, "n"))
				require.True(t, bytes.Equal(model.Next(len(p)), p[:q.Read(p)]))
			},
			"": func(t *rapid.T) { require.Equal(t, model.Len(), q.Len()) },
		})
	})
}
