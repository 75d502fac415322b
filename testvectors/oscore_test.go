package testvectors_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/muacp/oscore"
)

type oscoreContext struct {
	Section          string
	MasterSecret     hexBytes `json:"master_secret"`
	MasterSalt       hexBytes `json:"master_salt"`
	SenderID         hexBytes `json:"sender_id"`
	RecipientID      hexBytes `json:"recipient_id"`
	IDContext        hexBytes `json:"id_context"`
	InfoSenderKey    hexBytes `json:"info_sender_key"`
	InfoRecipientKey hexBytes `json:"info_recipient_key"`
	InfoCommonIV     hexBytes `json:"info_common_iv"`
	SenderKey        hexBytes `json:"sender_key"`
	RecipientKey     hexBytes `json:"recipient_key"`
	CommonIV         hexBytes `json:"common_iv"`
	SenderNonce      hexBytes `json:"sender_nonce"`
	RecipientNonce   hexBytes `json:"recipient_nonce"`
}

func oscoreContexts(t *testing.T) []oscoreContext {
	var file struct{ Vectors []oscoreContext }
	loadVector(t, "oscore/rfc8613-key-derivation.json", &file)
	require.Len(t, file.Vectors, 6)
	return file.Vectors
}

func TestOSCOREKeyDerivation(t *testing.T) {
	for _, v := range oscoreContexts(t) {
		t.Run(v.Section, func(t *testing.T) {
			require.EqualValues(t, v.InfoSenderKey, muacpcose.Info(v.SenderID, v.IDContext, "Key", 16))
			require.EqualValues(t, v.InfoRecipientKey, muacpcose.Info(v.RecipientID, v.IDContext, "Key", 16))
			require.EqualValues(t, v.InfoCommonIV, muacpcose.Info(nil, v.IDContext, "IV", 13))
			keys, err := muacpcose.Derive(v.MasterSecret, v.MasterSalt, v.SenderID, v.RecipientID, v.IDContext)
			require.NoError(t, err)
			require.EqualValues(t, v.SenderKey, keys.Sender[:])
			require.EqualValues(t, v.RecipientKey, keys.Recipient[:])
			require.EqualValues(t, v.CommonIV, keys.CommonIV[:])
			require.EqualValues(t, v.SenderNonce, new(muacpcose.MessageNonce(keys.CommonIV, v.SenderID, []byte{0}))[:])
			require.EqualValues(t, v.RecipientNonce, new(muacpcose.MessageNonce(keys.CommonIV, v.RecipientID, []byte{0}))[:])
		})
	}
}

func TestOSCOREMessages(t *testing.T) {
	type message struct {
		Section, Kind, Context, Request string
		Sequence                        int      `json:"sender_sequence_number"`
		Plain                           hexBytes `json:"unprotected_message"`
		Protected                       hexBytes `json:"protected_message"`
	}
	var file struct{ Vectors []message }
	loadVector(t, "oscore/rfc8613-messages.json", &file)
	require.Len(t, file.Vectors, 5)
	materials := map[string]oscore.Material{}
	for _, v := range oscoreContexts(t) {
		materials[v.Section] = oscore.Material{
			MasterSecret: v.MasterSecret, MasterSalt: v.MasterSalt,
			SenderID: v.SenderID, RecipientID: v.RecipientID, IDContext: v.IDContext,
		}
	}

	// request replays a request vector, and returns both ends ready for the response.
	request := func(t *testing.T, v message) (client, server *oscore.Exchange) {
		c, err := oscore.NewContext(t.Context(), oscore.Config{Material: materials[v.Context], AllowFirstUse: true})
		require.NoError(t, err)
		s, err := oscore.NewContext(t.Context(), oscore.Config{Material: materials[v.Context].Reverse(), AllowFirstUse: true})
		require.NoError(t, err)
		client, server = new(oscore.Exchange), new(oscore.Exchange)
		var wire []byte
		for range v.Sequence + 1 {
			wire, err = c.ProtectRequest(t.Context(), nil, v.Plain, client)
			require.NoError(t, err)
		}
		require.EqualValues(t, v.Protected, wire)
		plain, err := s.UnprotectRequest(t.Context(), nil, v.Protected, server)
		require.NoError(t, err)
		require.EqualValues(t, v.Plain, plain)
		return client, server
	}

	requests := map[string]message{}
	for _, v := range file.Vectors {
		t.Run(v.Section, func(t *testing.T) {
			if v.Kind == "request" {
				request(t, v)
				return
			}
			client, server := request(t, requests[v.Request])
			wire, err := server.Context().ProtectResponse(t.Context(), nil, v.Plain, server)
			if v.Section == "C.8" { // a second response carries a Partial IV
				require.NoError(t, err)
				wire, err = server.Context().ProtectResponse(t.Context(), nil, v.Plain, server)
			}
			require.NoError(t, err)
			require.EqualValues(t, v.Protected, wire)
			plain, err := client.Context().UnprotectResponse(nil, v.Protected, client)
			require.NoError(t, err)
			require.EqualValues(t, v.Plain, plain)
		})
		requests[v.Section] = v
	}
}
