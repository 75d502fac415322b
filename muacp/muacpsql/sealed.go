package muacpsql

import (
	"slices"

	"github.com/agentproto/agentproto/muacp/oscore"
)

// What is sealed is a CBOR sequence: the credential's hash as a byte string,
// unless it is zero, and then the material, which starts with an integer.
const credentialHead = "\x58\x20"

func marshalSealed(r oscore.Record) ([]byte, error) {
	material, err := r.Material.MarshalBinary()
	if err != nil || r.Credential == [32]byte{} {
		return material, err
	}
	defer clear(material)
	return slices.Concat([]byte(credentialHead), r.Credential[:], material), nil
}

func unmarshalSealed(data []byte, r *oscore.Record) error {
	if n := len(credentialHead); len(data) > n && string(data[:n]) == credentialHead {
		data = data[n+copy(r.Credential[:], data[n:]):]
	}
	return r.Material.UnmarshalBinary(data)
}
