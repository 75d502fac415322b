package wiretest

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
)

// CheckTransport checks that each request reaches b as it was sent by a client
// of the agent instance "a", and that each reply comes back as it was made.
func CheckTransport(t *testing.T, b *Backend, client *nlp.Client) {
	t.Helper()
	for _, request := range Requests() {
		reply, err := client.Do(t.Context(), request)
		require.NoError(t, err, request.MessageType())
		caller, got := b.Last()
		require.Equal(t, request, got.Payload)
		require.Equal(t, Answer(got), reply)
		require.Equal(t, "a", caller.ID)
		require.True(t, caller.Peer.Credential.IsZero(), "the caller keeps no credential")
	}
	self, err := client.Agent(t.Context(), "")
	require.NoError(t, err)
	require.Equal(t, "a", self.InstanceID)

	d, err := client.Discover(t.Context())
	require.NoError(t, err)
	require.Equal(t, []string{"1.0"}, d.Protocol.Versions)

	require.NoError(t, client.Close())
	require.NoError(t, client.Close())
	_, err = client.Execute(t.Context(), Exec("late"))
	require.ErrorIs(t, err, nlp.ErrClosed)
	require.ErrorAs(t, err, new(*nlp.Error))
}
