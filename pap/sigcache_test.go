package pap

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSignatureCacheIsBoundedAndKeepsWhatIsUsed(t *testing.T) {
	key := func(n byte) signedHash { return signedHash{hash: [32]byte{n}} }
	c := signatureCache{limit: 8}
	c.add(key(0))
	for n := byte(1); n < 100; n++ {
		require.False(t, c.has(key(n)))
		c.add(key(n))
		require.True(t, c.has(key(0)))
		require.LessOrEqual(t, len(c.newer)+len(c.older), 8)
	}
	require.False(t, c.has(key(1)))
}
