package testvectors_test

import (
	"context"
	"crypto/ecdh"
	"crypto/ed25519"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/muacptrace"
	"github.com/agentproto/agentproto/muacp/edhoc"
)

// edhocTrace is one trace of RFC 9529.
type edhocTrace struct {
	Method   int
	Suites   []int `json:"suites_i"`
	Values   map[string]hexBytes
	Rejected struct{ Values map[string]hexBytes } `json:"rejected_first_attempt"`
}

func (tr edhocTrace) value(t *testing.T, name string) []byte {
	t.Helper()
	require.Contains(t, tr.Values, name)
	return tr.Values[name]
}

// identity returns that of role "I" or "R".
func (tr edhocTrace) identity(t *testing.T, role string) edhoc.Identity {
	var id edhoc.Identity
	var err error
	credential := "CRED_" + role
	if tr.Method == 0 {
		id.Signer = ed25519.NewKeyFromSeed(tr.value(t, "SK_"+role))
	} else {
		id.KeyExchanger, err = ecdh.P256().NewPrivateKey(tr.value(t, "SK_"+role))
		require.NoError(t, err)
		credential += "_cbor"
	}
	id.Credential, err = edhoc.ParseCredential(tr.value(t, credential))
	require.NoError(t, err)
	return id
}

func (tr edhocTrace) party(t *testing.T, role, peer string) *edhoc.Party {
	p, err := edhoc.NewParty(edhoc.Config{
		Identities: []edhoc.Identity{tr.identity(t, role)},
		Peers:      map[string]*edhoc.Credential{peer: tr.identity(t, peer).Credential},
	})
	require.NoError(t, err)
	return p
}

func (tr edhocTrace) choosing(t *testing.T, ephemeral string) context.Context {
	return muacptrace.With(t.Context(), muacptrace.Choices{Ephemeral: tr.value(t, ephemeral), Preferred: tr.Suites[:len(tr.Suites)-1]})
}

func (tr edhocTrace) checkKeys(t *testing.T, s *edhoc.Session, own, peer string) {
	for _, suffix := range []string{"", "_after_KeyUpdate"} {
		m := s.OSCORE()
		require.Equal(t, tr.value(t, "OSCORE_Master_Secret"+suffix), m.MasterSecret)
		require.Equal(t, tr.value(t, "OSCORE_Master_Salt"+suffix), m.MasterSalt)
		require.Equal(t, tr.value(t, own+"_OSCORE_Sender_ID"), m.SenderID)
		require.Equal(t, tr.value(t, peer+"_OSCORE_Sender_ID"), m.RecipientID)
		exported, err := s.Export(0, nil, 16)
		require.NoError(t, err)
		require.Equal(t, m.MasterSecret, exported)
		s.KeyUpdate(tr.value(t, "KeyUpdate_context"))
	}
}

// Each role runs against the other's published messages, not against our own.
func TestEDHOCTraces(t *testing.T) {
	for _, name := range []string{"trace1", "trace2"} {
		var tr edhocTrace
		loadVector(t, "edhoc/rfc9529-"+name+".json", &tr)

		t.Run(name+"/initiator", func(t *testing.T) {
			i, message1, err := tr.party(t, "I", "R").Initiate(tr.choosing(t, "X"), "R", tr.value(t, "C_I"))
			require.NoError(t, err)
			require.Equal(t, tr.value(t, "message_1"), message1)
			s, message3, err := i.Finish(tr.value(t, "message_2"))
			require.NoError(t, err)
			require.Equal(t, tr.value(t, "message_3"), message3)
			require.NoError(t, s.VerifyMessage4(tr.value(t, "message_4")))
			tr.checkKeys(t, s, "Client", "Server")
		})

		t.Run(name+"/responder", func(t *testing.T) {
			pick := func([]byte) []byte { return tr.value(t, "C_R") }
			r, message2, err := tr.party(t, "R", "I").Respond(tr.choosing(t, "Y"), tr.value(t, "message_1"), pick)
			require.NoError(t, err)
			require.Equal(t, tr.value(t, "message_2"), message2)
			s, err := r.Finish(tr.value(t, "message_3"))
			require.NoError(t, err)
			require.Equal(t, "I", s.Peer())
			message4, err := s.Message4()
			require.NoError(t, err)
			require.Equal(t, tr.value(t, "message_4"), message4)
			tr.checkKeys(t, s, "Server", "Client")
		})
	}
}

func TestEDHOCSuiteRejection(t *testing.T) {
	var tr edhocTrace
	loadVector(t, "edhoc/rfc9529-trace2.json", &tr)
	_, _, err := tr.party(t, "R", "I").Respond(t.Context(), tr.Rejected.Values["message_1"], func([]byte) []byte { return tr.value(t, "C_R") })
	require.ErrorIs(t, err, edhoc.ErrSuite)
	require.EqualValues(t, tr.Rejected.Values["error"], edhoc.ErrorMessage(err))

	i, _, err := tr.party(t, "I", "R").Initiate(t.Context(), "R", nil)
	require.NoError(t, err)
	_, _, err = i.Finish(tr.Rejected.Values["error"])
	require.Equal(t, &edhoc.Error{Code: edhoc.ErrSuite, Remote: true, Suites: []int{2}}, err)
}

// The key stream is known, so faults of the kinds in RFC 9529, section 4, can
// be put into message_2. Its length is part of the derivation, hence the padding.
func TestEDHOCInvalidPlaintext2(t *testing.T) {
	var tr edhocTrace
	loadVector(t, "edhoc/rfc9529-trace2.json", &tr)
	for name, c := range map[string]struct {
		plaintext string
		want      edhoc.Code
	}{
		"key ID as a map":         {"\x27\xa1\x04\x41\x32\x44\xfa\x5e\xfa\x2e\x00", edhoc.ErrMalformed},
		"key ID as a byte string": {"\x27\x41\x32\x47\xfa\x5e\xfa\x2e\xbf\x92\x0b", edhoc.ErrMalformed},
		"short MAC":               {"\x27\x32\x44\x09\x43\x30\x5c\x00\x00\x00\x00", edhoc.ErrAuthentication},
		"empty MAC":               {"\x27\x32\x40\x00\x00\x00\x00\x00\x00\x00\x00", edhoc.ErrAuthentication},
		"critical data":           {"\x27\x32\x44\x09\x43\x30\x5c\x20\x00\x00\x00", edhoc.ErrUnsupported},
		"another key ID":          {"\x27\x33\x48\x09\x43\x30\x5c\x89\x9f\x5c\x54", edhoc.ErrUnknownCredential},
	} {
		message2 := slices.Clone(tr.value(t, "message_2"))
		for i, k := range tr.value(t, "KEYSTREAM_2") {
			message2[34+i] = k ^ c.plaintext[i]
		}
		i, _, err := tr.party(t, "I", "R").Initiate(tr.choosing(t, "X"), "R", tr.value(t, "C_I"))
		require.NoError(t, err)
		_, _, err = i.Finish(message2)
		require.ErrorIs(t, err, c.want, name)
	}
}
