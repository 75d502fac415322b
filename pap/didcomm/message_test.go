package didcomm_test

import (
	"crypto/ecdh"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/papjose"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/didcomm"
	"github.com/agentproto/agentproto/pap/internal/paptest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var did = paptest.DID

func agreement(name string) *ecdh.PrivateKey { return must(didcomm.AgreementKey(paptest.Key(name))) }

func keysOf(name string) didcomm.Keys {
	return func(pap.DID) ecdh.KeyExchanger { return agreement(name) }
}

// sample goes from "session" to "agent".
func sample() *pap.Envelope {
	e := &pap.Envelope{
		ID: "e1", SessionID: "s1", Sender: did("session"), Recipient: did("agent"), Sequence: 1, Timestamp: time.Unix(1773590400, 0).UTC(),
		Payload: &pap.Message{Type: pap.TypeSessionDIDExchange, InitiatorSessionDID: did("session")},
	}
	return must(e, e.Sign(paptest.Key("session")))
}

// anoncrypt, authcrypt and sign wrap any bytes, between any parties.
func anoncrypt(data []byte, to pap.DID) []byte {
	return must(papjose.Encryption{Alg: papjose.Anoncrypt, Enc: papjose.XC20P, RecipientID: string(to) + "#k", RecipientKey: must(to.X25519())}.Encrypt(data))
}

func authcrypt(data []byte, claimed pap.DID, by string, to pap.DID) []byte {
	return must(papjose.Encryption{
		Alg: papjose.Authcrypt, Enc: papjose.A256CBCHS512, RecipientID: string(to) + "#k", RecipientKey: must(to.X25519()),
		SenderID: string(claimed) + "#k", SenderKey: agreement(by),
	}.Encrypt(data))
}

func sign(data []byte, kid pap.DID, by string) []byte {
	return must(papjose.Sign(must(jose.NewSigner(paptest.Key(by))), string(kid), data))
}

func TestConformance(t *testing.T) {
	t.Run("T-07_message_mapping_roundtrip", func(t *testing.T) {
		e := sample()
		plain, signed := must(didcomm.Plaintext(e)), must(didcomm.Sign(e, paptest.Key("session")))
		require.JSONEq(t, fmt.Sprintf(`{"id":"e1","typ":"application/didcomm-plain+json","type":"https://pap.baur.dev/proto/1.0/session-did-exchange",
			"from":%q,"to":[%q],"created_time":1773590400,"body":%s}`, e.Sender, e.Recipient, paptest.JSON(t, e)), string(plain))
		for want, data := range map[didcomm.Message][]byte{
			{}:                                   plain,
			{Signed: true}:                       signed,
			{Encrypted: true}:                    must(didcomm.Anoncrypt(e)),
			{Encrypted: true, Authcrypted: true}: must(didcomm.Authcrypt(e, agreement("session"))),
			{Encrypted: true, Authcrypted: true, Signed: true}: anoncrypt(authcrypt(signed, e.Sender, "session", e.Recipient), e.Recipient),
		} {
			got, err := didcomm.Unpack(data, keysOf("agent"))
			require.NoError(t, err)
			require.NoError(t, got.Envelope.Verify(e.Sender), "the envelope's own signature survives")
			want.Envelope = e
			require.Equal(t, &want, got)
		}
	})
}

func TestAnoncryptIsTheDraftsForm(t *testing.T) {
	var jwe struct {
		Protected  string
		Recipients json.RawMessage
	}
	require.NoError(t, json.Unmarshal(must(didcomm.Anoncrypt(sample())), &jwe))
	require.JSONEq(t, fmt.Sprintf(`[{"header":{"kid":%q},"encrypted_key":""}]`, did("agent")), string(jwe.Recipients))
	type header struct{ Typ, Alg, Enc, APU, APV string }
	var got header
	require.NoError(t, json.Unmarshal(must(jose.Decode(jwe.Protected)), &got))
	apv := sha256.Sum256([]byte(did("agent")))
	require.Equal(t, header{"application/didcomm-encrypted+json", "ECDH-ES", "A256GCM", "", jose.Encode(apv[:])}, got)
}

// bare is the mapping of section 14.9.1, whose body has no envelope.
func bare() []byte {
	return fmt.Appendf(nil, `{"id":"e1","type":"https://pap.dev/protocol/1.0/session-did-exchange","from":%q,"to":[%q],"thid":"s1","created_time":1773590400,
		"body":{"type":"SessionDidExchange","initiator_session_did":%[1]q}}`, did("session"), did("agent"))
}

func TestBareBody(t *testing.T) {
	want := sample()
	want.Sequence, want.Signature = 0, nil
	require.Equal(t, &didcomm.Message{Envelope: want, Bare: true}, must(didcomm.Unpack(bare(), nil)))
}

func TestUnpackRefuses(t *testing.T) {
	from, to := did("session"), did("agent")
	plain := must(didcomm.Plaintext(sample()))
	edit := func(old, with string) []byte { return paptest.Edit(t, plain, old, with) }
	header := func(alg string) string {
		return jose.Encode([]byte(`{"typ":"application/didcomm-signed+json","alg":"` + alg + `"}`))
	}
	for name, c := range map[string]struct {
		data []byte
		want pap.Code
	}{
		"empty":                    {nil, pap.ErrMalformed},
		"too large":                {make([]byte, didcomm.MaxMessageSize+1), pap.ErrLimit},
		"duplicate member":         {edit(`{"id"`, `{"id":"x","id"`), pap.ErrMalformed},
		"other typ":                {edit("plain+json", "signed+json"), pap.ErrMalformed},
		"other message's type":     {edit("session-did-exchange", "session-close"), pap.ErrMalformed},
		"other namespace":          {edit("pap.baur.dev", "a.example"), pap.ErrMalformed},
		"other from":               {edit(`"from":"`+string(from), `"from":"`+string(did("x"))), pap.ErrEnvelope},
		"other to":                 {edit(`"to":["`+string(to), `"to":["`+string(did("x"))), pap.ErrEnvelope},
		"bare with no from":        {paptest.Edit(t, bare(), `"from"`, `"by"`), pap.ErrMalformed},
		"signed by another":        {sign(plain, from, "x"), pap.ErrSignature},
		"signed as another":        {sign(plain, did("x"), "session"), pap.ErrEnvelope},
		"not EdDSA":                {paptest.Edit(t, sign(plain, from, "session"), header("EdDSA"), header("ES256")), pap.ErrAlgorithm},
		"signed, and no plaintext": {sign([]byte("{}"), from, "session"), pap.ErrMalformed},
		"for another key":          {anoncrypt(plain, did("x")), didcomm.ErrNoKey},
		"forwarded to us":          {anoncrypt(must(didcomm.Plaintext(readdressed())), to), pap.ErrEnvelope},
		"sender's key not held":    {authcrypt(plain, from, "x", to), didcomm.ErrDecrypt},
		"authcrypted by another":   {authcrypt(plain, did("x"), "x", to), pap.ErrEnvelope},
		"anoncrypt twice":          {anoncrypt(anoncrypt(plain, to), to), pap.ErrMalformed},
		"authcrypt twice":          {authcrypt(authcrypt(plain, from, "session", to), did("x"), "x", to), pap.ErrMalformed},
	} {
		_, err := didcomm.Unpack(c.data, keysOf("agent"))
		require.ErrorIs(t, err, c.want, name)
	}
	_, err := didcomm.Unpack(anoncrypt(plain, to), nil)
	require.ErrorIs(t, err, didcomm.ErrNoKey)
}

func readdressed() *pap.Envelope {
	e := sample()
	e.Recipient = did("x")
	return e
}

func TestPackRefuses(t *testing.T) {
	_, err := didcomm.Sign(sample(), paptest.Key("x"))
	require.ErrorIs(t, err, pap.ErrConfig)
	for _, key := range []ecdh.KeyExchanger{agreement("x"), nil, (*ecdh.PrivateKey)(nil)} {
		_, err = didcomm.Authcrypt(sample(), key)
		require.ErrorIs(t, err, pap.ErrConfig)
	}
	_, err = didcomm.Anoncrypt(nil)
	require.ErrorIs(t, err, pap.ErrMalformed)
	_, err = didcomm.AgreementKey(nil)
	require.ErrorIs(t, err, pap.ErrConfig)
}

// No change to a protected message may yield another that is vouched for.
func FuzzUnpack(f *testing.F) {
	e, keys := sample(), keysOf("agent")
	for _, seed := range [][]byte{
		bare(), must(didcomm.Plaintext(e)), must(didcomm.Sign(e, paptest.Key("session"))), must(didcomm.Anoncrypt(e)), must(didcomm.Authcrypt(e, agreement("session"))),
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := didcomm.Unpack(data, keys)
		if err != nil {
			require.ErrorAs(t, err, new(*pap.Error))
		} else if m.Signed || m.Authcrypted {
			require.Equal(t, e, m.Envelope)
		}
	})
}
