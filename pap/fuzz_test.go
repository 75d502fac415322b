package pap_test

import (
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

func requireTyped(t *testing.T, err error) {
	_, ok := errors.AsType[*pap.Error](err)
	require.True(t, ok || err == nil, "%v", err)
}

// stable checks that parse fails with a typed error, or gives what it reads back unchanged.
func stable[T json.Marshaler](t *testing.T, parse func([]byte) (T, error), data []byte) {
	v, err := parse(data)
	if err == nil {
		data, err = v.MarshalJSON()
	}
	if requireTyped(t, err); err != nil {
		return
	}
	again, err := parse(data)
	require.NoError(t, err)
	require.Equal(t, string(data), string(fx.JSON(t, again)))
}

func fuzzParser[T json.Marshaler](f *testing.F, parse func([]byte) (T, error), seeds ...json.Marshaler) {
	for _, seed := range seeds {
		f.Add(fx.JSON(f, seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) { stable(t, parse, data) })
}

// transcript returns every envelope of one session.
func transcript(f *testing.F) (all []*pap.Envelope) {
	tap := func(e *pap.Envelope) { all = append(all, e) }
	_, err := fx.Initiator(f).Run(f.Context(), relay{r: fx.Receiver(f), request: tap, reply: tap}, fx.Booking())
	require.NoError(f, err)
	return all
}

func FuzzParseMandate(f *testing.F) { fuzzParser(f, pap.ParseMandate, fx.Chain(f, t0)[1]) }

func FuzzParseToken(f *testing.F) { fuzzParser(f, pap.ParseToken, fx.Token(f, t0)) }

func FuzzParseReceipt(f *testing.F) { fuzzParser(f, pap.ParseReceipt, coSigned(f, pap.FormDraft)) }

func FuzzParseEnvelope(f *testing.F) {
	for _, e := range transcript(f) {
		f.Add(fx.JSON(f, e))
	}
	fuzzParser(f, pap.ParseEnvelope)
}

// Any message, at any phase, gets a reply that can be sent.
func FuzzParseMessage(f *testing.F) {
	for i, e := range transcript(f) {
		f.Add(fx.JSON(f, e.Payload), uint8(i/2+3))
	}
	f.Fuzz(func(t *testing.T, data []byte, phase uint8) {
		stable(t, pap.ParseMessage, data)
		if m, err := pap.ParseMessage(data); err == nil {
			s := drive(t, fx.Receiver(t), fx.Chain(t, time.Now()), 1+int(phase%4))
			reply, err := s.r.HandleMessage(t.Context(), s.id, m)
			requireTyped(t, err)
			fx.JSON(t, reply)
		}
	})
}

// Nothing verifies but the content that was signed.
func FuzzParseChain(f *testing.F) {
	seed, v := chainJSON(f), verifier(f)
	signed, err := pap.ParseChain(seed)
	require.NoError(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := pap.ParseChain(data)
		if err == nil {
			_, err = v.VerifyChain(t.Context(), c)
		}
		if requireTyped(t, err); err == nil {
			want, _ := signed[len(c)-1].Hash()
			got, _ := c.Leaf().Hash()
			require.Equal(t, want, got)
		}
	})
}

func FuzzVerifyCredentials(f *testing.F) {
	m, v := fx.Chain(f, t0)[0], verifier(f)
	seed, err := m.Credential(fx.Principal)
	require.NoError(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := v.VerifyCredentials(t.Context(), data)
		if requireTyped(t, err); err == nil {
			require.Equal(t, m, c.Leaf())
		}
	})
}

func FuzzClaims(f *testing.F) {
	f.Add([]byte(`{"name":"Alice","schema:Order.price":[1.50,{"a":null}]}`))
	f.Add([]byte(`{"version":1,"issuer":"` + fx.Principal.DID + `","claims":{"name":1},"salts":{"name":"s"},"signature":"AA"}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, err := pap.ImportClaims(data)
		requireTyped(t, err)
		c, err := pap.ParseClaims(data)
		if requireTyped(t, err); err != nil {
			return
		}
		c, err = c.Sign(fx.Principal)
		require.NoError(t, err)
		data, err = c.Export()
		require.NoError(t, err)
		again, err := pap.ImportClaims(data)
		require.NoError(t, err)
		require.Equal(t, c, again)
	})
}

func FuzzParseDID(f *testing.F) {
	f.Add(string(fx.Principal.DID))
	f.Fuzz(func(t *testing.T, s string) {
		did, err := pap.ParseDID(s)
		if requireTyped(t, err); err == nil {
			key, _ := did.PublicKey()
			require.Equal(t, s, spell(key))
		}
	})
}
