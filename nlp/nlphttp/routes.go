package nlphttp

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/agentproto/agentproto/nlp"
)

// DefaultPort is the port of §2.4.
const DefaultPort = 9741

const (
	basePath      = "/nl/v1"
	healthPath    = basePath + "/health"
	discoveryPath = "/.well-known/nl-protocol"

	// selfID stands in a path for the caller's own instance ID.
	selfID = "self"

	headerRequestID      = "X-NL-Request-ID"
	headerAgentURI       = "X-NL-Agent-URI"
	headerLimit          = "X-NL-RateLimit-Limit"
	headerRemaining      = "X-NL-RateLimit-Remaining"
	headerReset          = "X-NL-RateLimit-Reset"
	headerBackpressure   = "X-NL-Backpressure"
	headerSuggestedDelay = "X-NL-Suggested-Delay-Ms"
	headerSignature      = "X-NL-Signature"
)

// A route is the endpoint of one type of request. A POST carries the request in
// its body, and any other method in its URL.
type route struct {
	// name is the route's key in the discovery document.
	name   string
	method string
	// path may end in one {parameter}.
	path    string
	request nlp.MessageType
	success int
}

var routes = []route{
	{"actions", http.MethodPost, basePath + "/actions", nlp.TypeActionRequest, http.StatusOK},
	{"agents_register", http.MethodPost, basePath + "/agents/register", nlp.TypeAgentRegister, http.StatusCreated},
	{"agents_get", http.MethodGet, basePath + "/agents/{agent_id}", nlp.TypeAgentGet, http.StatusOK},
	{"delegations", http.MethodPost, basePath + "/delegations", nlp.TypeDelegationRequest, http.StatusCreated},
	{"delegations_revoke", http.MethodDelete, basePath + "/delegations/{token_id}", nlp.TypeDelegationRevoke, http.StatusOK},
	{"revocations", http.MethodPost, basePath + "/revocations", nlp.TypeRevocationRequest, http.StatusOK},
	{"audit", http.MethodGet, basePath + "/audit", nlp.TypeAuditQuery, http.StatusOK},
	{"rotations", http.MethodGet, basePath + "/rotations", nlp.TypeRotationQuery, http.StatusOK},
	// The specification gives these no path.
	{"secrets", http.MethodGet, basePath + "/secrets", nlp.TypeSecretQuery, http.StatusOK},
	{"access_checks", http.MethodPost, basePath + "/access-checks", nlp.TypeAccessCheck, http.StatusOK},
	{"federation_actions", http.MethodPost, basePath + "/federation/actions", nlp.TypeFederatedAction, http.StatusOK},
	{"federation_revocations", http.MethodPost, basePath + "/federation/revocations", nlp.TypeFederationRevocation, http.StatusOK},
}

func (r route) federated() bool {
	return r.request == nlp.TypeFederatedAction || r.request == nlp.TypeFederationRevocation
}

// match reports whether an escaped path is the route's, and returns its parameter.
func (r route) match(path string) (parameter string, ok bool) {
	prefix, _, parameterized := strings.Cut(r.path, "{")
	if !parameterized {
		return "", path == r.path
	}
	rest, ok := strings.CutPrefix(path, prefix)
	if !ok || rest == "" || strings.Contains(rest, "/") {
		return "", false
	}
	parameter, err := url.PathUnescape(rest)
	return parameter, err == nil
}

// target returns the path and query for a request.
func (r route) target(p nlp.Payload) string {
	prefix, _, _ := strings.Cut(r.path, "{")
	f := fieldsOf(p)
	if f.parameter != nil {
		prefix += url.PathEscape(cmp.Or(*f.parameter, selfID))
	}
	query := url.Values{}
	for name, v := range f.text {
		if *v != "" {
			query.Set(name, *v)
		}
	}
	for name, v := range f.numbers {
		if *v != 0 {
			query.Set(name, strconv.Itoa(*v))
		}
	}
	for name, v := range f.times {
		if !v.IsZero() {
			query.Set(name, v.String())
		}
	}
	for name, v := range f.lists {
		query[name] = *v
	}
	if encoded := query.Encode(); encoded != "" {
		return prefix + "?" + encoded
	}
	return prefix
}

// fromURL returns the request that a URL holds. A query parameter that it does
// not know is an error, since a misspelt filter would widen the answer.
func (r route) fromURL(parameter, rawQuery string) (nlp.Payload, error) {
	var p nlp.Payload
	switch r.request {
	case nlp.TypeAgentGet:
		p = new(nlp.AgentGet)
		if parameter == selfID {
			parameter = ""
		}
	case nlp.TypeDelegationRevoke:
		p = new(nlp.DelegationRevoke)
	case nlp.TypeAuditQuery:
		p = new(nlp.AuditQuery)
	case nlp.TypeRotationQuery:
		p = new(nlp.RotationQuery)
	default:
		p = new(nlp.SecretQuery)
	}
	query, err := url.ParseQuery(rawQuery)
	if err != nil || !utf8.ValidString(parameter) {
		return nil, nlp.Errorf(nlp.ErrMalformed, "the URL is malformed")
	}
	f := fieldsOf(p)
	if f.parameter != nil {
		*f.parameter = parameter
	}
	for name, values := range query {
		if err := f.set(name, values); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// urlFields points to the parts of a request that travel in its URL.
type urlFields struct {
	parameter *string
	text      map[string]*string
	numbers   map[string]*int
	times     map[string]*nlp.Time
	lists     map[string]*[]string
}

func fieldsOf(p nlp.Payload) (f urlFields) {
	switch p := p.(type) {
	case *nlp.AgentGet:
		f.parameter, f.text = &p.InstanceID, map[string]*string{"agent_uri": &p.AgentURI}
	case *nlp.DelegationRevoke:
		f.parameter, f.text = &p.TokenID, map[string]*string{"reason": &p.Reason}
	case *nlp.AuditQuery:
		f.text = map[string]*string{
			"agent_uri": &p.AgentURI, "target": &p.Target, "correlation_id": &p.CorrelationID, "result": &p.Result, "platform": &p.Platform,
		}
		f.numbers = map[string]*int{"page": &p.Page, "page_size": &p.PageSize}
		f.times = map[string]*nlp.Time{"from": &p.TimeRange.From, "to": &p.TimeRange.To}
	case *nlp.RotationQuery:
		f.times, f.lists = map[string]*nlp.Time{"since": &p.Since}, map[string]*[]string{"secrets": &p.Secrets}
	case *nlp.SecretQuery:
		f.text = map[string]*string{"project": &p.Project, "environment": &p.Environment}
	}
	return f
}

func (f urlFields) set(name string, values []string) (err error) {
	switch value := values[0]; {
	case !utf8.ValidString(strings.Join(values, ",")):
		return nlp.Errorf(nlp.ErrMalformed, "the query parameter %.32q is not UTF-8", name)
	case f.lists[name] != nil:
		*f.lists[name] = slices.DeleteFunc(strings.Split(strings.Join(values, ","), ","), func(s string) bool { return s == "" })
	case len(values) > 1:
		return nlp.Errorf(nlp.ErrMalformed, "the query parameter %.32q appears twice", name)
	case f.text[name] != nil:
		*f.text[name] = value
	case f.numbers[name] != nil:
		if *f.numbers[name], err = strconv.Atoi(value); err != nil {
			return nlp.Errorf(nlp.ErrMalformed, "the query parameter %s must be a whole number", name)
		}
	case f.times[name] != nil:
		return f.times[name].UnmarshalText([]byte(value))
	default:
		return nlp.Errorf(nlp.ErrMalformed, "unknown query parameter %.32q", name)
	}
	return nil
}
