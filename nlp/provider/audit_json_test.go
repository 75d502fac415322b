package provider

import (
	"encoding/json"
	"reflect"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
)

// fill sets every field, so that one which is added to the entry later fails
// the test until the MAC covers it.
func fill(t *testing.T, v reflect.Value, s string, n int64, raw []byte) {
	for field, f := range v.Fields() {
		switch p := f.Addr().Interface().(type) {
		case *nlp.Time:
			*p = unixTime(float64(n))
		case *int64:
			*p = n
		case *[]string:
			*p = []string{s, "second"}[:n&3%3]
		case *map[string]json.RawMessage:
			*p = map[string]json.RawMessage{"b": raw, "a_1": quoteJSON(s), "a": []byte("true")}
		default:
			if f.Kind() == reflect.Struct {
				fill(t, f, s, n, raw)
			} else if require.Equal(t, reflect.String, f.Kind(), field.Name); s != "" {
				f.SetString(s + field.Name)
			}
		}
	}
}

func FuzzCanonicalEntry(f *testing.F) {
	f.Add("a\"\\\n\x01\x7f<é\u2028😀:{", int64(6), []byte(`{"z": [1.0, "\u0041"], "a": null}`))
	f.Add("", int64(0), []byte(`"plain"`))
	f.Add("\xff", int64(1), []byte(`7`))
	f.Add("x", int64(1<<53+1), []byte(`7`))
	f.Fuzz(func(t *testing.T, s string, n int64, raw []byte) {
		var e nlp.AuditEntry
		fill(t, reflect.ValueOf(&e).Elem(), s, n, raw)
		got, err := canonicalEntry(&e)
		e.Chain.HMAC, e.Chain.EntryMAC = "", ""
		want, wantErr := canonical(&e)
		// Outside these bounds the two may differ in what they refuse.
		if len(raw) > 0 && len(raw) < 60 && n>>53 == 0 {
			require.Equal(t, wantErr == nil, err == nil, "%v, %v", wantErr, err)
		}
		if err == nil && wantErr == nil {
			require.Equal(t, string(want), string(got))
		}
	})
}
