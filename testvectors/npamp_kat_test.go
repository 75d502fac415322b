package testvectors_test

import (
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/hkdf"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	shake "github.com/agentproto/agentproto/internal/npampshake"
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// hexFields is an object whose text fields are decoded as they are asked for.
type hexFields map[string]numberOrText

func (f hexFields) get(t *testing.T, name string) hexBytes {
	t.Helper()
	require.Contains(t, f, name)
	b, err := hex.DecodeString(string(f[name]))
	require.NoError(t, err, name)
	return b
}

var npampRoles = map[string]crypt.Direction{"client": crypt.FromClient, "server": crypt.FromServer}

func npampPolicy(t *testing.T, signer crypto.Signer, rev *wire.Revision, profile uint8, seeds crypt.Seeds) shake.Config {
	public, err := crypt.PublicKeyOf(signer.Public())
	require.NoError(t, err)
	suites := []uint16{crypt.AES256GCM, crypt.ChaCha20Poly1305}
	return shake.Config{
		Revisions: []*wire.Revision{rev}, Profiles: []uint8{profile}, Suites: suites[:min(2, profile)], Seeds: seeds,
		Keys:  []shake.Key{{Signer: signer, Public: public}},
		Trust: func(crypt.PublicKey, uint8) error { return nil },
	}
}

// npampHandshake returns the four frames in order, and the client's result.
func npampHandshake(t *testing.T, clientPolicy, serverPolicy shake.Config) ([4]hexBytes, *shake.Result) {
	handle := func(m *shake.Machine, frame []byte) []byte {
		reply, err := m.Handle(slices.Clone(frame))
		require.NoError(t, err)
		return reply
	}
	client, hello, err := shake.NewClient(clientPolicy)
	require.NoError(t, err)
	server := shake.NewServer(serverPolicy)
	flight := handle(server, hello)
	h, err := wire.ParseHeader(flight)
	require.NoError(t, err)
	cut := wire.HeaderSize + h.Length
	handle(client, flight[:cut])
	auth := handle(client, flight[cut:])
	handle(server, auth)
	require.Equal(t, client.Result().Send.Secret, server.Result().Recv.Secret)
	return [4]hexBytes{hello, flight[:cut], flight[cut:], auth}, client.Result()
}

func TestNPAMPHandshakeFlow(t *testing.T) {
	var v struct {
		Inputs   hexFields
		Expected struct{ Frames, Secrets, Transcript hexFields }
	}
	loadVector(t, "npamp/handshake-flow-kat.json", &v)
	in := func(name string) []byte { return v.Inputs.get(t, name) }
	frames, result := npampHandshake(t,
		npampPolicy(t, ed25519.NewKeyFromSeed(in("client_identity_ed25519_seed")), &wire.Draft01, wire.Standard,
			crypt.Seeds{Curve: in("client_x25519_private"), Lattice: in("mlkem768_seed_dz")}),
		npampPolicy(t, ed25519.NewKeyFromSeed(in("server_identity_ed25519_seed")), &wire.Draft01, wire.Standard,
			crypt.Seeds{Curve: in("server_x25519_private"), Ciphertext: in("mlkem_ciphertext"), Secret: in("mlkem_shared_secret")}))
	for i, name := range []string{"client_hello", "server_hello", "server_auth", "client_auth"} {
		sameBytes(t, v.Expected.Frames.get(t, name), frames[i])
	}
	sameBytes(t, v.Expected.Transcript.get(t, "th_ccv"), result.ID[:])
	sameBytes(t, v.Expected.Secrets.get(t, "master_secret"), result.Send.Secret)
	for name, root := range map[string]crypt.Root{"app_c2s": result.Send, "app_s2c": result.Recv} {
		key, iv := root.KDF.Traffic(root.Secret, root.Dir, 0, root.Suites[0], wire.ChannelControl)
		sameBytes(t, v.Expected.Secrets.get(t, name+"_key"), key)
		sameBytes(t, v.Expected.Secrets.get(t, name+"_iv"), iv)
	}
}

func TestNPAMPCertVerify(t *testing.T) {
	var v struct {
		Inputs   hexFields `json:"npamp_inputs"`
		Expected hexFields
	}
	loadVector(t, "npamp/certverify-kat.json", &v)
	for role, dir := range npampRoles {
		transcript := v.Inputs.get(t, "th_"+role[:1]+"id")
		sameBytes(t, v.Expected.get(t, "signing_input_"+role), crypt.SigningInput(&wire.Draft01, dir, transcript))
		value, err := crypt.Ed25519.Sign(ed25519.NewKeyFromSeed(v.Inputs.get(t, role+"_seed")), &wire.Draft01, dir, transcript)
		require.NoError(t, err)
		sameBytes(t, v.Expected.get(t, "certverify_value_"+role), value)
		key := crypt.PublicKey{Scheme: crypt.Ed25519, Bytes: v.Inputs.get(t, role+"_pub")}
		require.True(t, key.Verify(value, &wire.Draft01, dir, transcript))
		require.False(t, key.Verify(value, &wire.Draft01, dir.Reverse(), transcript))
		require.False(t, key.Verify(value, &wire.Draft02, dir, transcript))
	}
}

func TestNPAMPFinished(t *testing.T) {
	var v struct {
		Inputs   hexFields `json:"npamp_inputs"`
		Expected hexFields
	}
	loadVector(t, "npamp/finished-kat.json", &v)
	for role := range npampRoles {
		mac := crypt.KDFOf(wire.Standard).MAC(v.Inputs.get(t, "finished_key_"+role), v.Inputs.get(t, "th_"+role[:1]+"cv"))
		sameBytes(t, v.Expected.get(t, "verify_data_"+role), mac)
	}
}

func TestNPAMPTranscript(t *testing.T) {
	var v struct {
		Points hexFields `json:"expected_transcript_points"`
		Frames []struct {
			Type string `json:"frame_type"`
			TLVs []struct {
				Name, Type string
				Value      hexBytes
			}
		}
	}
	loadVector(t, "npamp/transcript-kat.json", &v)
	code := func(s string) uint16 {
		n, err := strconv.ParseUint(s, 0, 16)
		require.NoError(t, err)
		return uint16(n)
	}
	transcript, after := crypt.KDFOf(wire.Standard).NewTranscript(), make(map[string][]byte)
	for _, frame := range v.Frames {
		transcript.AddFrame(code(frame.Type))
		for _, tlv := range frame.TLVs {
			transcript.Add(wire.TLV{Type: code(tlv.Type), Value: tlv.Value})
			after[tlv.Name] = transcript.Sum()
		}
	}
	for point, tlv := range map[string]string{
		"th_kem": "KEMCiphertext", "th_sid": "ServerIdentityKey", "th_scv": "ServerCertVerify", "th_cid": "ClientIdentityKey", "th_ccv": "ClientCertVerify",
	} {
		sameBytes(t, v.Points.get(t, point), after[tlv])
	}
}

func TestNPAMPKEMWire(t *testing.T) {
	var v struct {
		Lattice hexFields `json:"mlkem768_keygen"`
		Curve   hexFields `json:"x25519_rfc7748_6_1"`
		Decaps  hexFields `json:"mlkem768_decaps_reference"`
	}
	loadVector(t, "npamp/kem-wire-kat.json", &v)
	ct, latticeSecret, curveSecret := v.Decaps.get(t, "ciphertext_c"), v.Decaps.get(t, "shared_secret_K"), v.Curve.get(t, "shared_secret")
	for rev, want := range map[*wire.Revision][]byte{&wire.Draft01: slices.Concat(latticeSecret, curveSecret), &wire.Draft00: slices.Concat(curveSecret, latticeSecret)} {
		kem := crypt.KEMOf(crypt.Hybrid768, rev)
		share, err := kem.NewShare(crypt.Seeds{Curve: v.Curve.get(t, "alice_private"), Lattice: slices.Concat(v.Lattice.get(t, "d"), v.Lattice.get(t, "z"))})
		require.NoError(t, err)
		sameBytes(t, slices.Concat(v.Lattice.get(t, "ek"), v.Curve.get(t, "alice_public")), share.Public)
		// NIST's ciphertext is for another key, so only its place can be checked.
		ciphertext, shared, err := kem.Encapsulate(share.Public, crypt.Seeds{Curve: v.Curve.get(t, "bob_private"), Ciphertext: ct, Secret: latticeSecret})
		require.NoError(t, err)
		sameBytes(t, slices.Concat(ct, v.Curve.get(t, "bob_public")), ciphertext)
		sameBytes(t, want, shared)
	}
}

// The file has no N-PAMP outputs. It anchors an oracle, which gives them.
func TestNPAMPKeySchedule(t *testing.T) {
	var v struct {
		TLS    hexFields `json:"rfc8448_expand_label"`
		HKDF   hexFields `json:"rfc5869_tc1"`
		Inputs hexFields `json:"npamp_inputs"`
	}
	loadVector(t, "npamp/key-schedule-kat.json", &v)
	oracle := func(secret []byte, label string, context []byte, n byte) hexBytes {
		out := make([]byte, n)
		info := slices.Concat([]byte{0, n, byte(len(label))}, []byte(label), []byte{byte(len(context))}, context)
		_, err := io.ReadFull(hkdf.Expand(sha256.New, secret, info), out)
		require.NoError(t, err)
		return out
	}
	anchor := v.TLS.get(t, "client_handshake_traffic_secret")
	sameBytes(t, v.TLS.get(t, "write_key"), oracle(anchor, "tls13 key", nil, 16))
	sameBytes(t, v.TLS.get(t, "finished_key"), oracle(anchor, "tls13 finished", nil, 32))
	kdf := crypt.KDFOf(wire.Standard)
	sameBytes(t, v.HKDF.get(t, "prk"), kdf.MAC(v.HKDF.get(t, "salt"), v.HKDF.get(t, "ikm")))

	ikm := slices.Concat(v.Inputs.get(t, "ikm_mlkem_ss"), v.Inputs.get(t, "ikm_x25519_ss"))
	root, hellos, whole := kdf.HandshakeSecret(ikm), v.Inputs.get(t, "th_kem"), v.Inputs.get(t, "th_ccv")
	sameBytes(t, hkdf.Extract(sha256.New, ikm, nil), root)
	sameBytes(t, oracle(root, "n-pamp master", whole, 32), kdf.Master(root, whole))
	for role, dir := range npampRoles {
		secret := kdf.AuthSecret(root, dir, hellos)
		sameBytes(t, oracle(root, "n-pamp "+role[:1]+" hs", hellos, 32), secret)
		sameBytes(t, oracle(secret, "n-pamp finished", nil, 32), kdf.FinishedKey(secret))
		traffic := oracle(secret, "n-pamp traffic", []byte{byte(dir), 10: crypt.AES256GCM, 12: 0}, 32)
		key, iv := kdf.Traffic(secret, dir, 0, crypt.AES256GCM, wire.ChannelControl)
		sameBytes(t, oracle(traffic, "n-pamp key", nil, 32), key)
		sameBytes(t, oracle(traffic, "n-pamp iv", nil, 12), iv)
	}
	sameBytes(t, oracle(root, "n-pamp master ratchet", []byte{7: 5}, 32), kdf.Ratchet(root, 5))
}
