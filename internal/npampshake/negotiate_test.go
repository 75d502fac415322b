package npampshake

import (
	"slices"
	"testing"

	"github.com/cloudflare/circl/sign/mldsa/mldsa87"
	"github.com/stretchr/testify/require"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// A trusted peer signs whatever it chose, so the transcript is no defence against
// its choices: each side checks them itself.

// configAt returns a side with both kinds of key and one profile.
func configAt(profile uint8) Config {
	public, private := mldsa87.NewKeyFromSeed(new([mldsa87.SeedSize]byte))
	cfg := testConfig()
	cfg.Profiles = []uint8{profile}
	cfg.Keys = append([]Key{{private, crypt.PublicKey{Scheme: crypt.MLDSA87, Bytes: public.Bytes()}}}, cfg.Keys...)
	return cfg
}

// replaced returns the first frame of a flight, a hello, with one TLV changed.
func replaced(t *testing.T, flight []byte, with wire.TLV) []byte {
	h, err := wire.ParseHeader(flight)
	require.NoError(t, err)
	list, err := wire.Draft01.ParseTLVs(flight[wire.HeaderSize:][:h.Length])
	require.NoError(t, err)
	list[slices.IndexFunc(list, func(t wire.TLV) bool { return t.Type == with.Type })] = with
	return cleartext(h.Type, list)
}

func requireFault(t *testing.T, err error, code wire.Code, detail string) {
	t.Helper()
	var fault *wire.Fault
	require.ErrorAs(t, err, &fault)
	require.Equal(t, code, fault.Code)
	require.Contains(t, fault.Detail, detail)
}

func TestClientRefusesAWeakerSelection(t *testing.T) {
	for name, c := range map[string]struct {
		profile   uint8
		selection wire.TLV
		want      string
	}{
		"Standard for High":    {wire.High, wire.TLV{Type: wire.TLVProfileSelect, Value: []byte{wire.Standard}}, "selected profile"},
		"High for Sovereign":   {wire.Sovereign, wire.TLV{Type: wire.TLVProfileSelect, Value: []byte{wire.High}}, "selected profile"},
		"ML-KEM-768":           {wire.Sovereign, idList(wire.TLVKEMSelect, crypt.Hybrid768), "selected KEM"},
		"Ed25519 at Sovereign": {wire.Sovereign, idList(wire.TLVSigSelect, 0x0807), "selected signature"},
		"one suite at High":    {wire.High, idList(wire.TLVAEADSelect, crypt.AES256GCM), "selected AEAD"},
		"a suite twice":        {wire.High, idList(wire.TLVAEADSelect, crypt.AES256GCM, crypt.AES256GCM), "selected AEAD"},
		"three suites":         {wire.High, idList(wire.TLVAEADSelect, 1, 2, 1), "selected AEAD"},
		"the extension signal": {wire.Standard, idList(wire.TLVAEADSelect, extensionSignal), "selected AEAD"},
	} {
		t.Run(name, func(t *testing.T) {
			client, hello, err := NewClient(configAt(c.profile))
			require.NoError(t, err)
			flight, err := NewServer(configAt(c.profile)).Handle(hello)
			require.NoError(t, err)
			_, err = client.Handle(replaced(t, flight, c.selection))
			requireFault(t, err, wire.DowngradeDetected, c.want)
		})
	}
}

func TestServerRefusesAnOfferBelowItsProfile(t *testing.T) {
	for name, c := range map[string]struct {
		profile uint8
		offer   wire.TLV
	}{
		"ML-KEM-768 at High":      {wire.High, idList(wire.TLVKEMOffer, crypt.Hybrid768)},
		"ML-KEM-768 at Sovereign": {wire.Sovereign, idList(wire.TLVKEMOffer, crypt.Hybrid768)},
		"an unknown KEM":          {wire.High, idList(wire.TLVKEMOffer, 0x001d)},
		"Ed25519 at Sovereign":    {wire.Sovereign, idList(wire.TLVSigOffer, 0x0807)},
		"one suite at High":       {wire.High, idList(wire.TLVAEADOffer, crypt.AES256GCM, crypt.AES256GCM)},
	} {
		t.Run(name, func(t *testing.T) {
			_, hello, err := NewClient(configAt(c.profile))
			require.NoError(t, err)
			_, err = NewServer(configAt(c.profile)).Handle(replaced(t, hello, c.offer))
			requireFault(t, err, wire.Negotiation, "no profile has")
		})
	}
}

func TestMLDSAKeyNeedsItsPrivateHalf(t *testing.T) {
	thief := configAt(wire.Sovereign)
	_, thief.Keys[0].Signer = mldsa87.NewKeyFromSeed(&[mldsa87.SeedSize]byte{1})
	client, hello, err := NewClient(configAt(wire.Sovereign))
	require.NoError(t, err)
	flight, err := NewServer(thief).Handle(hello)
	require.NoError(t, err)
	h, err := wire.ParseHeader(flight)
	require.NoError(t, err)
	_, err = client.Handle(flight[:wire.HeaderSize+h.Length])
	require.NoError(t, err)
	_, err = client.Handle(flight[wire.HeaderSize+h.Length:])
	requireFault(t, err, wire.DecryptFailed, "CertVerify does not verify")
}

func TestUnknownExtensionsAreIgnored(t *testing.T) {
	_, hello, err := NewClient(testConfig())
	require.NoError(t, err)
	list, err := wire.Draft01.ParseTLVs(hello[wire.HeaderSize:])
	require.NoError(t, err)
	_, err = NewServer(testConfig()).Handle(cleartext(wire.TypeClientHello, slices.Insert(list, 1, wire.TLV{Type: 0x7000, Value: []byte("later")})))
	require.NoError(t, err)

	settings, err := parseSettings([]byte("\xa5\x01\x81\x00\x03\x07\x04\x08\x05\x09\x18\x63\x65later"))
	require.NoError(t, err)
	require.Equal(t, &Settings{Channels: []uint16{0}, MaxMessage: 7, Window: 8, ChannelWindow: 9}, settings)
}
