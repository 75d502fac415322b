package provider

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/nlp"
)

// A Partner is an organization that this one federates with (chapter 07 §6).
// Its agents still need a [Grant] here, and ours one for @domain/path.
type Partner struct {
	// Agreement is the document that both have signed: see [Agreement].
	Agreement []byte
	// Transport reaches the partner's provider; nlphttp.NewFederationTransport
	// makes one. The Provider closes it. Nil: the partner is only served.
	Transport nlp.Transport
}

type partner struct {
	domain    string
	key       jose.PublicKey
	agreement *agreementDocument
	// client is nil for a partner that is only served.
	client *nlp.Client
}

func newPartners(c *Config, own jose.PublicKey) (map[string]*partner, error) {
	partners := map[string]*partner{}
	for i, given := range c.Partners {
		n, err := partnerOf(given.Agreement, c.Domain, own)
		if err == nil && partners[n.domain] != nil {
			err = errors.New("an earlier one is with the same domain")
		}
		if err != nil {
			return nil, configError("Partners[%d].Agreement: %v", i, err)
		}
		if given.Transport != nil {
			// One attempt, so that a refused connection proves that nothing ran.
			if n.client, err = nlp.NewClient(nlp.ClientConfig{Transport: given.Transport, Attempts: 1, Now: c.Now}); err != nil {
				return nil, err
			}
		}
		partners[n.domain] = n
	}
	return partners, nil
}

func partnerOf(document []byte, domain string, own jose.PublicKey) (*partner, error) {
	a, err := parseAgreement(document)
	if err != nil {
		return nil, err
	}
	if !verifies(a.keys.A, a.signed, a.Signatures.A) || !verifies(a.keys.B, a.signed, a.Signatures.B) {
		return nil, errors.New("it does not have both parties' signatures")
	}
	ourKey, n := a.keys.A, &partner{domain: a.Parties.B.domain(), key: a.keys.B, agreement: &a.agreementDocument}
	if n.domain == domain {
		ourKey, n.domain, n.key = a.keys.B, a.Parties.A.domain(), a.keys.A
	} else if a.Parties.A.domain() != domain {
		return nil, errors.New("neither party is Config.Domain")
	}
	if ourKey.Thumbprint() != own.Thumbprint() {
		return nil, errors.New("our key in it is not that of Config.Signer")
	}
	return n, nil
}

func (n *partner) close() error {
	if n.client == nil {
		return nil
	}
	return n.client.Close()
}

func errNoPartner(domain string) error {
	return nlp.Errorf(nlp.ErrUnknownTrustDomain, "there is no federation agreement with %.64q", domain)
}

// admits applies the agreement, in either direction.
func (n *partner) admits(a *authority, t nlp.ActionType, now nlp.Time) error {
	terms := n.agreement
	tooLong := func(t *token) bool {
		return terms.Policy.TokenSeconds > 0 && int64(t.ExpiresAt.Sub(t.IssuedAt.Time)/time.Second) > terms.Policy.TokenSeconds
	}
	switch {
	case now.Before(terms.From.Time) || !now.Before(terms.Until.Time):
		return nlp.Errorf(nlp.ErrAgreementExpired, "the agreement with %s runs from %v to %v", n.domain, terms.From, terms.Until)
	case !slices.Contains(terms.Policy.ActionTypes, t):
		return (&nlp.Error{Code: nlp.ErrFederationNotAllowed}).With("allowed_action_types", terms.Policy.ActionTypes)
	case a.trust() < terms.Policy.TrustLevel:
		return errTrust(a.trust(), terms.Policy.TrustLevel)
	case len(a.tokens) > terms.Policy.Depth:
		return nlp.Errorf(nlp.ErrDelegationDepth, "the agreement with %s allows %d levels of delegation", n.domain, terms.Policy.Depth)
	case slices.ContainsFunc(a.tokens, tooLong):
		return nlp.Errorf(nlp.ErrFederationNotAllowed, "the agreement with %s allows tokens of at most %d seconds", n.domain, terms.Policy.TokenSeconds)
	}
	return nil
}

// verify checks that a message is the partner's, and is meant for domain.
func (n *partner) verify(payload nlp.Payload, target, domain string, signature *nlp.AlgorithmValue) error {
	data, err := nlp.SigningInput(payload)
	switch {
	case err != nil:
		return err
	case !verifies(n.key, data, signature):
		return nlp.Errorf(nlp.ErrInvalidAgent, "the message is not signed with the key in the agreement")
	case target != domain:
		return nlp.Errorf(nlp.ErrUnknownTrustDomain, "the message is meant for another domain than %s", domain)
	}
	return nil
}

func (n *partner) actor(peer nlp.Peer) actor {
	return actor{uri: "nl://" + n.domain + "/provider/0.0.0", delegatedBy: "partner:" + n.domain, session: "federation", peer: peer}
}

// isForeign reports whether id is domain/instance for one of the partners.
func (p *Provider) isForeign(id string) bool {
	domain, instance, _ := strings.Cut(id, "/")
	return p.partners[domain] != nil && isIdentifier(instance)
}

// foreignURI names all instances of a partner's agent.
func foreignURI(domain, agentURI string) string { return domain + "/" + agentURI }
