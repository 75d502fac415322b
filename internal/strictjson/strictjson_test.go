package strictjson

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

type doc struct {
	Name string `json:"name"`
	N    int64  `json:"n"`
}

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }

func TestUnmarshalIsExact(t *testing.T) {
	var d doc
	require.NoError(t, Unmarshal([]byte(`{"Name":"x","n":9007199254740993}`), &d))
	require.Equal(t, doc{N: 9007199254740993}, d)

	err := UnmarshalKnown([]byte(`{"title":"x"}`), &d)
	require.ErrorIs(t, err, ErrUnknownName)
	require.ErrorContains(t, err, "title")
}

func TestCheck(t *testing.T) {
	require.NoError(t, Check([]byte(nested(MaxDepth))))
	require.NoError(t, Check([]byte(`"\"`+strings.Repeat("[", 2*MaxDepth)+`"`)))

	require.ErrorIs(t, Check([]byte(nested(MaxDepth+1))), ErrTooDeep)
	require.ErrorIs(t, Check(make([]byte, MaxSize+1)), ErrTooLarge)
	require.ErrorIs(t, Check([]byte(`{"x":{"a":1,"\u0061":2}}`)), ErrDuplicateName)
	for _, in := range []string{"", `{} {}`, "\"\xff\"", `"\ud800"`, "\xef\xbb\xbf{}"} {
		require.Error(t, Check([]byte(in)), "%q", in)
	}
}

func TestCanonicalize(t *testing.T) {
	got, err := Canonicalize([]byte(`{"b":[1.50, 1e3, 9007199254740992, -0], "a":"<\u00e9>"}`))
	require.NoError(t, err)
	require.Equal(t, `{"a":"<é>","b":[1.5,1000,9007199254740992,0]}`, string(got))

	for _, in := range []string{`9007199254740993`, `[1e400]`, `{"a":1e-400}`} {
		_, err := Canonicalize([]byte(in))
		require.ErrorIs(t, err, ErrLossyNumber, in)
	}
}

func FuzzCanonicalize(f *testing.F) {
	f.Add([]byte(`{"b":[1.5,null,"\u20ac"],"a":1e20}`))
	f.Add([]byte(nested(MaxDepth + 1)))
	f.Fuzz(func(t *testing.T, data []byte) {
		once, err := Canonicalize(data)
		if err != nil {
			return
		}
		require.NoError(t, Check(data))
		twice, err := Canonicalize(once)
		require.NoError(t, err)
		require.Equal(t, once, twice)
	})
}
