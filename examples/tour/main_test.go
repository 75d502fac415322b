package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTourReportsUnderEachProtocol(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out))
	for _, s := range steps {
		require.Contains(t, "\n"+out.String(), "\n"+s.name+"\n  ")
	}
}
