package testvectors_test

import (
	"bytes"
	"crypto"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/mlkem"
	"encoding/hex"
	"slices"
	"testing"

	"github.com/cloudflare/circl/sign/mldsa/mldsa87"
	"github.com/stretchr/testify/require"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp"
)

var npampRevisions = map[npamp.Revision]*wire.Revision{npamp.Draft00: &wire.Draft00, npamp.Draft01: &wire.Draft01, npamp.Draft02: &wire.Draft02}

type npampSession struct {
	Revision  npamp.Revision    `json:"revision"`
	Profile   npamp.Profile     `json:"profile"`
	Signature string            `json:"signature"`
	Inputs    map[string]string `json:"inputs"`
	Handshake []string          `json:"handshake_frames"`
	Master    string            `json:"master_secret"`
	Messages  []string          `json:"message_frames"`
	Ratcheted string            `json:"master_secret_generation_1"`
}

func playNPAMP(t *testing.T, revision npamp.Revision, profile npamp.Profile, signature string) npampSession {
	s := npampSession{Revision: revision, Profile: profile, Signature: signature, Inputs: make(map[string]string)}
	input := func(name string, n int) []byte {
		b := bytes.Repeat([]byte{byte(0x11 * (1 + len(s.Inputs)))}, n)
		s.Inputs[name] = hex.EncodeToString(b)
		return b
	}
	signer := func(seed []byte) crypto.Signer {
		if signature == "Ed25519" {
			return ed25519.NewKeyFromSeed(seed)
		}
		_, key := mldsa87.NewKeyFromSeed((*[32]byte)(seed))
		return key
	}
	rev, scalar := npampRevisions[revision], 32
	if rev.P384 {
		scalar = 48
	}
	frames, result := npampHandshake(t,
		npampPolicy(t, signer(input("client_identity_seed", 32)), rev, uint8(profile), crypt.Seeds{Curve: input("client_curve_private", scalar), Lattice: input("mlkem_seed_dz", 64)}),
		npampPolicy(t, signer(input("server_identity_seed", 32)), rev, uint8(profile), crypt.Seeds{Curve: input("server_curve_private", scalar), Lattice: input("mlkem_message_m", 32)}))
	for _, frame := range frames {
		s.Handshake = append(s.Handshake, hex.EncodeToString(frame))
	}
	root, payload := &result.Send, input("payload", 5)
	var epoch crypt.Epoch
	require.NoError(t, epoch.Derive(root, 1))
	for seq := range uint64(2) {
		s.Messages = append(s.Messages, hex.EncodeToString(epoch.Key(seq).Seal(nil, wire.Header{Channel: 1, Type: 0x0100, Seq: seq}, nil, payload)))
	}
	s.Master, s.Ratcheted = hex.EncodeToString(root.Secret), hex.EncodeToString(root.KDF.Ratchet(root.Secret, 1))
	return s
}

func TestNPAMPGenerated(t *testing.T) {
	build := func() (all []npampSession) {
		for _, revision := range []npamp.Revision{npamp.Draft00, npamp.Draft01, npamp.Draft02} {
			all = append(all, playNPAMP(t, revision, npamp.High, "Ed25519"), playNPAMP(t, revision, npamp.Sovereign, "ML-DSA-87"))
		}
		return all
	}
	about := "N-PAMP High and Sovereign: the four handshake frames with no extension, then the client's first two messages on Memory " +
		"(AES-256-GCM, ChaCha20-Poly1305), and one tier 1 ratchet step. ML-DSA signs deterministically, with an empty context."
	require.Equal(t, build(), checkGenerated(t, "npamp.json", about, build))
}

// No published vector has ML-KEM-1024, so the standard library plays the server.
func TestNPAMPHybrid1024AgainstTheStandardLibrary(t *testing.T) {
	for revision, rev := range npampRevisions {
		share, err := crypt.KEMOf(crypt.Hybrid1024, rev).NewShare(crypt.Seeds{})
		require.NoError(t, err)
		curve, encoded, point := ecdh.X25519(), share.Public[:1568], share.Public[1568:]
		if revision == npamp.Draft02 {
			curve, point, encoded = ecdh.P384(), share.Public[:97], share.Public[97:]
		}
		lattice, err := mlkem.NewEncapsulationKey1024(encoded)
		require.NoError(t, err)
		latticeSecret, ct := lattice.Encapsulate()
		private, err := curve.GenerateKey(nil)
		require.NoError(t, err)
		public, err := curve.NewPublicKey(point)
		require.NoError(t, err)
		curveSecret, err := private.ECDH(public)
		require.NoError(t, err)

		answer, want := slices.Concat(ct, private.PublicKey().Bytes()), slices.Concat(curveSecret, latticeSecret)
		switch revision {
		case npamp.Draft01:
			want = slices.Concat(latticeSecret, curveSecret)
		case npamp.Draft02:
			answer = slices.Concat(private.PublicKey().Bytes(), ct)
		}
		shared, err := share.Decapsulate(answer)
		require.NoError(t, err)
		sameBytes(t, want, shared)
	}
}
