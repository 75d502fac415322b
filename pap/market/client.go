package market

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/vocab"
	"github.com/agentproto/agentproto/pap/internal/web"
)

const (
	requestTimeout = 30 * time.Second
	maxCursor      = 1024
)

// ClientConfig configures a [Client].
type ClientConfig struct {
	// URL is the registry's https address, under which /federation/ lies. Required.
	URL string
	// HTTPClient makes the requests, less its cookies and redirects. Nil:
	// http.DefaultClient.
	HTTPClient *http.Client
	// MaxResults is how many advertisements one search may read. Zero: 100,000.
	MaxResults int
	// AllowForeignSigner is as in [RegistryConfig].
	AllowForeignSigner bool
	// InsecureLoopback accepts an http URL on a loopback host.
	InsecureLoopback bool
}

// A Client talks to a registry that it need not trust: it verifies and filters
// every advertisement itself. Each request may take 30 seconds. It is safe for
// concurrent use.
type Client struct {
	base               string
	http               *http.Client
	maxResults         int
	allowForeignSigner bool
}

// NewClient returns a Client.
func NewClient(cfg ClientConfig) (*Client, error) {
	base, err := parseEndpoint("ClientConfig.URL", cfg.URL, cfg.InsecureLoopback)
	if err != nil {
		return nil, err
	}
	if cfg.MaxResults < 0 {
		return nil, fault.Config("set ClientConfig.MaxResults to a positive value, or to zero for its default")
	}
	return &Client{base, web.Client(cfg.HTTPClient), cmp.Or(cfg.MaxResults, 100_000), cfg.AllowForeignSigner}, nil
}

// Search is [Registry.Search] on the registry's answer. It follows pages, and
// leaves out repeats and whatever does not verify.
func (c *Client) Search(ctx context.Context, q Query) ([]*VerifiedAdvertisement, error) {
	return c.search(ctx, q, false, nil)
}

// SearchSatisfiable is [Registry.SearchSatisfiable]. The available properties
// are not sent: which ones a person holds is itself personal.
func (c *Client) SearchSatisfiable(ctx context.Context, q Query, available []string) ([]*VerifiedAdvertisement, error) {
	return c.search(ctx, q, true, available)
}

func (c *Client) search(ctx context.Context, q Query, satisfiable bool, available []string) ([]*VerifiedAdvertisement, error) {
	f, err := q.filter(satisfiable, available)
	if err != nil {
		return nil, err
	}
	var found []*VerifiedAdvertisement
	seen := map[string]bool{}
	err = c.pages(ctx, q, func(ads []*Advertisement) bool {
		for _, a := range ads {
			if a == nil || !f.matches(a) {
				continue
			}
			if v, err := a.verify(c.allowForeignSigner); err == nil && !seen[v.hash] {
				seen[v.hash] = true
				if found = append(found, v); len(found) == f.Limit {
					return false
				}
			}
		}
		return true
	})
	if err != nil {
		return nil, err
	}
	return found, nil
}

func (f Filter) matches(a *Advertisement) bool {
	unavailable := func(ref string) bool { return !slices.Contains(f.Available, vocab.Normalize(ref)) }
	return slices.Contains(a.Capability, f.Action) && (f.Object == "" || slices.Contains(a.ObjectTypes, f.Object)) &&
		(!f.Satisfiable || !slices.ContainsFunc(a.RequiresDisclosure, unavailable))
}

// pages gives each page to more, until it returns false. An advertisement that
// does not decode is nil, so that one bad entry costs no good one.
func (c *Client) pages(ctx context.Context, q Query, more func([]*Advertisement) bool) error {
	params := url.Values{"action": {q.Action}, "page_size": {strconv.Itoa(maxPage)}}
	if q.Object != "" {
		params.Set("object", q.Object)
	}
	for read, cursors := 0, map[string]bool{}; ; {
		page, err := call[queryResponse](ctx, c, queryPath+"?"+params.Encode(), nil)
		if err != nil {
			return err
		}
		if page.Type != typeQueryResponse {
			return errAnswer(page.Type, typeQueryResponse)
		}
		if read += len(page.Advertisements); read > c.maxResults {
			return fault.New(pap.ErrLimit, "", "the registry answers with over %d advertisements", c.maxResults)
		}
		ads := make([]*Advertisement, len(page.Advertisements))
		for i, data := range page.Advertisements {
			ads[i], _ = decodeAdvertisement(data)
		}
		if !more(ads) || !page.HasMore {
			return nil
		}
		next := page.NextCursor
		if len(ads) == 0 || next == "" || len(next) > maxCursor || cursors[canon.Hash([]byte(next))] {
			return fault.New(pap.ErrMalformed, "10.4", "the registry's pages do not advance")
		}
		cursors[canon.Hash([]byte(next))] = true
		params.Set("cursor", next)
	}
}

// Announce offers an advertisement, and reports whether the registry took it
// as new. A refusal that the registry explains is an error.
func (c *Client) Announce(ctx context.Context, a *Advertisement) (bool, error) {
	v, err := a.verify(c.allowForeignSigner)
	if err != nil {
		return false, err
	}
	return c.announce(ctx, announce{Advertisement: v.data})
}

func (c *Client) announce(ctx context.Context, m announce) (bool, error) {
	m.Type = typeAnnounce
	body, err := strictjson.Marshal(m)
	if err != nil {
		return false, fault.Wrap(pap.ErrMalformed, "announcement", err)
	}
	switch ack, err := call[announceAck](ctx, c, announcePath, body); {
	case err != nil:
		return false, err
	case ack.Type != typeAnnounceAck:
		return false, errAnswer(ack.Type, typeAnnounceAck)
	case !ack.Accepted && ack.Code != "":
		return false, remoteError(ack.Code, ack.Message)
	default:
		return ack.Accepted, nil
	}
}

// peers returns the registry's peer list, unchecked.
func (c *Client) peers(ctx context.Context) ([]wirePeer, error) {
	list, err := call[peerListResponse](ctx, c, peersPath, nil)
	if err != nil {
		return nil, err
	}
	if list.Type != typePeerListResponse {
		return nil, errAnswer(list.Type, typePeerListResponse)
	}
	return list.Peers, nil
}

// prove has the registry show that did holds this very endpoint.
func (c *Client) prove(ctx context.Context, did pap.DID) error {
	var random [32]byte
	rand.Read(random[:])
	nonce := canon.Encode(random[:])
	answer, err := call[identity](ctx, c, identityPath+"?nonce="+nonce, nil)
	if err != nil {
		return err
	}
	if document.Verify("registry identity", did, answer.Proof, identityForm(c.base, nonce)) != nil {
		return fault.New(pap.ErrUntrusted, "10.7.1", "%.200q did not prove that it is %s", c.base, did)
	}
	return nil
}

// call posts body, or gets path if there is none.
func call[T any](ctx context.Context, c *Client, path string, body []byte) (*T, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	method, mediaType := http.MethodGet, ""
	if body != nil {
		method, mediaType = http.MethodPost, web.JSON
	}
	resp, err := web.Do(ctx, c.http, method, c.base+path, mediaType, body, maxAnswer)
	if err != nil {
		return nil, err
	}
	if resp.Status == http.StatusOK {
		if (canon.Layout{"advertisements": canon.RawItems}).Overfull(resp.Body, maxAnswerItems) {
			return nil, fault.New(pap.ErrLimit, "", "the registry's answer has over %d list items", maxAnswerItems)
		}
		return document.Decode[T]("the registry's answer", resp.Body, maxAnswer)
	}
	if m, err := pap.ParseMessage(resp.Body); err == nil && m.Type == pap.TypeError {
		return nil, remoteError(m.Code, m.Text)
	}
	return nil, resp.Unexpected("the registry")
}

func errAnswer(got, want string) error {
	return fault.New(pap.ErrUnexpected, "10.4", "the registry answered with %.80q, not %s", got, want)
}
