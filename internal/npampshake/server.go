package npampshake

import (
	"slices"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

func (m *Machine) handleClientHello(payload []byte) ([]byte, error) {
	// Revisions that share an ALPN name read TLVs alike.
	list, err := m.cfg.Revisions[0].ParseTLVs(payload)
	if err != nil {
		return nil, err
	}
	v, err := wire.Pick(list, wire.TLVProfileOffer, wire.TLVKEMOffer, wire.TLVSigOffer, wire.TLVAEADOffer, wire.TLVKEMShare)
	if err != nil {
		return nil, err
	}
	var offers [3][]uint16
	for i := range offers {
		if offers[i], err = parseIDs(v[1+i]); err != nil {
			return nil, err
		}
	}
	// The share is for the first KEM on offer.
	if err := m.negotiate(v[0], offers[0][0], offers[1], offers[2]); err != nil {
		return nil, err
	}
	ciphertext, shared, err := m.res.KEM.Encapsulate(v[4], m.cfg.Seeds)
	if err != nil {
		return nil, err
	}
	hello := []wire.TLV{
		{Type: wire.TLVProfileSelect, Value: []byte{m.res.Profile}},
		idList(wire.TLVKEMSelect, m.res.KEM.ID),
		idList(wire.TLVSigSelect, m.key.Public.Scheme.ID(m.res.Revision)),
		idList(wire.TLVAEADSelect, m.suites...),
		{Type: wire.TLVKEMCiphertext, Value: ciphertext},
	}
	if m.extended = m.cfg.Settings != nil && slices.Contains(offers[2], extensionSignal); m.extended {
		hello = append(hello, m.cfg.Settings(m.res.Profile).tlv())
	}
	m.startKeys(list, hello, shared)
	flight, _, err := m.sealAuth(cleartext(wire.TypeServerHello, hello))
	if err != nil {
		return nil, err
	}
	m.next = wire.TypeClientAuth
	return flight, nil
}

// negotiate picks the first of our profiles that the offer can fully supply.
func (m *Machine) negotiate(profiles []byte, kem uint16, schemes, suites []uint16) error {
	padded := len(profiles) == paddedOffer && profiles[paddedOffer-1] == 0
	i := slices.IndexFunc(m.cfg.Revisions, func(r *wire.Revision) bool { return r.PaddedOffer == padded })
	if i < 0 {
		return wire.Faultf(wire.Negotiation, "client speaks a revision that is not enabled")
	}
	m.res.Revision = m.cfg.Revisions[i]

	offered := false
	for _, profile := range m.cfg.Profiles {
		if !slices.Contains(profiles, profile) {
			continue
		}
		offered = true
		key, ok := m.keyFor(profile, schemes)
		selected := selectSuites(profile, m.cfg.Suites, suites)
		if ok && selected != nil && crypt.KEMAllowed(profile, kem) {
			m.res.Profile, m.res.KEM, m.key, m.suites = profile, crypt.KEMOf(kem, m.res.Revision), key, selected
			return nil
		}
	}
	if !offered && slices.ContainsFunc(profiles, func(p uint8) bool { return p != 0 && p < slices.Min(m.cfg.Profiles) }) {
		return wire.Faultf(wire.DowngradeDetected, "client offers only profiles below the minimum")
	}
	return wire.Faultf(wire.Negotiation, "no profile has a KEM, signature and AEAD in common with the client")
}

func (m *Machine) handleClientAuth(body []byte) error {
	covered, err := m.verifyAuth(body)
	if err != nil {
		return err
	}
	m.deriveMaster(covered) // before Trust, so that a refusal can be sealed
	if err := m.cfg.Trust(m.res.Peer, m.res.Profile); err != nil {
		return err
	}
	m.outcome = new(m.res)
	return nil
}
