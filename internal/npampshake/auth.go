package npampshake

import (
	"crypto/hmac"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

var authTypes = [...]uint16{crypt.FromClient: wire.TypeClientAuth, crypt.FromServer: wire.TypeServerAuth}

// A SignError is a failure of the local signer.
type SignError struct{ Err error }

func (e *SignError) Error() string { return e.Err.Error() }

// sealAuth appends this side's AUTH frame to b (section 6). It also returns the
// transcript hash that Finished covers.
func (m *Machine) sealAuth(b []byte) (frame, covered []byte, err error) {
	list := []wire.TLV{{Type: wire.TLVIdentityKey, Value: m.key.Public.Bytes}}
	if m.extended && m.dir == crypt.FromClient {
		list = append(list, m.cfg.Settings(m.res.Profile).tlv())
	}
	m.transcript.AddFrame(authTypes[m.dir], list...)
	signature, err := m.key.Public.Scheme.Sign(m.key.Signer, m.res.Revision, m.dir, m.transcript.Sum())
	if err != nil {
		return nil, nil, &SignError{err}
	}
	certVerify := wire.TLV{Type: wire.TLVCertVerify, Value: signature}
	covered, finished := m.finish(m.dir, certVerify)

	var epoch crypt.Epoch
	if err := epoch.Derive(&m.auth[m.dir], wire.ChannelControl); err != nil {
		return nil, nil, err
	}
	defer epoch.Reset(0)
	m.sealed++
	body := wire.AppendTLVs(nil, append(list, certVerify, finished)...)
	return epoch.Key(0).Seal(b, wire.Header{Type: authTypes[m.dir]}, nil, body), covered, nil
}

// finish absorbs a CertVerify and the Finished that must follow it.
func (m *Machine) finish(dir crypt.Direction, certVerify wire.TLV) (covered []byte, finished wire.TLV) {
	m.transcript.Add(certVerify)
	covered = m.transcript.Sum()
	key := m.kdf.FinishedKey(m.auth[dir].Secret)
	defer clear(key)
	finished = wire.TLV{Type: wire.TLVFinished, Value: m.kdf.MAC(key, covered)}
	m.transcript.Add(finished)
	return covered, finished
}

func (m *Machine) open(frame []byte) ([]byte, error) {
	var epoch crypt.Epoch
	if err := epoch.Derive(&m.auth[m.dir.Reverse()], wire.ChannelControl); err != nil {
		return nil, err
	}
	defer epoch.Reset(0)
	body, ok := epoch.Key(0).Open(frame, 0)
	if !ok {
		return nil, wire.Faultf(wire.DecryptFailed, "handshake frame does not open: the hellos were changed on the way")
	}
	return body, nil
}

// verifyAuth checks the peer's AUTH body, and returns the transcript hash that
// its Finished covers.
func (m *Machine) verifyAuth(body []byte) (covered []byte, err error) {
	peer := m.dir.Reverse()
	want := []uint16{wire.TLVIdentityKey, wire.TLVCertVerify, wire.TLVFinished}
	withSettings := m.extended && peer == crypt.FromClient
	if withSettings {
		want = []uint16{wire.TLVIdentityKey, wire.TLVSettings, wire.TLVCertVerify, wire.TLVFinished}
	}
	values, err := m.res.Revision.ParseExactly(body, want...)
	if err != nil {
		return nil, err
	}
	signed := len(want) - 2
	m.transcript.AddFrame(authTypes[peer])
	for i, value := range values[:signed] {
		m.transcript.Add(wire.TLV{Type: want[i], Value: value})
	}
	key := crypt.PublicKey{Scheme: m.key.Public.Scheme, Bytes: values[0]}
	if !key.Verify(values[signed], m.res.Revision, peer, m.transcript.Sum()) {
		return nil, wire.Faultf(wire.DecryptFailed, "CertVerify does not verify")
	}
	covered, finished := m.finish(peer, wire.TLV{Type: wire.TLVCertVerify, Value: values[signed]})
	if !hmac.Equal(finished.Value, values[signed+1]) {
		return nil, wire.Faultf(wire.DecryptFailed, "Finished does not verify")
	}
	if withSettings {
		if m.res.Settings, err = parseSettings(values[1]); err != nil {
			return nil, err
		}
	}
	m.res.Peer = key
	return covered, nil
}
