package npamp

import (
	"net"
	"net/url"
	"strconv"
	"strings"
)

// A URI names an endpoint, and a resource within it (section 9.2).
type URI struct {
	Host string // a name, or an address without brackets
	Port uint16 // 0 if absent: the scheme has no default
	// Path and Query are percent-encoded. Their meaning is the application's.
	Path, Query string
}

// ParseURI reads "npamp://host[:port][/path][?query]". User information is
// refused, since only keys identify a peer.
func ParseURI(s string) (URI, error) {
	u, err := url.Parse(s)
	switch {
	case err != nil || u.Scheme != "npamp" || u.Hostname() == "":
		return URI{}, errorf(ErrMalformed, "a URI is npamp://host[:port][/path][?query]")
	case u.User != nil || strings.Contains(s, "#"):
		return URI{}, errorf(ErrMalformed, "an npamp URI has no user information and no fragment")
	case u.Host[0] != '[' && strings.ContainsAny(u.Hostname(), ":]"): // net/url refuses this only for HTTP
		return URI{}, errorf(ErrMalformed, "an IPv6 address goes in brackets, and no other host has a colon or a bracket")
	case strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' }):
		return URI{}, errorf(ErrMalformed, "spaces and characters outside ASCII must be percent-encoded in a URI")
	}
	uri := URI{Host: u.Hostname(), Path: u.EscapedPath(), Query: u.RawQuery}
	if u.Port() != "" {
		port, err := strconv.ParseUint(u.Port(), 10, 16)
		if err != nil || port == 0 {
			return URI{}, errorf(ErrMalformed, "a port lies between 1 and 65535")
		}
		uri.Port = uint16(port)
	}
	return uri, nil
}

// Address returns "host:port".
func (u URI) Address() string { return net.JoinHostPort(u.Host, strconv.Itoa(int(u.Port))) }

// String returns the text that [ParseURI] reads.
func (u URI) String() string {
	s := (&url.URL{Scheme: "npamp", Host: strings.TrimSuffix(u.Address(), ":0")}).String() + u.Path
	if u.Query != "" {
		s += "?" + u.Query
	}
	return s
}
