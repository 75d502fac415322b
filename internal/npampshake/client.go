package npampshake

import (
	"encoding/binary"
	"slices"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// NewClient returns a Machine and its CLIENT_HELLO.
func NewClient(cfg Config) (m *Machine, hello []byte, err error) {
	rev := cfg.Revisions[0]
	m = &Machine{cfg: cfg, dir: crypt.FromClient, next: wire.TypeServerHello, res: Result{Revision: rev}}

	// A hello carries one share, which must suit the highest profile on offer.
	m.res.KEM = crypt.KEMOf(crypt.Hybrid768, rev)
	if slices.Max(cfg.Profiles) > wire.Standard {
		m.res.KEM = crypt.KEMOf(crypt.Hybrid1024, rev)
	}
	if m.share, err = m.res.KEM.NewShare(cfg.Seeds); err != nil {
		return nil, nil, err
	}

	profiles := slices.Clone(cfg.Profiles)
	if rev.PaddedOffer {
		profiles = append(profiles, make([]byte, paddedOffer-len(profiles))...)
	}
	var schemes []uint16
	for _, key := range cfg.Keys {
		if slices.ContainsFunc(cfg.Profiles, key.Public.Scheme.Allowed) {
			schemes = append(schemes, key.Public.Scheme.ID(rev))
		}
	}
	suites := cfg.Suites
	if cfg.Settings != nil {
		suites = append(slices.Clip(suites), extensionSignal)
	}
	m.hello = []wire.TLV{
		{Type: wire.TLVProfileOffer, Value: profiles},
		idList(wire.TLVKEMOffer, m.res.KEM.ID),
		idList(wire.TLVSigOffer, schemes...),
		idList(wire.TLVAEADOffer, suites...),
		{Type: wire.TLVKEMShare, Value: m.share.Public},
	}
	return m, cleartext(wire.TypeClientHello, m.hello), nil
}

func (m *Machine) handleServerHello(payload []byte) error {
	list, err := m.res.Revision.ParseTLVs(payload)
	if err != nil {
		return err
	}
	v, err := wire.Pick(list, wire.TLVProfileSelect, wire.TLVKEMSelect, wire.TLVSigSelect, wire.TLVAEADSelect, wire.TLVKEMCiphertext)
	if err != nil {
		return err
	}
	if m.suites, err = parseIDs(v[3]); err != nil {
		return err
	}
	m.res.Profile = v[0][0]
	if err := m.checkSelection(binary.BigEndian.Uint16(v[1]), binary.BigEndian.Uint16(v[2])); err != nil {
		return err
	}
	if m.cfg.Settings != nil && slices.ContainsFunc(list, func(t wire.TLV) bool { return t.Type == wire.TLVSettings }) {
		settings, err := wire.Pick(list, wire.TLVSettings)
		if err != nil {
			return err
		}
		if m.res.Settings, err = parseSettings(settings[0]); err != nil {
			return err
		}
		m.extended = true
	}
	shared, err := m.share.Decapsulate(v[4])
	if err != nil {
		return err
	}
	m.startKeys(m.hello, list, shared)
	m.next = wire.TypeServerAuth
	return nil
}

// checkSelection refuses what was not offered, and what the profile forbids.
func (m *Machine) checkSelection(kem, scheme uint16) error {
	profile := m.res.Profile
	if !slices.Contains(m.cfg.Profiles, profile) {
		return wire.Faultf(wire.DowngradeDetected, "server selected profile %d, which was not offered", profile)
	}
	if kem != m.res.KEM.ID {
		return wire.Faultf(wire.DowngradeDetected, "server selected KEM %#04x, which was not offered", kem)
	}
	var ok bool
	if m.key, ok = m.keyFor(profile, []uint16{scheme}); !ok {
		return wire.Faultf(wire.DowngradeDetected, "server selected signature %#04x, which was not offered for profile %d", scheme, profile)
	}
	if !slices.Equal(m.suites, selectSuites(profile, m.suites, m.cfg.Suites)) {
		return wire.Faultf(wire.DowngradeDetected, "server selected AEAD suites that were not offered for profile %d", profile)
	}
	return nil
}

func (m *Machine) handleServerAuth(body []byte) ([]byte, error) {
	if _, err := m.verifyAuth(body); err != nil {
		return nil, err
	}
	// An untrusted server never learns who called.
	if err := m.cfg.Trust(m.res.Peer, m.res.Profile); err != nil {
		return nil, err
	}
	frame, covered, err := m.sealAuth(nil)
	if err != nil {
		return nil, err
	}
	m.deriveMaster(covered)
	m.outcome = new(m.res)
	return frame, nil
}
