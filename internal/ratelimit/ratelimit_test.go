package ratelimit

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func at(s int64) time.Time { return time.Unix(1000+s, 0) }

func TestWindowSlides(t *testing.T) {
	l := New[string](2, time.Minute, 10)
	require.Equal(t, Decision{true, 1, time.Minute}, l.Allow("a", at(0)))
	require.Equal(t, Decision{true, 0, 10 * time.Second}, l.Allow("a", at(50)))
	require.Equal(t, Decision{false, 0, time.Second}, l.Allow("a", at(59)))
	require.True(t, l.Allow("b", at(59)).Allowed)
	require.True(t, l.Allow("a", at(60)).Allowed)
	require.Equal(t, Decision{false, 0, 49 * time.Second}, l.Allow("a", at(61)))
}

func TestKeysAreBounded(t *testing.T) {
	l := New[int](5, time.Minute, 1)
	require.True(t, l.Allow(1, at(0)).Allowed)
	require.False(t, l.Allow(2, at(1)).Allowed)
	require.True(t, l.Allow(1, at(2)).Allowed)
	require.True(t, l.Allow(2, at(62)).Allowed)
}
