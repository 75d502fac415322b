package testvectors_test

import (
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

var update = flag.Bool("update", false, "rewrite the files in generated/")

// generatedOrigin labels each file in generated/.
const generatedOrigin = "Output of agentproto, for other implementers. Not from the specification's authors, and no independent check of this module."

// checkGenerated returns the vectors published in generated/name, for the
// caller to run through the code. Under -update it first writes build's.
func checkGenerated[T any](t *testing.T, name, about string, build func() T) T {
	t.Helper()
	var file struct {
		Origin  string `json:"origin"`
		About   string `json:"about"`
		Vectors T      `json:"vectors"`
	}
	path := filepath.Join("generated", name)
	if *update {
		written := file
		written.Origin, written.About, written.Vectors = generatedOrigin, about, build()
		data, err := json.MarshalIndent(written, "", "  ")
		require.NoError(t, err)
		require.NoError(t, os.MkdirAll("generated", 0o755))
		require.NoError(t, os.WriteFile(path, append(data, '\n'), 0o644))
	}
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(data, &file), path)
	require.Equal(t, generatedOrigin, file.Origin)
	require.Equal(t, about, file.About)
	return file.Vectors
}
