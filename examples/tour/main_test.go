package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTourReportsUnderEachProtocol(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out))
	for _, name := range []string{"npamp", "pap", "ztnp", "muacp", "nlp"} {
		require.Contains(t, "\n"+out.String(), "\n"+name+"\n  ")
	}
}
