package nlphttp

import (
	"crypto/tls"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/nlp"
)

// checkChannel finds the client's address, and refuses a request that crossed
// a network in the clear (§11.1).
func (x *exchange) checkChannel() error {
	remote := parseAddr(x.r.RemoteAddr)
	x.peer.Addr = remote
	x.secure = x.r.TLS != nil && x.r.TLS.Version >= tls.VersionTLS12
	if forwarded := splitList(x.r.Header, "X-Forwarded-For"); x.trustsProxy(remote) && len(forwarded) > 0 {
		// Each proxy appends whom it heard from. What stands before the last
		// stranger is that stranger's own invention.
		for _, hop := range slices.Backward(forwarded) {
			if x.peer.Addr = parseAddr(hop); !x.peer.Addr.IsValid() {
				return nlp.Errorf(nlp.ErrMalformed, "X-Forwarded-For does not hold an address")
			}
			if !x.trustsProxy(x.peer.Addr) {
				break
			}
		}
		protocols := splitList(x.r.Header, "X-Forwarded-Proto")
		x.secure = len(protocols) > 0 && !slices.ContainsFunc(protocols, func(p string) bool { return !strings.EqualFold(p, "https") })
	}
	if x.secure {
		return nil
	}
	// The Host check keeps out a web page whose name has been pointed at loopback.
	local, _ := x.r.Context().Value(http.LocalAddrContextKey).(net.Addr)
	if x.cfg.InsecureLoopback && x.r.TLS == nil && remote.IsLoopback() && x.peer.Addr.IsLoopback() &&
		addrfilter.IsLoopbackHost(x.r.Host) && (local == nil || addrfilter.IsLoopbackHost(local.String())) {
		return nil
	}
	return &nlp.Error{
		Code: nlp.ErrForbidden, Detail: "TLS 1.2 or later is required",
		Resolution: "Use https, and replace any credential that was sent without it.",
	}
}

func (h *Handler) trustsProxy(addr netip.Addr) bool {
	return slices.ContainsFunc(h.cfg.TrustedProxies, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// parseAddr reads an address with or without a port; the zero Addr if it is neither.
func parseAddr(s string) netip.Addr {
	addr, err := netip.ParseAddr(s)
	if err != nil {
		addrPort, _ := netip.ParseAddrPort(s)
		addr = addrPort.Addr()
	}
	return addr.Unmap().WithZone("")
}

// splitList returns the items of a header whose value is a list.
func splitList(h http.Header, name string) []string {
	var items []string
	for _, value := range h.Values(name) {
		for item := range strings.SplitSeq(value, ",") {
			items = append(items, strings.TrimSpace(item))
		}
	}
	return items
}

// bearer returns the request's credential, or none unless there is exactly one.
func bearer(r *http.Request) nlp.Credential {
	values := r.Header.Values("Authorization")
	if len(values) != 1 {
		return nlp.Credential{}
	}
	scheme, token, _ := strings.Cut(values[0], " ")
	if token = strings.TrimSpace(token); !strings.EqualFold(scheme, "Bearer") || !visibleASCII(token) {
		return nlp.Credential{}
	}
	return nlp.NewCredential(token)
}

func visibleASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' })
}
