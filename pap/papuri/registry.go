package papuri

import (
	"context"
	"net/http"
	"time"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/pap/diddoc"
	"github.com/agentproto/agentproto/pap/internal/web"
)

const (
	registryTimeout = 30 * time.Second
	maxDocumentSize = 64 << 10
)

// fromRegistry fetches /agents/{slug}/. The draft does not say what is there; a
// token needs the agent's DID, so here it is the DID document. With no services,
// the agent's HTTP/JSON routes are under that same path.
func (r *Resolver) fromRegistry(ctx context.Context, u *URI) (*diddoc.Document, error) {
	scheme := "https://"
	if r.cfg.InsecureLoopback && addrfilter.IsLoopbackHost(u.Authority) {
		scheme = "http://"
	}
	base := scheme + u.Authority + "/agents/" + u.Slug
	client := web.FilteredClient(r.cfg.AllowAddress, r.cfg.TLSConfig)
	defer client.CloseIdleConnections()
	ctx, cancel := context.WithTimeout(ctx, registryTimeout)
	defer cancel()
	resp, err := web.Do(ctx, client, http.MethodGet, base+"/", "", nil, maxDocumentSize)
	if err != nil {
		return nil, err
	}
	if resp.Status != http.StatusOK {
		return nil, resp.Unexpected("the registry")
	}
	doc, err := diddoc.Parse(resp.Body)
	if err == nil && len(doc.Services) == 0 {
		doc.Services = []diddoc.Service{{ID: "#pap", Type: diddoc.TypeHTTP, Endpoint: base}}
	}
	return doc, err
}
