package muacpsql

import (
	"encoding/hex"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp/oscore"
)

// The forms below are those of the first release, and must not change.
const sealedMaterial = "01" + "500102030405060708090a0b0c0d0e0f10" + "40" + "40" + "4101"

var sealedWithCredential = "5820" + strings.Repeat("00", 31) + "07" + sealedMaterial

func TestSealedFormat(t *testing.T) {
	for text, want := range map[string][32]byte{sealedMaterial: {}, sealedWithCredential: {31: 7}} {
		data, err := hex.DecodeString(text)
		require.NoError(t, err)
		var r oscore.Record
		require.NoError(t, unmarshalSealed(data, &r))
		require.Equal(t, want, r.Credential)
		again, err := marshalSealed(r)
		require.NoError(t, err)
		require.Equal(t, data, again)
	}
}

// What is read writes back to the same record. This also covers
// oscore.Material.UnmarshalBinary.
func FuzzSealed(f *testing.F) {
	for _, text := range []string{sealedMaterial, sealedWithCredential, sealedWithCredential[:20]} {
		data, err := hex.DecodeString(text)
		require.NoError(f, err)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var r, again oscore.Record
		if err := unmarshalSealed(data, &r); err != nil {
			require.ErrorIs(t, err, oscore.ErrConfig)
			return
		}
		data, err := marshalSealed(r)
		require.NoError(t, err)
		require.NoError(t, unmarshalSealed(data, &again))
		require.Equal(t, r, again)
	})
}
