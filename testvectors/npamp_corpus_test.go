package testvectors_test

import (
	"crypto/cipher"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp"
)

// npampFields has every field of the corpus's inputs and results.
type npampFields struct {
	Frame, Octets, TLV, Value, Body, Key, IV, PT, Sealed hexBytes
	Secret, Context, Master, Out, Nonce, CRC32C          hexBytes
	AAD, PRK, Info, OKM                                  hexBytes

	Flags                    uint8
	FrameType, Channel, Type uint16
	PayloadLength            uint32
	Length                   int
	Dir                      crypt.Direction
	Epoch                    uint64
	Seq, Suite               numberOrText
	Profile                  npamp.Profile
	KEM, Hash, Label         string
	FrameKind                uint16 `json:"frame_kind"`
	StreamID                 uint64 `json:"sub_stream_id"`
}

type numberOrText string

func (s *numberOrText) UnmarshalJSON(b []byte) error {
	if text, err := strconv.Unquote(string(b)); err == nil {
		b = []byte(text)
	}
	*s = numberOrText(b)
	return nil
}

func (s numberOrText) number(t *testing.T) uint64 {
	if id, ok := map[numberOrText]uint64{"AES-256-GCM": crypt.AES256GCM, "ChaCha20-Poly1305": crypt.ChaCha20Poly1305}[s]; ok {
		return id
	}
	n, err := strconv.ParseUint(string(s), 10, 64)
	require.NoError(t, err)
	return n
}

func (f *npampFields) header(t *testing.T) wire.Header {
	return wire.Header{Flags: f.Flags, Type: f.FrameType, Channel: f.Channel, Seq: f.Seq.number(t), Length: f.PayloadLength}
}

func (f *npampFields) key(t *testing.T) *crypt.Key {
	k, err := crypt.NewKey(uint16(f.Suite.number(t)), f.Key, f.IV)
	require.NoError(t, err)
	return k
}

func (f *npampFields) aead(t *testing.T) cipher.AEAD {
	aead, err := crypt.NewAEAD(uint16(f.Suite.number(t)), f.Key)
	require.NoError(t, err)
	return aead
}

func (f *npampFields) kdf() crypt.KDF {
	return crypt.KDFOf(map[string]uint8{"sha256": wire.Standard, "sha384": wire.High}[f.Hash])
}

func sameBytes(t *testing.T, want hexBytes, got []byte) {
	t.Helper()
	require.Equal(t, hex.EncodeToString(want), hex.EncodeToString(got))
}

// An npampOp returns why it refuses an input, or else checks the result.
type npampOp func(t *testing.T, in, want *npampFields) error

var npampOps = map[string]npampOp{
	"header.decode": func(t *testing.T, in, want *npampFields) error {
		h, _, err := wire.ParseFrame(in.Frame)
		if err == nil {
			require.Equal(t, want.header(t), h)
		}
		return err
	},
	"header.encode": func(t *testing.T, in, want *npampFields) error {
		sameBytes(t, want.Frame, in.header(t).Append(nil))
		return nil
	},
	"crc32c": func(t *testing.T, in, want *npampFields) error {
		require.Equal(t, hex.EncodeToString(want.CRC32C), fmt.Sprintf("%08x", wire.Checksum(in.Octets)))
		return nil
	},
	"tlv.decode": func(t *testing.T, in, want *npampFields) error {
		list, err := npamp.ParseTLVs(in.TLV, npamp.Draft01)
		if err == nil {
			require.Equal(t, []npamp.TLV{{Type: want.Type, Value: want.Value}}, list)
		}
		return err
	},
	"tlv.encode": func(t *testing.T, in, want *npampFields) error {
		sameBytes(t, want.TLV, wire.AppendTLVs(nil, wire.TLV{Type: in.Type, Value: in.Value}))
		return nil
	},
	"profile.check": func(_ *testing.T, in, _ *npampFields) error {
		for _, id := range []uint16{crypt.Hybrid768, crypt.Hybrid1024} {
			if crypt.KEMOf(id, &wire.Draft01).Name() == in.KEM && crypt.KEMAllowed(uint8(in.Profile), id) {
				return nil
			}
		}
		return npamp.ErrNegotiation
	},
	"stream.body.decode": func(t *testing.T, in, want *npampFields) error {
		f, err := wire.ParseStreamFrame(in.FrameType, in.Body)
		if err == nil {
			require.Equal(t, want.FrameKind, f.Type)
			require.Equal(t, want.StreamID, f.ID)
		}
		return err
	},
	// These two groups leave the tag out of Payload Length. The handshake vector,
	// the reference SDK and draft -02 count it, and so does Key.Seal.
	"frame.seal": func(t *testing.T, in, want *npampFields) error {
		h := in.header(t)
		h.Length = uint32(len(in.PT))
		sameBytes(t, want.Sealed, in.key(t).SealBody(h.Append(nil), h.Seq, in.PT)[wire.HeaderSize:])
		return nil
	},
	"frame.open": func(t *testing.T, in, want *npampFields) error {
		h := in.header(t)
		h.Length = uint32(len(in.Sealed) - wire.TagSize)
		body, ok := in.key(t).Open(append(h.Append(nil), in.Sealed...), h.Seq)
		if !ok {
			return npamp.ErrDecryptFailed
		}
		sameBytes(t, want.PT, body)
		return nil
	},
	"hkdf.expand_label": func(t *testing.T, in, want *npampFields) error {
		out, err := in.kdf().ExpandLabel(in.Secret, in.Label, in.Context, in.Length)
		sameBytes(t, want.Out, out)
		return err
	},
	"keys.derive_traffic": func(t *testing.T, in, want *npampFields) error {
		key, iv := crypt.KDFOf(uint8(in.Profile)).Traffic(in.Master, in.Dir, in.Epoch, uint16(in.Suite.number(t)), in.Channel)
		sameBytes(t, want.Key, key)
		sameBytes(t, want.IV, iv)
		return nil
	},
	"nonce.derive": func(t *testing.T, in, want *npampFields) error {
		key, err := crypt.NewKey(crypt.AES256GCM, make([]byte, 32), in.IV)
		if err == nil {
			sameBytes(t, want.Nonce, key.Nonce(in.Seq.number(t)))
		}
		return err
	},
}

// npampPrimitiveOps grade the ciphers and HKDF alone. A corpus may leave them out.
var npampPrimitiveOps = map[string]npampOp{
	"aead.seal": func(t *testing.T, in, want *npampFields) error {
		sameBytes(t, want.Sealed, in.aead(t).Seal(nil, in.Nonce, in.PT, in.AAD))
		return nil
	},
	"aead.open": func(t *testing.T, in, want *npampFields) error {
		body, err := in.aead(t).Open(nil, in.Nonce, in.Sealed, in.AAD)
		if err != nil {
			return npamp.ErrDecryptFailed
		}
		sameBytes(t, want.PT, body)
		return nil
	},
	"hkdf.expand": func(t *testing.T, in, want *npampFields) error {
		out, err := in.kdf().Expand(in.PRK, in.Info, in.Length)
		sameBytes(t, want.OKM, out)
		return err
	},
}

// npampRefusals maps the last flag of a case to what our error must say.
var npampRefusals = map[string]string{
	"ReservedNonZero": "reserved", "BadCRC": "checksum", "BadMagic": "magic", "BadVersion": "version",
	"UnknownCriticalTLV": "unknown_critical_tlv", "MustReject": "negotiation_failed",
	"NonDeterministicCBOR": "not deterministic", "UnknownNegativeKey": "must be understood", "NotAMap": "not a CBOR map",
	"MissingRequiredKey": "missing", "WrongMajorType": "wrong type", "FrameKindMismatch": "frame_kind", "EnvelopeWrongType": "sub_stream_id",
	"AeadAadMismatch": "decrypt_failed", "AeadNonceMismatch": "decrypt_failed", "AeadTagMismatch": "decrypt_failed", "AeadCiphertextTamper": "decrypt_failed",
	"HkdfLengthExceeded": "too large", "IvWrongLength": "wrong length",
}

func TestNPAMPCorpus(t *testing.T) {
	var corpus struct {
		TestGroups []struct {
			Op    string
			Tests json.RawMessage
		}
	}
	loadVector(t, "npamp/conformance-corpus.json", &corpus)
	ran := make(map[string]bool)
	for _, group := range corpus.TestGroups {
		op, ok := npampOps[group.Op]
		if !ok {
			op, ok = npampPrimitiveOps[group.Op]
		}
		if !ok {
			require.True(t, strings.HasSuffix(group.Op, ".body.decode") || strings.HasPrefix(group.Op, "bridge."), "no test for %s", group.Op)
			t.Logf("%s grades a channel's payloads, which are the application's", group.Op)
			continue
		}
		var cases []struct {
			In, Expected npampFields
			Result       string
			Flags        []string
		}
		require.NoError(t, json.Unmarshal(group.Tests, &cases), group.Op)
		for _, c := range cases {
			ran[group.Op] = true
			t.Run(group.Op, func(t *testing.T) {
				err := op(t, &c.In, &c.Expected)
				if c.Result != "invalid" {
					require.NoError(t, err)
					return
				}
				flag := c.Flags[len(c.Flags)-1]
				require.Contains(t, npampRefusals, flag)
				require.ErrorContains(t, err, npampRefusals[flag])
			})
		}
	}
	for name := range npampOps {
		require.True(t, ran[name], "the corpus lacks %s", name)
	}
}
