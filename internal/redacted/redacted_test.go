package redacted

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestValueHidesItsHolder(t *testing.T) {
	type key struct {
		Value
		Secret string
	}
	k := key{Secret: "hunter2"}
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%x", "%q"} {
		require.Equal(t, Placeholder, fmt.Sprintf(verb, k), verb)
		require.Equal(t, Placeholder, fmt.Sprintf(verb, &k), verb)
	}
	encoded, err := json.Marshal(k)
	require.NoError(t, err)
	require.JSONEq(t, `"[redacted]"`, string(encoded))

	var log strings.Builder
	slog.New(slog.NewJSONHandler(&log, nil)).Info("loaded", "key", k)
	require.Contains(t, log.String(), `"key":"[redacted]"`)
}
