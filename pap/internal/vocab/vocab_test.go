package vocab

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSet(t *testing.T) {
	require.Equal(t, []string{"schema:Order.x:name", "schema:Person.schema:name"},
		Set([]string{"name", "schema:Order.x:name", "schema:name", "schema:Person.name", "schema:Person.schema:name"}))
	require.True(t, SameProperty("name", "schema:name"))
	require.False(t, SameProperty("x:name", "schema:x:name"))
}

func TestIsReference(t *testing.T) {
	for _, s := range []string{"schema:name", "schema:3DModel", "operator:booking_confirmed", "schema:Person.name", "schema:Person.schema:name", "x:größe"} {
		require.True(t, IsReference(s), s)
	}
	for _, s := range []string{"", "name", ":", "a:", "a:b.", "a:b.c.d", "a:b:c", "a:12", "a:b c", "mailto:a@b.example", "a:b\n", "a:" + strings.Repeat("b", 127)} {
		require.False(t, IsReference(s), s)
	}
}
