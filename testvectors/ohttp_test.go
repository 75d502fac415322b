package testvectors_test

import (
	"bytes"
	"crypto/ecdh"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/papbhttp"
	"github.com/agentproto/agentproto/internal/papoblivious"
)

type bhttpFields [][2]string

func (pairs bhttpFields) fields() (fields []papbhttp.Field) {
	for _, p := range pairs {
		fields = append(fields, papbhttp.Field{Name: p[0], Value: p[1]})
	}
	return fields
}

// TestBinaryHTTP runs the examples of RFC 9292 §5.
func TestBinaryHTTP(t *testing.T) {
	var file struct {
		Examples []struct {
			Name    string
			Hex     hexBytes
			Decoded struct {
				Framing                                  int `json:"framing_indicator"`
				Method, Scheme, Authority, Path, Content string
				Status                                   int
				Headers, Trailers                        bhttpFields
				Informational                            []struct {
					Status  int
					Headers bhttpFields
				}
			}
		}
	}
	loadVector(t, "ohttp/rfc9292.json", &file)
	require.Len(t, file.Examples, 4)
	for _, v := range file.Examples {
		t.Run(v.Name, func(t *testing.T) {
			want := v.Decoded
			var sections papbhttp.Sections
			var encoded []byte
			if want.Framing%2 == 0 {
				r, err := papbhttp.ParseRequest(v.Hex)
				require.NoError(t, err)
				require.Equal(t, []string{want.Method, want.Scheme, want.Authority, want.Path}, []string{r.Method, r.Scheme, r.Authority, r.Path})
				sections = r.Sections
				encoded, err = r.MarshalBinary()
				require.NoError(t, err)
			} else {
				r, err := papbhttp.ParseResponse(v.Hex)
				require.NoError(t, err)
				require.Equal(t, want.Status, r.Status)
				require.Len(t, r.Informational, len(want.Informational))
				for i, info := range want.Informational {
					require.Equal(t, papbhttp.Informational{Status: info.Status, Header: info.Headers.fields()}, r.Informational[i])
				}
				sections = r.Sections
				encoded, err = r.MarshalBinary()
				require.NoError(t, err)
			}
			require.Equal(t, want.Headers.fields(), sections.Header)
			require.Equal(t, want.Content, string(sections.Content))
			require.Equal(t, want.Trailers.fields(), sections.Trailer)
			if knownLength := want.Framing < 2; knownLength {
				require.Equal(t, []byte(v.Hex), encoded)
			}
		})
	}
}

type ohttpVector struct {
	KeyID                uint8    `json:"key_id"`
	GatewaySecretKey     hexBytes `json:"gateway_secret_key"`
	KeyConfig            hexBytes `json:"key_config"`
	Request, Response    hexBytes
	EncapsulatedRequest  hexBytes `json:"encapsulated_request"`
	EncapsulatedResponse hexBytes `json:"encapsulated_response"`
}

// TestObliviousHTTP runs RFC 9458 appendix A.
func TestObliviousHTTP(t *testing.T) {
	var v ohttpVector
	loadVector(t, "ohttp/rfc9458.json", &v)
	config, err := papoblivious.ParseKeyConfig(v.KeyConfig)
	require.NoError(t, err)
	private, err := ecdh.X25519().NewPrivateKey(v.GatewaySecretKey)
	require.NoError(t, err)
	key, err := papoblivious.NewGatewayKey(v.KeyID, private, config.Suites...)
	require.NoError(t, err)
	require.Equal(t, []byte(v.KeyConfig), key.Bytes())
	keys := []papoblivious.GatewayKey{key}

	request, exchange, err := papoblivious.OpenRequest(keys, v.EncapsulatedRequest)
	require.NoError(t, err)
	require.Equal(t, []byte(v.Request), request)
	// The response begins with its nonce, which is all the randomness it takes.
	response, err := exchange.SealResponse(bytes.NewReader(v.EncapsulatedResponse), v.Response)
	require.NoError(t, err)
	require.Equal(t, []byte(v.EncapsulatedResponse), response)
	response, err = exchange.OpenResponse(v.EncapsulatedResponse)
	require.NoError(t, err)
	require.Equal(t, []byte(v.Response), response)

	// crypto/hpke takes no fixed ephemeral key, so our own request is checked
	// by its header and by the gateway that opened the published one.
	ours, _, err := papoblivious.SealRequest(config, v.Request)
	require.NoError(t, err)
	require.Equal(t, []byte(v.EncapsulatedRequest[:7]), ours[:7])
	request, _, err = papoblivious.OpenRequest(keys, ours)
	require.NoError(t, err)
	require.Equal(t, []byte(v.Request), request)
}
