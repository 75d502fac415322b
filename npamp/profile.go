package npamp

import (
	"fmt"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// A Profile fixes the strength of an association's cryptography (section 6).
type Profile uint8

// The profiles, weakest first.
const (
	Standard  Profile = wire.Standard  // ML-KEM-768, Ed25519, SHA-256, one AEAD
	High      Profile = wire.High      // ML-KEM-1024, Ed25519 or ML-DSA-87, SHA-384, two AEADs in turn
	Sovereign Profile = wire.Sovereign // as High, with ML-DSA-87 only
)

var profileNames = []string{"Standard", "High", "Sovereign"}

// String returns the name of p.
func (p Profile) String() string { return nameOf(profileNames, "Profile", uint8(p)) }

// MarshalText returns p.String().
func (p Profile) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads a name in any case.
func (p *Profile) UnmarshalText(text []byte) error { return parseName(p, profileNames, text) }

// A Revision is a draft of the specification.
type Revision uint8

// The revisions.
const (
	Draft00 Revision = 1 + iota // ALPN n-pamp/2, with the handshake of Draft01
	Draft01                     // ALPN n-pamp/2: what the reference implementation speaks
	Draft02                     // ALPN n-pamp/3
)

var (
	revisionNames = []string{"Draft00", "Draft01", "Draft02"}
	revisions     = []*wire.Revision{&wire.Draft00, &wire.Draft01, &wire.Draft02}
)

// String returns the name of r.
func (r Revision) String() string { return nameOf(revisionNames, "Revision", uint8(r)) }

// MarshalText returns r.String().
func (r Revision) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads a name in any case.
func (r *Revision) UnmarshalText(text []byte) error { return parseName(r, revisionNames, text) }

func (r Revision) rules() (*wire.Revision, error) {
	if r < Draft00 || r > Draft02 {
		return nil, errorf(ErrConfig, "%v is not a revision", r)
	}
	return revisions[r-Draft00], nil
}

// nameOf and parseName serve enumerations that count from 1.
func nameOf(names []string, kind string, n uint8) string {
	if n == 0 || int(n) > len(names) {
		return fmt.Sprintf("%s(%d)", kind, n)
	}
	return names[n-1]
}

func parseName[T ~uint8](v *T, names []string, text []byte) error {
	i := indexFold(names, text)
	if i < 0 {
		return errorf(ErrMalformed, "%.40q is not one of %v", text, names)
	}
	*v = T(i + 1)
	return nil
}
