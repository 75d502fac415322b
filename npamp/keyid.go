package npamp

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	"github.com/agentproto/agentproto/internal/textfile"
)

// maxKeyFile bounds a file of pins or private keys: over 100,000 pins.
const maxKeyFile = 16 << 20

// A KeyID names a public key, and is what one pins. It is comparable. Its text
// is "ed25519:" and the key in hex, or "mldsa87:" and the key's SHA-256 in hex.
type KeyID struct {
	scheme crypt.Scheme
	value  [32]byte
}

var schemeNames = []string{"ed25519", "mldsa87"}

// KeyIDOf returns the KeyID of an ed25519.PublicKey, or of a *mldsa87.PublicKey
// of github.com/cloudflare/circl.
func KeyIDOf(key crypto.PublicKey) (KeyID, error) {
	public, err := crypt.PublicKeyOf(key)
	if err != nil {
		return KeyID{}, &Error{Code: ErrConfig, Err: err}
	}
	return keyID(public), nil
}

func keyID(key crypt.PublicKey) KeyID {
	if key.Scheme == crypt.Ed25519 {
		return KeyID{key.Scheme, [32]byte(key.Bytes)}
	}
	return KeyID{key.Scheme, sha256.Sum256(key.Bytes)}
}

// ParseKeyID reads the text of a KeyID, in any case.
func ParseKeyID(s string) (KeyID, error) {
	var id KeyID
	name, digits, _ := strings.Cut(strings.TrimSpace(s), ":")
	value, err := hex.DecodeString(digits)
	if err != nil || len(value) != len(id.value) || parseName(&id.scheme, schemeNames, []byte(name)) != nil {
		// The text is not quoted: it may be a private key given by mistake.
		return KeyID{}, errorf(ErrMalformed, `a key is "ed25519:" or "mldsa87:" and 64 hex digits`)
	}
	id.value = [32]byte(value)
	return id, nil
}

// ParseKeyIDs reads a file of pins, one on a line. Blank lines, and all that
// follows a "#", are skipped. A file without a key is an error, since no pins
// would leave Config.VerifyPeer as the only check.
func ParseKeyIDs(file []byte) ([]KeyID, error) {
	text, err := decodeFile(file)
	if err != nil {
		return nil, err
	}
	var ids []KeyID
	number := 0
	for line := range bytes.Lines(text) {
		number++
		line, _, _ = bytes.Cut(line, []byte("#"))
		if len(bytes.TrimSpace(line)) == 0 {
			continue
		}
		id, err := ParseKeyID(string(line))
		if err != nil {
			return nil, errorf(ErrMalformed, "line %d: %s", number, typed(err).Detail)
		}
		ids = append(ids, id)
	}
	if len(ids) == 0 {
		return nil, errorf(ErrMalformed, "the file of pins holds no key")
	}
	return ids, nil
}

func decodeFile(file []byte) ([]byte, error) {
	if len(file) > maxKeyFile {
		return nil, errorf(ErrTooLarge, "key file is larger than %d bytes", maxKeyFile)
	}
	text, err := textfile.Decode(file)
	if err != nil {
		return nil, &Error{Code: ErrMalformed, Err: err}
	}
	return text, nil
}

// String returns the text of id, which is empty for the zero KeyID.
func (id KeyID) String() string {
	if id.scheme == 0 {
		return ""
	}
	return fmt.Sprintf("%s:%x", schemeNames[id.scheme-1], id.value)
}

// MarshalText returns id.String().
func (id KeyID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText is [ParseKeyID], but also reads the zero KeyID.
func (id *KeyID) UnmarshalText(text []byte) (err error) {
	if *id = (KeyID{}); len(text) > 0 {
		*id, err = ParseKeyID(string(text))
	}
	return err
}
