package provider

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/internal/textfile"
	"github.com/agentproto/agentproto/nlp"
)

// An Issuer is a vendor whose attestations are trusted, for the agents whose
// URI has its domain (chapter 01 §8).
type Issuer struct {
	// Domain is required.
	Domain string
	// Keys is a JSON Web Key Set. Nil: the set is fetched from URL.
	Keys []byte
	// URL must be https. Empty: https://Domain/.well-known/nl-protocol/jwks.json.
	URL string
}

// The life of fetched keys is that of chapter 01 §8.3 and §8.6. The pause
// between fetches keeps made-up key IDs from flooding the vendor.
const (
	keysRefresh    = time.Hour
	keysLifetime   = 24 * time.Hour
	keysPause      = 30 * time.Second
	keysTimeout    = 10 * time.Second
	maxKeySetBytes = 256 << 10
)

type namedKey struct {
	id  string
	key jose.PublicKey
}

// A keySet is one issuer's keys. Its url is empty if they are fixed.
type keySet struct {
	url    string
	client http.Client
	state  atomic.Pointer[keyState]
	// fetching is held by the one caller that fetches.
	fetching chan struct{}
}

type keyState struct {
	keys           []namedKey
	fetched, tried time.Time
	err            error // of the last try
}

func newKeySets(issuers []Issuer, client *http.Client) (map[string]*keySet, error) {
	sets := map[string]*keySet{}
	for _, issuer := range issuers {
		if !isDomain(issuer.Domain) || sets[issuer.Domain] != nil {
			return nil, configError("each of Issuers needs its own Domain in lower case, not %q", issuer.Domain)
		}
		set, state := &keySet{url: issuer.URL, client: *client, fetching: make(chan struct{}, 1)}, new(keyState)
		set.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
		if issuer.Keys == nil && issuer.URL == "" {
			set.url = "https://" + issuer.Domain + "/.well-known/nl-protocol/jwks.json"
		}
		if issuer.Keys != nil && issuer.URL == "" {
			data, err := textfile.Decode(issuer.Keys)
			if err == nil {
				state.keys, err = parseFixedKeys(data)
			}
			if err != nil {
				return nil, configError("the Keys of issuer %s: %v", issuer.Domain, err)
			}
		} else if u, err := url.Parse(set.url); err != nil || u.Scheme != "https" || u.Host == "" || u.User != nil || issuer.Keys != nil {
			return nil, configError("issuer %s takes either Keys, or an https URL without a password", issuer.Domain)
		}
		set.state.Store(state)
		sets[issuer.Domain] = set
	}
	return sets, nil
}

// parseKeySet returns the usable keys, and the faults of the others. Even with
// none, the set replaces the last one, or a withdrawn key would stay in force.
func parseKeySet(data []byte) (keys []namedKey, faults []error, err error) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := strictjson.Unmarshal(data, &set); err != nil {
		return nil, nil, err
	}
	if set.Keys == nil {
		return nil, nil, errors.New(`it has no member "keys"`)
	}
	for i, member := range set.Keys {
		var jwk jose.JWK
		var key jose.PublicKey
		err := strictjson.Unmarshal(member, &jwk)
		if err == nil {
			key, err = jwk.PublicKey()
		}
		switch {
		case errors.Is(err, jose.ErrUnsupportedKey): // RFC 7517 §5
		case err != nil:
			faults = append(faults, fmt.Errorf("key %d: %w", i+1, err))
		case jwk.Kid != "" && slices.ContainsFunc(keys, func(k namedKey) bool { return k.id == jwk.Kid }):
			faults = append(faults, fmt.Errorf("two keys have the kid %.64q", jwk.Kid))
		default:
			keys = append(keys, namedKey{jwk.Kid, key})
		}
	}
	return keys, faults, nil
}

// parseFixedKeys refuses any fault, since a person can mend it.
func parseFixedKeys(data []byte) ([]namedKey, error) {
	keys, faults, err := parseKeySet(data)
	if err = cmp.Or(err, cmp.Or(faults...)); err == nil && len(keys) == 0 {
		err = errors.New(`"keys" holds no public signing key`)
	}
	return keys, err
}

// lookup takes an empty kid for the only key, if there is just one.
func (s *keyState) lookup(kid string) (jose.PublicKey, bool) {
	for _, k := range s.keys {
		if kid == "" && len(s.keys) == 1 || kid != "" && k.id == kid {
			return k.key, true
		}
	}
	return jose.PublicKey{}, false
}

func (s *keySet) find(ctx context.Context, kid string, now time.Time) (jose.PublicKey, error) {
	state := s.state.Load()
	key, ok := state.lookup(kid)
	if s.url != "" && (!ok || now.Sub(state.fetched).Abs() >= keysRefresh) {
		select {
		case s.fetching <- struct{}{}:
			state = s.refresh(ctx, now)
			<-s.fetching
		case <-ctx.Done():
			return key, storeError(context.Cause(ctx))
		}
		if now.Sub(state.fetched).Abs() >= keysLifetime {
			return key, &nlp.Error{Code: nlp.ErrAttestationInvalid, Detail: "the vendor's keys cannot be fetched", Err: state.err}
		}
		key, ok = state.lookup(kid)
	}
	if !ok {
		return key, invalidAttestation("its kid names none of the vendor's keys")
	}
	return key, nil
}

func (s *keySet) refresh(ctx context.Context, now time.Time) *keyState {
	state := *s.state.Load()
	if now.Sub(state.tried).Abs() >= keysPause {
		keys, err := s.fetch(ctx)
		if state.tried, state.err = now, err; err == nil {
			state.keys, state.fetched = keys, now
		}
		s.state.Store(&state)
	}
	return &state
}

func (s *keySet) fetch(ctx context.Context) ([]namedKey, error) {
	// One caller's hanging up must not cost the others their turn.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), keysTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.url, nil)
	if err != nil {
		return nil, err
	}
	request.Close = true // once an hour needs no idle connection
	response, err := s.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(io.LimitReader(response.Body, maxKeySetBytes+1))
	switch {
	case err != nil:
		return nil, err
	case response.StatusCode != http.StatusOK:
		return nil, fmt.Errorf("%s answered HTTP %d", s.url, response.StatusCode)
	case len(data) > maxKeySetBytes:
		return nil, fmt.Errorf("%s is larger than %d bytes", s.url, maxKeySetBytes)
	}
	keys, _, err := parseKeySet(data)
	return keys, err
}
