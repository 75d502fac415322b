package muacpcoap

import (
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/oscore"
)

var errDistrusted = &edhoc.Error{Code: edhoc.ErrUnknownCredential, Detail: "the keys were agreed with a credential that is no longer trusted"}

// checkTrust refuses keys that have outlived the credential they were agreed
// with, be it in this process or in a store. Every use of keys is behind it.
func (e *Endpoint) checkTrust(keys *oscore.Context) error {
	if proved := keys.Credential(); proved != [32]byte{} && !e.trusts(keys.Peer(), proved) {
		return errDistrusted
	}
	return nil
}

func (e *Endpoint) trusts(peer string, hash [32]byte) bool {
	if e.cfg.EDHOC == nil {
		return false
	}
	c := e.cfg.EDHOC.Peer(peer)
	return c != nil && c.Hash() == hash
}
