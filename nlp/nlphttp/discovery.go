package nlphttp

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

// discovery serves the document of §7, which has no envelope.
func (x *exchange) discovery() {
	d, admission, err := x.cfg.Server.Discover(x.r.Context(), x.peer)
	x.setRateHeaders(admission)
	if err != nil {
		x.refuse(nil, err, 0)
		return
	}
	d.Endpoints = x.endpoints(d)
	body, err := strictjson.Marshal(d)
	if err != nil {
		x.refuse(nil, err, 0)
		return
	}
	sum := sha256.Sum256(body)
	etag := fmt.Sprintf(`"%x"`, sum[:16])
	x.w.Header().Set("Cache-Control", "public, max-age=3600")
	x.w.Header().Set("ETag", etag)
	if slices.ContainsFunc(splitList(x.r.Header, "If-None-Match"), func(tag string) bool {
		return tag == "*" || strings.TrimPrefix(tag, "W/") == etag
	}) {
		x.w.WriteHeader(http.StatusNotModified)
		return
	}
	x.write(http.StatusOK, body)
}

// endpoints lists what this handler and its back end serve between them.
func (x *exchange) endpoints(d *nlp.Discovery) map[string]string {
	base := x.url
	if base == nil {
		base = &url.URL{Scheme: "http", Host: x.r.Host}
		if x.secure {
			base.Scheme = "https"
		}
	}
	prefix := base.EscapedPath()
	endpoints := map[string]string{"base_url": base.String() + basePath, "health": prefix + healthPath}
	for _, r := range routes {
		delegation := r.request == nlp.TypeDelegationRequest || r.request == nlp.TypeDelegationRevoke
		if delegation && !d.Capabilities.SupportsDelegation || r.federated() && (!d.Capabilities.SupportsFederation || len(x.cfg.Partners) == 0) {
			continue
		}
		endpoints[r.name] = prefix + r.path
	}
	maps.Copy(endpoints, d.Endpoints)
	return endpoints
}

// health serves §5.4.9, which has no envelope.
func (x *exchange) health() {
	admission, err := x.cfg.Server.Health(x.r.Context(), x.peer)
	x.setRateHeaders(admission)
	if errors.Is(err, nlp.ErrLimitExceeded) {
		x.refuse(nil, err, 0)
		return
	}
	report := struct {
		Status    string     `json:"status"`
		Reason    string     `json:"reason,omitempty"`
		Version   string     `json:"nl_version"`
		Timestamp nlp.Time   `json:"timestamp"`
		Error     *nlp.Error `json:"error,omitzero"`
	}{Status: "healthy", Version: nlp.Version, Timestamp: nlp.NewTime(x.cfg.Now())}
	status := http.StatusOK
	if err != nil {
		status, report.Status, report.Reason = http.StatusServiceUnavailable, "unhealthy", "the back end or its store cannot serve"
		report.Error = &nlp.Error{Code: nlp.ErrUnavailable}
	}
	body, _ := strictjson.Marshal(report)
	x.write(status, body)
}
