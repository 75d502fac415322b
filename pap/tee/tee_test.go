package tee_test

import (
	"context"
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/tee"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	nonce           = "3f0e6c1e-8a59-4a53-9f6e-0c2f3b6f7a11"
	build, oldBuild = "YnVpbGQy", "YnVpbGQx" // "build2" and "build1"
)

var (
	session = paptest.DID("session")
	then    = time.Date(2026, 3, 15, 16, 0, 0, 0, time.UTC)
)

func at(t time.Time) func() time.Time { return func() time.Time { return t } }

func attester(tb testing.TB, key, measurement string, now func() time.Time) *tee.Attester {
	simulator, err := tee.NewSimulator(tee.SimulatorConfig{Signer: paptest.Key(key), Measurement: []byte(measurement)})
	require.NoError(tb, err)
	a, err := tee.NewAttester(tee.AttesterConfig{Platform: simulator, Now: now})
	require.NoError(tb, err)
	return a
}

func verifier(tb testing.TB, now func() time.Time) *tee.Verifier {
	v, err := tee.NewVerifier(tee.VerifierConfig{InsecureSimulators: []pap.DID{paptest.DID("enclave")}, Measurements: []string{build}, Now: now})
	require.NoError(tb, err)
	return v
}

func evidence(tb testing.TB, key, measurement string) []byte {
	data, err := attester(tb, key, measurement, at(then)).Attest(tb.Context(), nonce, session)
	require.NoError(tb, err)
	return data
}

// discloser holds a name that may be disclosed only to an enclave.
func discloser(t *testing.T) (*pap.Initiator, pap.Request) {
	claims, err := pap.ParseClaims([]byte(`{"name":"Alice"}`))
	require.NoError(t, err)
	chain := paptest.Chain(t, pap.Terms{DisclosureSet: pap.DisclosureSet{Entries: []pap.DisclosureEntry{
		{Type: "schema:Person", Permitted: []string{"schema:name"}, NoRetention: true},
	}}})
	req := paptest.Request()
	req.Disclose = []string{"name"}
	return paptest.Initiator(t, pap.InitiatorConfig{Chain: chain, Claims: claims, Attestation: verifier(t, nil)}), req
}

func TestConformance(t *testing.T) {
	t.Run("E-13_valid_attestation_with_matching_nonce", func(t *testing.T) {
		i, req := discloser(t)
		tx, err := i.Run(t.Context(), paptest.Receiver(t, pap.ReceiverConfig{Attester: attester(t, "enclave", "build2", nil)}), req)
		require.NoError(t, err)
		require.Equal(t, pap.RetentionTEEEnforced, tx.Retention)
		_, err = i.Run(t.Context(), paptest.Receiver(t, pap.ReceiverConfig{Attester: attester(t, "enclave", "build1", nil)}), req)
		require.ErrorIs(t, err, pap.ErrAttestation)
		_, err = i.Run(t.Context(), paptest.Receiver(t, pap.ReceiverConfig{AllowContractualRetention: true}), req)
		require.ErrorIs(t, err, pap.ErrRetention)
	})
	t.Run("E-14_stale_attestation_rejected", func(t *testing.T) {
		check := func(age time.Duration) error {
			return verifier(t, at(then.Add(age))).VerifyAttestation(t.Context(), evidence(t, "enclave", "build2"), nonce, session)
		}
		require.NoError(t, check(60*time.Second))
		require.ErrorIs(t, check(61*time.Second), pap.ErrAttestation)
		require.ErrorContains(t, check(61*time.Second), "older than")
		require.ErrorContains(t, check(-31*time.Second), "future")
	})
	t.Run("E-15_does_not_expand_scope", func(t *testing.T) {
		const pay = "schema:PayAction"
		r := paptest.Receiver(t, pap.ReceiverConfig{Attester: attester(t, "enclave", "build2", nil), Actions: []pap.Action{paptest.Echo(paptest.Search), paptest.Echo(pay)}})
		i, req := discloser(t)
		req.Disclose = []string{"email"}
		_, err := i.Run(t.Context(), r, req)
		require.ErrorIs(t, err, pap.ErrDisclosure)

		// The receiver holds to the mandate too, when the initiator does not.
		token, err := pap.NewToken(paptest.Key("orchestrator"), r.DID(), pay, time.Now(), time.Now().Add(time.Minute))
		require.NoError(t, err)
		_, err = r.HandleMessage(t.Context(), "", &pap.Message{Type: pap.TypeTokenPresentation, Token: token, Chain: paptest.Chain(t, pap.Terms{})})
		require.ErrorIs(t, err, pap.ErrNotPermitted)
	})
}

func TestEvidenceIsBoundToItsReport(t *testing.T) {
	good, v := evidence(t, "enclave", "build2"), verifier(t, at(then))
	for _, c := range []struct {
		data    []byte
		nonce   string
		session pap.DID
		why     string
	}{
		{good, "other", session, "nonce is not"},
		{paptest.Edit(t, good, nonce, "other"), "other", session, "another nonce, time or session"},
		{paptest.Edit(t, good, "16:00:00", "16:00:01"), nonce, session, "another nonce, time or session"},
		{good, nonce, paptest.DID("relay"), "another nonce, time or session"},
		{evidence(t, "enclave", "build1"), nonce, session, "is not accepted"},
		{paptest.Edit(t, evidence(t, "enclave", "build1"), oldBuild, build), nonce, session, "another measurement"},
		{evidence(t, "impostor", "build2"), nonce, session, "not genuine"},
		{paptest.Edit(t, good, "software", "sgx"), nonce, session, "enclave type"},
		{[]byte(`{}`), nonce, session, "unreadable"},
	} {
		err := v.VerifyAttestation(t.Context(), c.data, c.nonce, c.session)
		require.ErrorIs(t, err, pap.ErrAttestation)
		require.ErrorContains(t, err, c.why)
	}
}

// hardware is a platform whose report is its data.
type hardware struct{}

func (hardware) EnclaveType() string { return "sev-snp" }

func (hardware) Report(_ context.Context, data tee.ReportData) (report, measurement []byte, err error) {
	return data[:], []byte("build2"), nil
}

func (hardware) VerifyReport(_ context.Context, report []byte) ([]byte, tee.ReportData, error) {
	return []byte("build2"), tee.ReportData(report), nil
}

func TestSimulatorOnlyByName(t *testing.T) {
	v, err := tee.NewVerifier(tee.VerifierConfig{Platforms: map[string]tee.ReportVerifier{"sev-snp": hardware{}}, Measurements: []string{build}, Now: at(then)})
	require.NoError(t, err)
	a, err := tee.NewAttester(tee.AttesterConfig{Platform: hardware{}, Now: at(then)})
	require.NoError(t, err)
	data, err := a.Attest(t.Context(), nonce, session)
	require.NoError(t, err)
	require.NoError(t, v.VerifyAttestation(t.Context(), data, nonce, session))
	require.ErrorContains(t, v.VerifyAttestation(t.Context(), evidence(t, "enclave", "build2"), nonce, session), `"software" is not accepted`)

	for _, cfg := range []tee.VerifierConfig{
		{Measurements: []string{build}},
		{InsecureSimulators: []pap.DID{session}},
		{Platforms: map[string]tee.ReportVerifier{"software": hardware{}}, Measurements: []string{build}},
	} {
		_, err := tee.NewVerifier(cfg)
		require.ErrorIs(t, err, pap.ErrConfig)
	}
}

func FuzzVerifyAttestation(f *testing.F) {
	good, v := evidence(f, "enclave", "build2"), verifier(f, at(then))
	f.Add(good)
	f.Fuzz(func(t *testing.T, data []byte) {
		if err := v.VerifyAttestation(t.Context(), data, nonce, session); err != nil {
			require.ErrorIs(t, err, pap.ErrAttestation)
			return
		}
		var want, got map[string]json.RawMessage
		paptest.Decode(t, good, &want)
		paptest.Decode(t, data, &got)
		require.JSONEq(t, string(want["attestation_report"]), string(got["attestation_report"]))
	})
}
