package papuri

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/diddoc"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// Codes of this package. Show the error in place of the link (section 15.3),
// except for ErrSpecialLink, which is silent (section 15.6).
const (
	ErrUnresolved  pap.Code = "UriUnresolved"          // no step found an agent for the action
	ErrRecapture   pap.Code = "RecaptureUnavailable"   // a pap+https or pap+wss URI
	ErrSpecialLink pap.Code = "SpecialAuthorityInLink" // an agent's link to receipt, canvas or settings
	ErrUnconfirmed pap.Code = "LinkNotConfirmed"       // the principal did not agree to an agent's link
)

// An Entry is an agent in the local catalog.
type Entry struct {
	// Name has letters, digits, '-' and '_'. Case does not matter.
	Name  string
	Agent pap.DID
	// Capabilities are the action types that it advertises, such as "schema:SearchAction".
	Capabilities []string
}

// Config configures a [Resolver].
type Config struct {
	// Documents finds the services of a DID. Nil: none is known.
	Documents diddoc.Resolver
	// Catalog is searched in order. Agents may share a name.
	Catalog []Entry
	// Confirm shows the principal a link's whole text and its agent, and reports
	// whether they agree. Nil: no link is followed.
	Confirm func(ctx context.Context, link Link) (bool, error)
	// TLSConfig is for registries. It is optional.
	TLSConfig *tls.Config
	// AllowAddress decides on each address of a registry. Nil: public addresses.
	AllowAddress func(netip.Addr) bool
	// InsecureLoopback also allows loopback registries, and asks them over http.
	InsecureLoopback bool
}

// A Resolver turns URIs into targets. It is safe for concurrent use.
type Resolver struct{ cfg Config }

// NewResolver returns a Resolver, or an error that matches [pap.ErrConfig].
func NewResolver(cfg Config) (*Resolver, error) {
	cfg.Catalog = slices.Clone(cfg.Catalog)
	for i, e := range cfg.Catalog {
		name := strings.ToLower(e.Name)
		if !consistsOf(e.Name, "-_") || !isCatalogName(name) {
			return nil, fault.Config("set Catalog[%d].Name to letters, digits, '-' and '_', other than localhost, receipt, canvas or settings", i)
		}
		if _, err := pap.ParseDID(string(e.Agent)); err != nil {
			return nil, fault.Wrap(pap.ErrConfig, fmt.Sprintf("set Catalog[%d].Agent", i), err)
		}
		cfg.Catalog[i] = Entry{name, e.Agent, slices.Clone(e.Capabilities)}
	}
	if cfg.Documents == nil {
		cfg.Documents = diddoc.Static{}
	}
	cfg.TLSConfig, cfg.AllowAddress = cfg.TLSConfig.Clone(), web.AddressRule(cfg.AllowAddress, cfg.InsecureLoopback)
	return &Resolver{cfg}, nil
}

// A Target is a resolved URI.
type Target struct {
	URI *URI
	// Document is the agent's. It is nil for [KindSpecial], which the caller
	// opens locally.
	Document *diddoc.Document
}

// Request returns the request that t stands for. Its Input is the URI's
// parameters as a JSON object, a repeated one as an array. It discloses nothing.
func (t *Target) Request() pap.Request {
	req := pap.Request{Action: t.URI.Action}
	if t.Document != nil {
		req.Target = t.Document.ID
	}
	input := map[string]json.RawMessage{}
	// Parse has checked that all of this is UTF-8, so it encodes.
	for key, values := range t.URI.Params {
		if len(values) == 1 {
			input[key], _ = strictjson.Marshal(values[0])
		} else {
			input[key], _ = strictjson.Marshal(values)
		}
	}
	if len(input) > 0 {
		req.Input, _ = strictjson.Marshal(input)
	}
	return req
}

// Resolve takes a URI that the principal typed through the steps of section
// 15.3. Only the last step, for a registry host, uses the network itself.
func (r *Resolver) Resolve(ctx context.Context, text string) (*Target, error) {
	u, err := Parse(text)
	if err != nil {
		return nil, err
	}
	if err := u.checkScheme(); err != nil {
		return nil, err
	}
	t := &Target{URI: u}
	switch u.Kind {
	case KindSpecial:
	case KindDID:
		t.Document, err = r.document(ctx, pap.DID(u.Authority))
	case KindCatalog:
		t.Document, err = r.fromCatalog(ctx, u)
	case KindRegistry:
		t.Document, err = r.fromRegistry(ctx, u)
	}
	if err != nil {
		return nil, fault.Wrap(ErrUnresolved, fmt.Sprintf("%.200q", text), err)
	}
	return t, nil
}

// Follow is Resolve for a link that an agent supplied (section 15.6). It
// refuses a special authority, and looks nothing up until the principal agrees.
func (r *Resolver) Follow(ctx context.Context, link Link) (*Target, error) {
	if namesSpecial(link.Text) {
		return nil, fault.New(ErrSpecialLink, "15.6", "an agent's link may not open receipt, canvas or settings")
	}
	u, err := Parse(link.Text)
	if err != nil {
		return nil, err
	}
	if err := u.checkScheme(); err != nil {
		return nil, err
	}
	if r.cfg.Confirm == nil {
		return nil, fault.New(ErrUnconfirmed, "15.6", "set Confirm to follow an agent's links")
	}
	if ok, err := r.cfg.Confirm(ctx, link); err != nil || !ok {
		return nil, &pap.Error{Code: ErrUnconfirmed, Rule: "15.6", Detail: "the principal did not agree to the link", Err: err}
	}
	return r.Resolve(ctx, link.Text)
}

func (u *URI) checkScheme() error {
	if u.Scheme != SchemePAP {
		return fault.New(ErrRecapture, "15.5", "recapture enforcement for %s:// is not available, and the request is not made without it", u.Scheme)
	}
	return nil
}

func (r *Resolver) document(ctx context.Context, did pap.DID) (*diddoc.Document, error) {
	doc, err := r.cfg.Documents.Resolve(ctx, did)
	if err == nil && (doc == nil || doc.ID != did) {
		return nil, fault.New(pap.ErrDID, "14.4", "the resolver returned no document of %s", did)
	}
	return doc, err
}

// fromCatalog passes over an agent that does not advertise the action (section 15.4).
func (r *Resolver) fromCatalog(ctx context.Context, u *URI) (*diddoc.Document, error) {
	for _, e := range r.cfg.Catalog {
		if e.Name == u.Authority && slices.Contains(e.Capabilities, u.Action) {
			return r.document(ctx, e.Agent)
		}
	}
	return nil, errors.New("the catalog has no agent of that name that offers the action")
}
