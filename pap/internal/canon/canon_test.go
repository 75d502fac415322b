package canon

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestValue(t *testing.T) {
	for in, want := range map[string]string{
		// As pap-protocol 0.8.3 writes them.
		`[1.0,1e16,1e15,1.5e300,1e-5,1e-6,1.234e-7,-0,100e-2,1E2,5e-324]`: `[1.0,1e+16,1000000000000000.0,1.5e+300,0.00001,1e-6,1.234e-7,-0.0,1.0,100.0,5e-324]`,
		`18446744073709551615`: `18446744073709551615`,
		// It would round these, and a signature would then cover other numbers too.
		`[18446744073709551617,0.10000000000000000001,1e400,1e-400]`: `[18446744073709551617,0.10000000000000000001,1e400,1e-400]`,

		` { "b" : [ ] , "a" : { "z" : null , "Z" : true } } `: `{"a":{"Z":true,"z":null},"b":[]}`, //nolint:gocritic // the spaces are the case
		`"\u003c\/\u00e9\u2028\u007f\u001F\u000a\"\\"`:        "\"</é\u2028\x7f\\u001f\\n\\\"\\\\\"",
		`{"😂":1,"\ufb33":2}`:                                  "{\"\ufb33\":2,\"😂\":1}", // byte order, where JCS has UTF-16's
		``:                                                    `null`,
	} {
		got, err := Value([]byte(in))
		require.NoError(t, err, in)
		require.Equal(t, want, string(got))
	}
	for _, in := range []string{`01`, `"`, `"a"b"`, "\"\n\"", "\"\xff\"", `1 2`, `{"a":1,"\u0061":2}`, `[1,]`, `"\ud800"`, strings.Repeat("[", 49) + strings.Repeat("]", 49)} {
		_, err := Value([]byte(in))
		require.Error(t, err, in)
	}
}

func TestTimes(t *testing.T) {
	for ns, fraction := range map[int]string{0: "", 5e8: ".500", 1000: ".000001", 120_000_010: ".120000010"} {
		var w Writer
		w.SignedTime("", time.Date(2026, 3, 15, 18, 0, 0, ns, time.FixedZone("", 7200)))
		got, err := w.Bytes()
		require.NoError(t, err)
		require.Equal(t, `"2026-03-15T16:00:00`+fraction+`+00:00"`, string(got))
	}
}

func TestStringsIn(t *testing.T) {
	require.Equal(t, []string{"x", "y"}, StringsIn([]byte(`{"@type":"T","a":"x","b":[1,{"c":"y"}]}`)))
}

func TestOverfull(t *testing.T) {
	l := Layout{"raw": Raw, "each": RawItems}
	for text, items := range map[string]int{
		`{"a":[1,[2,3]],"b":["raw",[4]]}`:                7,
		`{"raw":[1,2,3],"a":[{"r\u0061w":[1,2]},{}]}`:    2,
		`{"each":[[1,2],{"a":[3]}],"a":[1]}`:             3,
		`{"each":{"a":[1,2],"b":[3]},"b":{"each":null}}`: 2,
	} {
		require.False(t, l.Overfull([]byte(text), items), text)
		require.True(t, l.Overfull([]byte(text), items-1), text)
	}
}

// The canonical form is a fixed point, and means what its input means.
func FuzzValue(f *testing.F) {
	f.Add([]byte(`{"b":[1.50,1e21,-0,"\u00e9"],"a":null}`))
	f.Add([]byte(`"plain"`))
	f.Fuzz(func(t *testing.T, in []byte) {
		Layout{"a": Raw, "b": RawItems}.Overfull(in, 2)
		out, err := Value(in)
		if err != nil || len(in) == 0 {
			return
		}
		again, err := Value(out)
		require.NoError(t, err)
		require.Equal(t, string(out), string(again))
		require.True(t, json.Valid(in))
		if json.Unmarshal(in, new(any)) == nil { // it fails on a number past float64
			require.JSONEq(t, string(in), string(out))
		}
	})
}
