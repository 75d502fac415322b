package ztnp

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"net/url"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/agentproto/agentproto/internal/jose"
)

// digest returns base64url(SHA-256(s)).
func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return jose.Encode(sum[:])
}

// frame joins a label and parts so that no other list gives the same bytes.
func frame(label string, parts ...string) []byte {
	out := append([]byte("ztnp "+label), 0)
	for _, p := range parts {
		out = append(binary.BigEndian.AppendUint32(out, uint32(len(p))), p...)
	}
	return out
}

// unpad lets padded base64url, as in appendix C.2, compare equal to unpadded.
func unpad(s string) string { return strings.TrimRight(s, "=") }

func newID(prefix string) string { return prefix + rand.Text() }

const maxIdentifier = 512

// validID reports whether s can name an issuer, a subject or a token.
func validID(s string) bool {
	return s != "" && len(s) <= maxIdentifier && utf8.ValidString(s) && !strings.ContainsFunc(s, unicode.IsControl)
}

// validURI reports whether s has a scheme, and only the characters of RFC 3986.
func validURI(s string) bool {
	scheme, rest, _ := strings.Cut(s, ":")
	if scheme == "" || rest == "" || !isLetter(scheme[0]) {
		return false
	}
	for i := range len(s) {
		c, others := s[i], "-._~:/?#[]@!$&'()*+,;=%"
		if i < len(scheme) {
			others = "+-."
		}
		if !isLetter(c) && (c < '0' || c > '9') && strings.IndexByte(others, c) < 0 {
			return false
		}
	}
	_, err := url.PathUnescape(s)
	return err == nil
}

func isLetter(c byte) bool { return c|0x20 >= 'a' && c|0x20 <= 'z' }

// validTime keeps Unix seconds between 1970 and the year 9999, where arithmetic is safe.
func validTime(unix int64) bool { return unix > 0 && unix < 253402300800 }

func fromUnix(unix int64) time.Time {
	if unix == 0 {
		return time.Time{}
	}
	return time.Unix(unix, 0).UTC()
}

func toUnix(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.Unix()
}
