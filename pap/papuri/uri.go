package papuri

import (
	"maps"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// MaxLength is the most bytes in a URI.
const MaxLength = 8192

// A Scheme is one of the three of section 15.1.
type Scheme string

// The last two are the recapture schemes of section 15.5.
const (
	SchemePAP   Scheme = "pap"
	SchemeHTTPS Scheme = "pap+https"
	SchemeWSS   Scheme = "pap+wss"
)

// A Kind is the step of section 15.3 that resolves an authority.
type Kind string

// The kinds, in the order in which they are recognized.
const (
	KindSpecial  Kind = "special"  // receipt, canvas or settings
	KindDID      Kind = "did"      // a did:key
	KindCatalog  Kind = "catalog"  // a name in the local catalog
	KindRegistry Kind = "registry" // a host and an optional port
)

// A URI is a parsed pap URI.
type URI struct {
	Scheme    Scheme
	Kind      Kind
	Authority string     // in lower case, unless it is a DID
	Slug      string     // the agent at a registry
	Action    string     // such as "schema:SearchAction"; empty for KindSpecial
	Path      []string   // the segments after a special authority
	Params    url.Values // decoded; a "+" stays a plus sign
}

// Parse reads a URI by the grammar of section 15.2. Its errors match
// [pap.ErrMalformed], or [pap.ErrLimit] past [MaxLength].
func Parse(s string) (*URI, error) {
	if len(s) > MaxLength {
		return nil, fault.New(pap.ErrLimit, "", "a URI of %d bytes is over the limit of %d", len(s), MaxLength)
	}
	scheme, rest, ok := cutScheme(s)
	if !ok {
		return nil, malformed(s, "it does not start pap://, pap+https:// or pap+wss://")
	}
	if !consistsOf(rest, "-._~:/?[]@!$&'()*+,;=%") {
		return nil, malformed(s, "it has a fragment, or a character that must be percent-encoded")
	}
	rest, query, hasQuery := strings.Cut(rest, "?")
	segments := strings.Split(rest, "/")
	u := &URI{Scheme: scheme}
	why := u.setAuthority(segments[0])
	if why == "" {
		why = u.setPath(segments[1:])
	}
	if why == "" && hasQuery {
		why = u.setQuery(query)
	}
	if why != "" {
		return nil, malformed(s, why)
	}
	return u, nil
}

// String returns u with its parameters sorted and percent-encoded.
func (u *URI) String() string {
	segments := append([]string{string(u.Scheme) + "://" + u.Authority}, u.Path...)
	if u.Slug != "" {
		segments = append(segments, "agents", u.Slug)
	}
	if u.Action != "" {
		segments = append(segments, strings.TrimPrefix(u.Action, "schema:"))
	}
	var params []string
	for _, key := range slices.Sorted(maps.Keys(u.Params)) {
		for _, value := range u.Params[key] {
			params = append(params, strings.ReplaceAll(escape(key), "%3A", ":")+"="+escape(value))
		}
	}
	return strings.TrimSuffix(strings.Join(segments, "/")+"?"+strings.Join(params, "&"), "?")
}

func escape(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }

func malformed(s, why string) error {
	return fault.New(pap.ErrMalformed, "15.2", "%.200q is no pap URI: %s", s, why)
}

func cutScheme(s string) (Scheme, string, bool) {
	for _, scheme := range []Scheme{SchemePAP, SchemeHTTPS, SchemeWSS} {
		prefix := string(scheme) + "://"
		if len(s) >= len(prefix) && strings.EqualFold(s[:len(prefix)], prefix) {
			return scheme, s[len(prefix):], true
		}
	}
	return "", "", false
}

// The set methods return why their part is refused, or "".

func (u *URI) setAuthority(authority string) string {
	u.Authority = strings.ToLower(authority)
	switch {
	case strings.HasPrefix(u.Authority, "did:"):
		if _, err := pap.ParseDID(authority); err != nil {
			return "its authority is no Ed25519 did:key"
		}
		u.Kind, u.Authority = KindDID, authority
	case isSpecial(u.Authority):
		u.Kind = KindSpecial
	case isCatalogName(u.Authority):
		u.Kind = KindCatalog
	case isRegistry(u.Authority):
		u.Kind = KindRegistry
	default:
		return "its authority is no host, DID or catalog name"
	}
	return ""
}

func (u *URI) setPath(segments []string) string {
	if slices.ContainsFunc(segments, func(s string) bool { return strings.Trim(s, ".") == "" || !consistsOf(s, "-._~") }) {
		return "a path segment is empty, only dots, or has a reserved character"
	}
	n := len(segments)
	switch u.Kind {
	case KindSpecial:
		if u.Authority == "receipt" && n != 1 || u.Authority == "canvas" && n != 2 || u.Authority == "settings" && n > 1 {
			return "want receipt/{session-id}, canvas/{canvas-id}/{block-id} or settings/{tab}"
		}
		u.Path = append([]string(nil), segments...)
		return ""
	case KindRegistry:
		if n != 3 || segments[0] != "agents" {
			return "a registry's path is /agents/{slug}/{ActionType}"
		}
		u.Slug = segments[1]
	default:
		if n != 1 {
			return "its path is not /{ActionType}"
		}
	}
	action := segments[n-1]
	if action[0] < 'A' || action[0] > 'Z' || !consistsOf(action, "") {
		return "its action is no Schema.org type such as SearchAction"
	}
	u.Action = "schema:" + action
	return ""
}

func (u *URI) setQuery(query string) string {
	u.Params = url.Values{}
	for param := range strings.SplitSeq(query, "&") {
		key, encoded, ok := strings.Cut(param, "=")
		if !ok || key == "" || !consistsOf(key, ":_-") {
			return "a parameter is not {property}={value}"
		}
		value, err := url.PathUnescape(encoded)
		if err != nil || !utf8.ValidString(value) {
			return "a value is not percent-encoded UTF-8"
		}
		u.Params.Add(key, value)
	}
	return ""
}

// consistsOf reports whether s has only ASCII letters, digits and bytes of extra.
func consistsOf(s, extra string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune(extra, r)
	})
}

// The next three take an authority in lower case.

func isSpecial(s string) bool { return s == "receipt" || s == "canvas" || s == "settings" }

func isCatalogName(s string) bool {
	return s != "" && s != "localhost" && !isSpecial(s) && consistsOf(s, "-_")
}

func isRegistry(s string) bool {
	host := s
	if i := strings.LastIndexByte(s, ':'); i > strings.LastIndexByte(s, ']') {
		if port, err := strconv.ParseUint(s[i+1:], 10, 16); err != nil || port == 0 {
			return false
		}
		host = s[:i]
	}
	if literal, ok := strings.CutPrefix(host, "["); ok {
		literal, ok = strings.CutSuffix(literal, "]")
		addr, err := netip.ParseAddr(literal)
		return ok && err == nil && addr.Is6() && addr.Zone() == ""
	}
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.Is4()
	}
	labels := strings.Split(host, ".")
	badLabel := func(l string) bool { return l == "" || len(l) > 63 || strings.Trim(l, "-") != l || !consistsOf(l, "-") }
	if slices.ContainsFunc(labels, badLabel) || len(host) > 253 {
		return false
	}
	// Some resolvers read a name that ends in a number, such as 127.1, as an address.
	return host == "localhost" || len(labels) > 1 && labels[len(labels)-1][0] >= 'a'
}
