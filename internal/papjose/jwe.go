// Package papjose implements the JWE and JWS JSON serializations that DIDComm
// Messaging v2 uses, over X25519. go-jose supplies the key derivation, key
// wrap and CBC-HMAC, but has no X25519 JWE, ECDH-1PU or XC20P of its own.
package papjose

import (
	"crypto/ecdh"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
)

// Every error of this package for bad input matches one of these.
var (
	ErrMalformed   = jose.ErrMalformed
	ErrUnsupported = errors.New("unsupported algorithm")
	ErrDecrypt     = errors.New("message cannot be decrypted")
)

// Key agreement algorithms.
const (
	Direct    = "ECDH-ES"         // draft-baur-pap-00 §14.11.4
	Anoncrypt = "ECDH-ES+A256KW"  // DIDComm v2
	Authcrypt = "ECDH-1PU+A256KW" // DIDComm v2, draft-madden-jose-ecdh-1pu-04
)

// Media types.
const (
	TypeSigned    = "application/didcomm-signed+json"
	TypeEncrypted = "application/didcomm-encrypted+json"
)

// MaxRecipients bounds the recipients of a parsed message.
const MaxRecipients = 32

// b64 is a byte string that JSON spells in strict, unpadded base64url.
type b64 []byte

func (b b64) MarshalText() ([]byte, error) { return []byte(jose.Encode(b)), nil }

func (b *b64) UnmarshalText(text []byte) (err error) {
	*b, err = jose.Decode(string(text))
	return err
}

type keyHeader struct {
	Kid string `json:"kid"`
}

type recipient struct {
	Header       keyHeader `json:"header"`
	EncryptedKey b64       `json:"encrypted_key"`
}

type jweJSON struct {
	Protected  string         `json:"protected"`
	Recipients []recipient    `json:"recipients"`
	IV         b64            `json:"iv"`
	Ciphertext b64            `json:"ciphertext"`
	Tag        b64            `json:"tag"`
	AAD        jsontext.Value `json:"aad,omitzero"`
}

type ephemeralKey struct {
	Kty string `json:"kty"`
	Crv string `json:"crv"`
	X   b64    `json:"x"`
}

type jweHeader struct {
	Typ  string         `json:"typ"`
	Alg  string         `json:"alg"`
	Enc  string         `json:"enc"`
	EPK  ephemeralKey   `json:"epk"`
	SKID string         `json:"skid,omitempty"`
	APU  b64            `json:"apu,omitempty"`
	APV  b64            `json:"apv"`
	Crit jsontext.Value `json:"crit,omitzero"`
	Zip  jsontext.Value `json:"zip,omitzero"`
}

// A JWE is a parsed encrypted message. Nothing in it is authentic until
// Decrypt succeeds.
type JWE struct {
	// Recipients lists the IDs of the keys that can decrypt it.
	Recipients []string
	// Sender is the ID of the sender's key under Authcrypt, and otherwise empty.
	Sender string

	wire      jweJSON
	header    jweHeader
	content   contentCipher
	ephemeral *ecdh.PublicKey
}

// ParseJWE decodes a message and checks its header. The caller bounds its size.
func ParseJWE(data []byte) (*JWE, error) {
	j := &JWE{}
	if err := strictjson.Unmarshal(data, &j.wire); err != nil {
		return nil, fmt.Errorf("%w JWE: %w", ErrMalformed, err)
	}
	if n := len(j.wire.Recipients); n == 0 || n > MaxRecipients {
		return nil, fmt.Errorf("%w JWE: %d recipients, want 1 to %d", ErrMalformed, n, MaxRecipients)
	}
	for _, r := range j.wire.Recipients {
		j.Recipients = append(j.Recipients, r.Header.Kid)
	}
	header, err := jose.Decode(j.wire.Protected)
	if err == nil {
		err = strictjson.Unmarshal(header, &j.header)
	}
	if err != nil {
		return nil, fmt.Errorf("%w JWE header: %w", ErrMalformed, err)
	}
	if err := j.checkAlgorithms(); err != nil {
		return nil, err
	}
	if err := j.checkParties(); err != nil {
		return nil, err
	}
	return j, nil
}

func (j *JWE) checkAlgorithms() (err error) {
	h := &j.header
	if h.Crit != nil || h.Zip != nil || j.wire.AAD != nil {
		return fmt.Errorf("%w: crit, zip or aad in a JWE", ErrUnsupported)
	}
	if h.Typ != "" && !isType(h.Typ, TypeEncrypted) {
		return fmt.Errorf("%w JWE: typ %.64q", ErrMalformed, h.Typ)
	}
	if j.content, err = contentCipherFor(h.Alg, h.Enc); err != nil {
		return err
	}
	if h.EPK.Kty != "OKP" || h.EPK.Crv != "X25519" {
		return fmt.Errorf("%w: key agreement on %.32q", ErrUnsupported, h.EPK.Crv)
	}
	if j.ephemeral, err = ecdh.X25519().NewPublicKey(h.EPK.X); err != nil {
		return fmt.Errorf("%w JWE: epk: %w", ErrMalformed, err)
	}
	if len(j.wire.IV) != j.content.ivSize || len(j.wire.Tag) != j.content.tagSize {
		return fmt.Errorf("%w JWE: wrong size of iv or tag", ErrMalformed)
	}
	return nil
}

// checkParties ties the unprotected recipient list and the sender to the key derivation.
func (j *JWE) checkParties() error {
	h := &j.header
	if !slices.Equal(h.APV, partyV(j.Recipients)) {
		return fmt.Errorf("%w JWE: apv is not the hash of the recipients", ErrMalformed)
	}
	if h.Alg == Direct && (len(j.Recipients) != 1 || len(j.wire.Recipients[0].EncryptedKey) != 0) {
		return fmt.Errorf("%w JWE: direct key agreement has one recipient and no encrypted key", ErrMalformed)
	}
	if h.Alg == Authcrypt {
		if j.Sender = string(h.APU); j.Sender == "" || h.SKID != "" && h.SKID != j.Sender {
			return fmt.Errorf("%w JWE: apu is not the sender's key ID", ErrMalformed)
		}
	}
	return nil
}

func partyV(kids []string) []byte {
	sum := sha256.Sum256([]byte(strings.Join(slices.Sorted(slices.Values(kids)), ".")))
	return sum[:]
}

// isType compares media types, of which "application/" may be left off (RFC 7515 §4.1.9).
func isType(got, want string) bool { return got == want || "application/"+got == want }
