package ztnphttp

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/internal/textfile"
	"github.com/agentproto/agentproto/ztnp"
)

const (
	maxKeysTTL        = 24 * time.Hour
	maxRevocationList = 16 << 20
	postTimeout       = 30 * time.Second
)

// RemoteConfig configures a Remote. ID is required.
type RemoteConfig struct {
	// ID is the iss of the Issuer or Sponsor. Its key set must say the same.
	ID string
	// URL is that of the key set, and must be https. Empty means /.well-known/ztnp
	// at ID's host. A Sponsor's is at /.well-known/ztnp-sponsor-keys. Every request
	// goes to this host, and no redirect is followed.
	URL string
	// KeysTTL is how long the key set is kept: an hour if zero, and at most a day.
	KeysTTL time.Duration
	// RevocationsTTL is the same for the revocation list: a minute if zero.
	RevocationsTTL time.Duration

	HTTPClient *http.Client     // nil: http.DefaultClient
	Now        func() time.Time // nil: time.Now
}

// A Remote is an Issuer or a Sponsor that is reached over HTTPS. To those who
// trust it, it is a [ztnp.KeySource]; to its subjects, a [ztnp.AssertionSource].
// It fetches only when asked, and is safe for concurrent use.
type Remote struct {
	id      string
	keysURL *url.URL
	client  http.Client
	now     func() time.Time
	keys    cache[published]
	revoked cache[revocationSet]
}

// published is a well-known document.
type published struct {
	keys        *ztnp.KeySet
	revocations *url.URL // nil if there is no list
}

type revocationSet map[ztnp.Revocation]bool // keys have no Until

// NewRemote returns a Remote. Its errors match ztnp.ErrConfig.
func NewRemote(cfg RemoteConfig) (*Remote, error) {
	u, err := url.Parse(cmp.Or(cfg.URL, cfg.ID))
	switch {
	case cfg.ID == "":
		return nil, errorf(ztnp.ErrConfig, "set RemoteConfig.ID to the iss of the Issuer or Sponsor")
	case err != nil || u.Scheme != "https" || u.Host == "" || u.User != nil:
		return nil, errorf(ztnp.ErrConfig, "set RemoteConfig.URL to the https URL of the key set, with no user name")
	case min(cfg.KeysTTL, cfg.RevocationsTTL) < 0 || max(cfg.KeysTTL, cfg.RevocationsTTL) > maxKeysTTL:
		return nil, errorf(ztnp.ErrConfig, "set KeysTTL and RevocationsTTL to between zero and %v", maxKeysTTL)
	}
	r := &Remote{id: cfg.ID, keysURL: u, client: *cmp.Or(cfg.HTTPClient, http.DefaultClient), now: cfg.Now}
	if cfg.URL == "" {
		r.keysURL = r.at(pathWellKnown)
	}
	if r.now == nil {
		r.now = time.Now
	}
	r.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	r.keys.fetch, r.keys.ttl, r.keys.now = r.fetchKeys, cmp.Or(cfg.KeysTTL, time.Hour), r.now
	r.revoked.fetch, r.revoked.ttl, r.revoked.now = r.fetchRevocations, cmp.Or(cfg.RevocationsTTL, time.Minute), r.now
	return r, nil
}

func (r *Remote) at(path string) *url.URL {
	return &url.URL{Scheme: "https", Host: r.keysURL.Host, Path: path}
}

// ID implements ztnp.KeySource.
func (r *Remote) ID() string {
	if r == nil {
		return ""
	}
	return r.id
}

// Keys implements ztnp.KeySource. A kid that is not in the cached set causes one
// refetch, at most every ten seconds. Past KeysTTL, a failed fetch is an error.
func (r *Remote) Keys(ctx context.Context, kid string) (*ztnp.KeySet, error) {
	doc, err := r.keys.get(ctx, func(doc *published) bool {
		_, known := doc.keys.Key(kid)
		return known || kid == ""
	})
	if err != nil {
		return nil, err
	}
	return doc.keys, nil
}

func always[T any](*T) bool { return true }

// Revoked implements ztnp.KeySource. If the key set names no revocation list,
// nothing is revoked. If it names one that cannot be had, that is an error.
func (r *Remote) Revoked(ctx context.Context, subject, assertionID string) (bool, error) {
	set, err := r.revoked.get(ctx, always)
	if err != nil {
		return false, err
	}
	return (*set)[ztnp.Revocation{Subject: subject}] || (*set)[ztnp.Revocation{AssertionID: assertionID}], nil
}

func (r *Remote) fetchKeys(ctx context.Context) (*published, error) {
	data, err := r.do(ctx, http.MethodGet, r.keysURL, nil, ztnp.MaxMessageSize)
	if err != nil {
		return nil, err
	}
	var doc published
	if doc.keys, err = ztnp.ParseKeySet(data); err != nil {
		return nil, err
	}
	if doc.keys.ID() != r.id {
		return nil, errorf(ztnp.ErrIssuerUnknown, "the key set at %s is that of %.100q, not %q", r.keysURL, doc.keys.ID(), r.id)
	}
	var members struct {
		List *string `json:"revocation_list"`
	}
	if err := unmarshalFile(data, &members); err != nil || members.List != nil && !strings.HasPrefix(*members.List, "/") {
		return nil, errorf(ztnp.ErrMalformed, "revocation_list must be a path on the key set's own host")
	}
	if members.List != nil {
		doc.revocations = r.at(*members.List)
	}
	return &doc, nil
}

func (r *Remote) fetchRevocations(ctx context.Context) (*revocationSet, error) {
	set := revocationSet{}
	doc, err := r.keys.get(ctx, always)
	if err != nil || doc.revocations == nil {
		return &set, err
	}
	data, err := r.do(ctx, http.MethodGet, doc.revocations, nil, maxRevocationList)
	if err != nil {
		return nil, err
	}
	var list revocationList
	if err := unmarshalFile(data, &list); err != nil || list.Issuer != r.id || list.Revoked == nil {
		return nil, &ztnp.Error{Code: ztnp.ErrMalformed, Detail: fmt.Sprintf("%s is not the revocation list of %q", doc.revocations, r.id), Err: err}
	}
	for _, entry := range list.Revoked {
		if (entry.Subject == "") == (entry.AssertionID == "") {
			return nil, errorf(ztnp.ErrMalformed, "each entry of the revocation list must have one of sub and jti")
		}
		set[ztnp.Revocation{Subject: entry.Subject, AssertionID: entry.AssertionID}] = true
	}
	return &set, nil
}

// unmarshalFile reads a document that may be a static file, as a person saved it.
func unmarshalFile[T any](data []byte, v *T) error {
	text, err := textfile.Decode(data)
	if err != nil {
		return err
	}
	return strictjson.Unmarshal(text, v)
}

// Enroll applies to the Issuer as the holder of key, and returns the new subject's
// credential, which r renews. Keep its Assertion: enrolling again makes another subject.
func (r *Remote) Enroll(ctx context.Context, key crypto.Signer, application ztnp.Application) (ztnp.Credential, error) {
	body, err := application.Sign(key, r.id, r.now())
	if err != nil {
		return ztnp.Credential{}, err
	}
	assertion, err := r.post(ctx, pathRegister, body)
	if err != nil {
		return ztnp.Credential{}, err
	}
	return ztnp.Credential{Assertion: assertion, Source: r}, nil
}

// Assert implements ztnp.AssertionSource.
func (r *Remote) Assert(ctx context.Context, request string) (string, error) {
	body, err := strictjson.Marshal(assertionRequest{request})
	if err != nil {
		return "", errorf(ztnp.ErrMalformed, "the request is not UTF-8")
	}
	return r.post(ctx, pathAssertion, body)
}

func (r *Remote) post(ctx context.Context, path string, body []byte) (assertion string, _ error) {
	ctx, cancel := context.WithTimeout(ctx, postTimeout)
	defer cancel()
	data, err := r.do(ctx, http.MethodPost, r.at(path), body, ztnp.MaxMessageSize)
	if err != nil {
		return "", err
	}
	var resp assertionResponse
	if err := strictjson.Unmarshal(data, &resp); err != nil || resp.Assertion == "" {
		return "", errorf(ztnp.ErrMalformed, "the answer of %s has no assertion", r.at(path))
	}
	return resp.Assertion, nil
}

func (r *Remote) do(ctx context.Context, method string, u *url.URL, body []byte, limit int64) ([]byte, error) {
	what := method + " " + u.String()
	req, err := http.NewRequestWithContext(ctx, method, u.String(), bytes.NewReader(body))
	if err != nil {
		return nil, unavailable(what, err)
	}
	req.Header.Set("Accept", "application/json")
	if body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	resp, err := r.client.Do(req)
	if err != nil {
		return nil, unavailable(what, err)
	}
	defer resp.Body.Close()
	if err := ResponseError(resp); err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusCreated {
		return nil, unavailable(what, fmt.Errorf("status %d", resp.StatusCode))
	}
	data, err := readBody(resp.Body, resp.ContentLength, limit)
	if err != nil && !errors.Is(err, errTooLarge) {
		return nil, unavailable(what, err)
	}
	return data, err
}
