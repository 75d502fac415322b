package testvectors_test

import (
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// readVector returns a file under $TESTVECTORS_DIR. With the variable unset the
// test is skipped; with it set, a missing file fails.
func readVector(tb testing.TB, path string) []byte {
	tb.Helper()
	dir := os.Getenv("TESTVECTORS_DIR")
	if dir == "" {
		tb.Skipf("set TESTVECTORS_DIR to a directory that holds %s; testvectors/README.md says where it is published", path)
	}
	data, err := os.ReadFile(filepath.Join(dir, filepath.FromSlash(path)))
	require.NoError(tb, err)
	return data
}

// loadVector decodes a JSON file under $TESTVECTORS_DIR into v.
func loadVector[T any](tb testing.TB, path string, v *T) {
	tb.Helper()
	require.NoError(tb, json.Unmarshal(readVector(tb, path), v), path)
}

// hexBytes is a byte string that JSON spells in hex, spaces allowed.
type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.DecodeString(strings.Join(strings.Fields(string(text)), ""))
	return err
}

func (h hexBytes) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }
