package diddoc_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/diddoc"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

const did = "did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK" // section 15.2

// document is that of section 4.2, with the services of sections 14.7.2, 14.8.3 and 14.9.3.
const document = `{
"@context": "https://www.w3.org/ns/did/v1", "id": "` + did + `",
"verificationMethod": [{"id": "` + did + `#key-1", "type": "Ed25519VerificationKey2020", "controller": "` + did + `",
  "publicKeyMultibase": "z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK"}],
"authentication": ["` + did + `#key-1"],
"service": [
  {"id": "` + did + `#pap-ws", "type": "PAPWebSocket", "serviceEndpoint": "wss://agent.example.com/pap/ws"},
  {"id": "` + did + `#pap-ohttp", "type": "PAPObliviousHTTP", "serviceEndpoint": "https://agent.example.com/pap/ohttp", "ohttpKeyConfig": "AQID"},
  {"id": "` + did + `#pap-didcomm", "type": "DIDCommMessaging", "serviceEndpoint": {"uri": "https://agent.example.com/pap/didcomm", "accept": ["didcomm/v2"]}}
]}`

func TestDraftDocument(t *testing.T) {
	want := &diddoc.Document{ID: did, Services: []diddoc.Service{
		{ID: did + "#pap-ws", Type: diddoc.TypeWebSocket, Endpoint: "wss://agent.example.com/pap/ws"},
		{ID: did + "#pap-ohttp", Type: diddoc.TypeObliviousHTTP, Endpoint: "https://agent.example.com/pap/ohttp", OHTTPKeyConfig: "AQID"},
		{ID: did + "#pap-didcomm", Type: diddoc.TypeDIDComm, Endpoint: "https://agent.example.com/pap/didcomm", Accept: []string{"didcomm/v2"}},
	}}
	for _, text := range []string{document, "\ufeff" + strings.ReplaceAll(document, "\n", "\r\n")} {
		d, err := diddoc.Parse([]byte(text))
		require.NoError(t, err)
		require.Equal(t, want, d)
	}
	want.Services[0].ID = "#pap-ws"
	require.JSONEq(t, document, string(fx.JSON(t, want)))
	_, ok := want.Service(diddoc.TypeHTTP)
	require.False(t, ok)
}

// DID Core lets a type be a set, and an endpoint a map or a set.
func TestServicesOfEveryShape(t *testing.T) {
	d, err := diddoc.Parse([]byte(`{"id": "` + did + `", "service": [
	  {"id": "#site", "type": "LinkedDomains", "serviceEndpoint": {"origins": ["https://a.example"]}},
	  {"id": "#hub", "type": "Hub", "serviceEndpoint": [{"uri": 7}]},
	  {"id": "#pap", "type": ["Agent", "PAPHTTP"], "serviceEndpoint": "https://b.example"},
	  {"id": "#dc", "type": "DIDCommMessaging", "serviceEndpoint": [{"uri": "https://c.example", "accept": ["didcomm/v2"]}, "https://d.example"]}
	]}`))
	require.NoError(t, err)
	require.Equal(t, []diddoc.Service{
		{ID: "#pap", Type: diddoc.TypeHTTP, Endpoint: "https://b.example"},
		{ID: "#dc", Type: diddoc.TypeDIDComm, Endpoint: "https://c.example", Accept: []string{"didcomm/v2"}},
	}, d.Services)
}

func TestParseRefuses(t *testing.T) {
	for _, c := range []struct {
		old, with string
		want      pap.Code
	}{
		{`"z6Mkha`, `"z6Mkhb`, pap.ErrDID},
		{`"id": "did:key`, `"id": "did:web`, pap.ErrDID},
		{`"wss://agent.example.com/pap/ws"`, `7`, pap.ErrMalformed},
		{`"wss://agent.example.com/pap/ws"`, `[]`, pap.ErrMalformed},
		{`"PAPWebSocket"`, `[]`, pap.ErrMalformed},
		{`"uri"`, `"url"`, pap.ErrMalformed},
		{`"service"`, `"id": "", "service"`, pap.ErrMalformed},
		{`AQID`, strings.Repeat("A", 64<<10), pap.ErrLimit},
		{`"service": [`, `"service": [` + strings.Repeat(`{"id":"#a","type":"T","serviceEndpoint":"e"},`, 62), pap.ErrLimit},
	} {
		_, err := diddoc.Parse([]byte(strings.Replace(document, c.old, c.with, 1)))
		require.ErrorIs(t, err, c.want, c.old)
	}
}

func TestStaticHoldsADocumentToItsDID(t *testing.T) {
	resolver := diddoc.Static{fx.Airline.DID: {ID: did}}
	for _, asked := range []pap.DID{fx.Airline.DID, did} {
		_, err := resolver.Resolve(t.Context(), asked)
		fx.Broke(t, err, diddoc.ErrNotFound, "14.4")
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(document))
	f.Fuzz(func(t *testing.T, data []byte) {
		d, err := diddoc.Parse(data)
		if err != nil {
			require.ErrorAs(t, err, new(*pap.Error))
			return
		}
		data = fx.JSON(t, d)
		again, err := diddoc.Parse(data)
		require.NoError(t, err)
		require.Equal(t, data, fx.JSON(t, again))
	})
}

func ExampleStatic() {
	resolver := diddoc.Static{did: {ID: did, Services: []diddoc.Service{
		{ID: "#pap", Type: diddoc.TypeHTTP, Endpoint: "https://agent.example.com"},
	}}}
	if doc, err := resolver.Resolve(context.Background(), did); err == nil {
		service, _ := doc.Service(diddoc.TypeHTTP)
		fmt.Println(service.Endpoint)
	}
	// Output: https://agent.example.com
}
