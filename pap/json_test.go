package pap_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

// saved returns data as editors and shells write it.
func saved(t *testing.T, data []byte) [][]byte {
	var pretty bytes.Buffer
	require.NoError(t, json.Indent(&pretty, data, "", "\t"))
	text := "\ufeff" + strings.ReplaceAll(pretty.String(), "\n", "\r\n") + "\r\n"
	var little, big []byte
	for _, u := range utf16.Encode([]rune(text)) {
		little, big = append(little, byte(u), byte(u>>8)), append(big, byte(u>>8), byte(u))
	}
	return [][]byte{[]byte(text), little, big, little[2:]}
}

func chainJSON(t testing.TB) []byte {
	c := fx.Chain(t, t0)
	c.Leaf().Scope = conditioned(`{"note":"Zoë <&> 😂","max":1.5}`)
	require.NoError(t, c.Leaf().Sign(fx.Planner))
	data, err := json.Marshal(c)
	require.NoError(t, err)
	return data
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for _, data := range saved(t, chainJSON(t)) {
		c, err := pap.ParseChain(data)
		require.NoError(t, err)
		require.NoError(t, verifyChain(t, c))
	}
	for _, data := range saved(t, []byte(`{"name":"Zoë 😂","schema:Order.price":1.50}`)) {
		c, err := pap.ParseClaims(data)
		require.NoError(t, err)
		require.Equal(t, "Zoë 😂", c.Text(fx.Name))
		require.Equal(t, "1.5", string(c.Get("schema:Order.schema:price")))
	}
	for _, data := range saved(t, fx.JSON(t, coSigned(t, pap.FormReference))) {
		r, err := pap.ParseReceipt(data)
		require.NoError(t, err)
		require.NoError(t, verifyReceipt(r))
	}
	token := fx.Token(t, t0)
	for _, data := range saved(t, fx.JSON(t, token)) {
		parsed, err := pap.ParseToken(data)
		require.NoError(t, err)
		require.Equal(t, token, parsed)
	}
	_, err := pap.ParseMessage([]byte("\ufeff" + `{"type":"SessionClosed"}`))
	require.ErrorIs(t, err, pap.ErrMalformed, "wire input stays strict")
}

func TestParseChainRefuses(t *testing.T) {
	good := string(chainJSON(t))
	for name, c := range map[string]struct {
		old, with string
		want      pap.Code
	}{
		"duplicate name":   {`"ttl":`, `"ttl":"2099-01-01T00:00:00Z","ttl":`, pap.ErrMalformed},
		"other case":       {`"ttl":`, `"TTL":`, pap.ErrMalformed},
		"no offset":        {`20:00:00Z`, `20:00:00`, pap.ErrMalformed},
		"no scope":         {`"scope":`, `"s":`, pap.ErrMalformed},
		"no entries":       {`"entries":`, `"e":`, pap.ErrMalformed},
		"no permitted":     {`"permitted_properties":`, `"permitted":`, pap.ErrMalformed},
		"no prohibited":    {`"prohibited_properties":`, `"prohibited":`, pap.ErrMalformed},
		"decay state":      {`"Active"`, `"active"`, pap.ErrMalformed},
		"algorithm":        {`"EdDSA"`, `"none"`, pap.ErrAlgorithm},
		"invalid UTF-8":    {`Zoë`, "Zo\xeb", pap.ErrMalformed},
		"lone surrogate":   {`Zoë`, `\ud800`, pap.ErrMalformed},
		"deep":             {`1.5`, strings.Repeat("[", 100) + strings.Repeat("]", 100), pap.ErrMalformed},
		"large":            {`Zoë`, strings.Repeat("a", pap.MaxMessageSize), pap.ErrLimit},
		"trailing data":    {good, good + "[]", pap.ErrMalformed},
		"null":             {good, "null", pap.ErrMalformed},
		"null mandate":     {good, "[null]", pap.ErrMalformed},
		"nothing":          {good, "", pap.ErrMalformed},
		"many empty ones":  {good, "[" + strings.Repeat("{},", 1000) + "{}]", pap.ErrDepth},
		"many disclosures": {`"schema:name"`, strings.Repeat(`"a",`, 256) + `"a"`, pap.ErrLimit},
	} {
		require.Contains(t, good, c.old, name)
		_, err := pap.ParseChain([]byte(strings.Replace(good, c.old, c.with, 1)))
		require.ErrorIs(t, err, c.want, name)
	}
}

// A megabyte of empty mandates must be refused before each is given memory.
func TestLongListsAreRefusedEarly(t *testing.T) {
	list := "[" + strings.Repeat("{},", 300_000) + "{}]"
	for _, text := range []string{
		`{"type":"TokenPresentation","mandate_chain":` + list + `}`,
		`{"type":"TokenPresentation","mandate_chain":[{"disclosure_set":{"entries":` + list + `}}]}`,
		`{"type":"ReceiptForCoSign","receipt":{"attestations":` + list + `}}`,
		`{"type":"DisclosureOffer","disclosures":` + list + `}`,
	} {
		data := []byte(text)
		var err error
		grew := allocated(func() { _, err = pap.ParseMessage(data) })
		require.ErrorIs(t, err, pap.ErrLimit)
		require.Less(t, grew, uint64(len(data)))
	}
	m, err := pap.ParseMessage([]byte(`{"type":"ExecutionResult","result":` + list + `}`))
	require.NoError(t, err, "a result's own lists are the user's")
	require.Len(t, m.Result, len(list))
}

func TestReceiptFormsLeaveNoMemberUnsigned(t *testing.T) {
	for _, form := range []pap.Form{pap.FormDraft, pap.FormReference} {
		for _, add := range []func(*pap.Receipt){
			func(r *pap.Receipt) { r.DisclosureHash = b64(make([]byte, 32)) },
			func(r *pap.Receipt) { r.PaymentCommitment = b64(make([]byte, 32)) },
		} {
			r := coSigned(t, form)
			add(r)
			require.ErrorIs(t, verifyReceipt(r), pap.ErrSignature)
		}
	}
	mixed := coSigned(t, pap.FormDraft)
	mixed.Signatures[1] = coSigned(t, pap.FormReference).Signatures[1]
	require.ErrorIs(t, verifyReceipt(mixed), pap.ErrSignature)
}

func TestClaims(t *testing.T) {
	for _, text := range []string{`null`, `[]`, `{"full name":1}`, `{"name":1,"schema:name":2}`, `{"name":1,"name":2}`} {
		_, err := pap.ParseClaims([]byte(text))
		require.ErrorIs(t, err, pap.ErrMalformed, text)
	}
	signed, err := fx.Claims(t).Sign(fx.Principal)
	require.NoError(t, err)
	data, err := signed.Export()
	require.NoError(t, err)
	imported, err := pap.ImportClaims(data)
	require.NoError(t, err)
	require.Equal(t, signed, imported)

	var commitment *pap.Commitment
	tap := relay{r: fx.Receiver(t), request: on(pap.TypeDisclosureOffer, func(e *pap.Envelope) { commitment = e.Payload.Commitment })}
	_, err = fx.Initiator(t, func(c *pap.InitiatorConfig) { c.Claims = imported }).Run(t.Context(), tap, fx.Booking())
	require.NoError(t, err)
	require.Equal(t, fx.Principal.DID, commitment.Issuer)
	require.Len(t, commitment.Hashes, 4)

	_, err = pap.ImportClaims(bytes.Replace(data, []byte("Alice"), []byte("Mallory"), 1))
	require.ErrorIs(t, err, pap.ErrSignature)
	_, err = pap.ImportClaims(bytes.Replace(data, []byte(`"version":1`), []byte(`"version":2`), 1))
	require.ErrorContains(t, err, "newer release")
}

func TestCredentialRefusals(t *testing.T) {
	m := fx.Chain(t, t0)[0]
	_, err := m.Credential(fx.Stranger)
	require.ErrorIs(t, err, pap.ErrIssuer)
	vc, err := m.Credential(fx.Principal)
	require.NoError(t, err)
	for old, want := range map[string]pap.Code{
		"PAPMandateCredential": pap.ErrMalformed, "Ed25519Signature2020": pap.ErrAlgorithm, "assertionMethod": pap.ErrIssuer, "schema:Lodging": pap.ErrSignature,
	} {
		_, err := verifier(t).VerifyCredentials(t.Context(), bytes.Replace(vc, []byte(old), []byte("x:y"), 1))
		require.ErrorIs(t, err, want, old)
	}
	_, err = verifier(t, after(5*time.Hour)).VerifyCredentials(t.Context(), vc)
	fx.Broke(t, err, pap.ErrExpired, "12.2")
}

func TestEnvelopeSignatureSpellings(t *testing.T) {
	parse := func(signature string) (*pap.Envelope, error) {
		return pap.ParseEnvelope([]byte(`{"id":"e","sender":"a","recipient":"b","sequence":0,"payload":null,"timestamp":"2026-03-15T16:00:00Z","signature":` + signature + `}`))
	}
	want, numbers := bytes.Repeat([]byte{7}, 64), strings.Repeat("7,", 63)
	for _, signature := range []string{"[" + numbers + "7]", `"` + b64(want) + `"`} {
		e, err := parse(signature)
		require.NoError(t, err)
		require.Equal(t, want, e.Signature)
		require.Equal(t, pap.TypeExecute, e.Payload.Type)
	}
	for _, signature := range []string{"[" + numbers + "256]", "[" + numbers + "7,7]", "[7]", `""`, `"` + b64(want) + `=="`} {
		_, err := parse(signature)
		fx.Broke(t, err, pap.ErrMalformed, "8.2")
	}
}

// A peer is told what is wrong with its JSON, and cannot make the text long.
func TestMalformedJSONIsExplainedBriefly(t *testing.T) {
	long := strings.Repeat("é", 100_000)
	for text, want := range map[string]string{
		`{"type":"SessionClose","session_id":7}`:       "/session_id",
		`{"token":{"issued_at":"` + long + `"}}`:       "/token/issued_at",
		`{"` + long + `":1,"` + long + `":2}`:          "duplicate",
		`{"type":"SessionClose","\n":{"\n":1,"\n":2}}`: "duplicate",
	} {
		_, err := pap.ParseMessage([]byte(text))
		require.ErrorIs(t, err, pap.ErrMalformed)
		assert.Less(t, len(err.Error()), 400)
		assert.NotContains(t, err.Error()[:min(len(err.Error()), 400)], "\n")
		assert.Contains(t, pap.ErrorMessage(err).Text, want)
	}
}

func TestCredentialMustBeItsMandatesIssuers(t *testing.T) {
	vc, err := fx.Chain(t, t0)[0].Credential(fx.Principal)
	require.NoError(t, err)
	content, _, _ := strings.Cut(string(vc), `,"proof":`)
	wrap := func(p fx.Party) error {
		content := strings.Replace(content, `"issuer":"`+string(fx.Principal.DID), `"issuer":"`+string(p.DID), 1)
		proof := base64.RawURLEncoding.EncodeToString(ed25519.Sign(p.PrivateKey, []byte(content+"}")))
		_, err := verifier(t).VerifyCredentials(t.Context(), []byte(content+`,"proof":{"type":"Ed25519Signature2020",`+
			`"proofPurpose":"assertionMethod","verificationMethod":"`+string(p.DID)+`#key-1","proofValue":"`+proof+`"}}`))
		return err
	}
	require.NoError(t, wrap(fx.Principal))
	fx.Broke(t, wrap(fx.Stranger), pap.ErrIssuer, "12.2")
}
