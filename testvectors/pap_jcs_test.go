package testvectors_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
)

// PAP signs the form of its reference implementation, which differs from JCS in
// just the ways listed here.
func TestJCSAgainstPAP(t *testing.T) {
	departures := map[string][2]string{
		"structures": {`56,`, `56.0,`},                                                                                                                       // a float stays a float
		"values":     {`333333333.3333333`, `333333333.33333329`},                                                                                            // no digit is rounded away
		"weird":      {`"😂":"Smiley","` + "\ufb33" + `":"Hebrew Letter Dalet With Dagesh"`, "\"\ufb33" + `":"Hebrew Letter Dalet With Dagesh","😂":"Smiley"`}, // keys sort as UTF-8
	}
	for _, name := range []string{"arrays", "french", "structures", "unicode", "values", "weird"} {
		t.Run(name, func(t *testing.T) {
			data, err := pap.Disclosure{Value: readVector(t, "jcs/input/"+name+".json")}.MarshalJSON()
			require.NoError(t, err)
			var got struct{ Value json.RawMessage }
			require.NoError(t, json.Unmarshal(data, &got))
			want := string(readVector(t, "jcs/output/"+name+".json"))
			if d, ok := departures[name]; ok {
				require.Contains(t, want, d[0])
				want = strings.Replace(want, d[0], d[1], 1)
			}
			require.Equal(t, want, string(got.Value))
		})
	}
}
