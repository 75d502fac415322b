package provider

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

const (
	maxAttestationBytes    = 16 << 10
	maxAttestationLifetime = 24 * time.Hour // chapter 01 §8.2.2
	attestationAudience    = "nl-protocol"
	lastUnixSecond         = 253402300799 // of the year 9999
)

var attestationAlgorithms = []jose.Alg{jose.ES256, jose.ES384, jose.RS256, jose.EdDSA}

type attestationClaims struct {
	Issuer    string          `json:"iss"`
	Subject   string          `json:"sub"`
	Audience  json.RawMessage `json:"aud"`
	IssuedAt  float64         `json:"iat"`
	NotBefore float64         `json:"nbf"`
	Expires   float64         `json:"exp"`
	ID        string          `json:"jti"`
	NL        struct {
		AgentType       string `json:"agent_type"`
		AgentVersion    string `json:"agent_version"`
		ProtocolVersion string `json:"nl_protocol_version"`
	} `json:"nl_claims"`
}

func (c *attestationClaims) isForUs() bool {
	var one string
	var many []string
	return strictjson.Unmarshal(c.Audience, &one) == nil && one == attestationAudience ||
		strictjson.Unmarshal(c.Audience, &many) == nil && slices.Contains(many, attestationAudience)
}

func unixTime(seconds float64) nlp.Time {
	return nlp.NewTime(time.UnixMilli(int64(min(max(seconds, 0), lastUnixSecond) * 1000)))
}

func invalidAttestation(why string) error {
	return nlp.Errorf(nlp.ErrAttestationInvalid, "the attestation does not verify: %s", why)
}

// verifyAttestation follows chapter 01 §8.3. A JWT comes with every action, so
// its jti is not single-use: it belongs to the first instance that shows it.
func (p *Provider) verifyAttestation(ctx context.Context, id *nlp.AgentIdentity, token string) (*nlp.Attestation, error) {
	vendor, _, version, err := nlp.ParseAgentURI(id.AgentURI)
	if err != nil {
		return nil, err
	}
	c, err := p.signedClaims(ctx, vendor, token)
	if err != nil {
		return nil, err
	}
	now, skew := p.now(), p.cfg.Limits.ClockSkew
	issued, expires := unixTime(c.IssuedAt), unixTime(c.Expires)
	switch {
	case c.Issuer != vendor || c.Subject != id.AgentURI:
		return nil, invalidAttestation("iss and sub must be the agent's vendor and URI")
	case !c.isForUs():
		return nil, invalidAttestation("aud must be " + attestationAudience)
	case c.ID == "":
		return nil, invalidAttestation("it has no jti")
	case c.NL.AgentType != id.AgentType || c.NL.AgentVersion != version || !strings.HasPrefix(c.NL.ProtocolVersion, "1."):
		return nil, invalidAttestation("nl_claims must have the agent's type and version, and protocol version 1.0")
	case !expires.After(issued.Time) || expires.Sub(issued.Time) > maxAttestationLifetime:
		return nil, invalidAttestation("exp must be after iat, by at most 24 hours")
	case unixTime(max(c.IssuedAt, c.NotBefore)).After(now.Add(skew)):
		return nil, invalidAttestation("it is not valid yet")
	case !now.Before(expires.Add(skew)):
		return nil, (&nlp.Error{Code: nlp.ErrAttestationExpired}).With("expires_at", expires)
	}
	if id.Attestation == nil || id.Attestation.Token != token {
		owner, err := p.store.SetMark(ctx, markKey("attestation", vendor, c.ID), id.InstanceID, nlp.NewTime(expires.Add(skew)).Time, now.Time)
		if err != nil {
			return nil, storeError(err)
		}
		if owner != id.InstanceID {
			return nil, &nlp.Error{Code: nlp.ErrAttestationReplayed}
		}
	}
	return &nlp.Attestation{Type: "jwt", Token: token, Issuer: vendor, IssuedAt: issued, ExpiresAt: expires}, nil
}

func (p *Provider) signedClaims(ctx context.Context, vendor, token string) (*attestationClaims, error) {
	keys := p.issuers[vendor]
	if keys == nil {
		return nil, invalidAttestation("this provider has no keys for " + vendor)
	}
	if len(token) > maxAttestationBytes {
		return nil, invalidAttestation("it is longer than 16 KiB")
	}
	jws, err := jose.ParseCompact(token)
	if err != nil || !strings.EqualFold(jws.Header.Typ, "JWT") || !slices.Contains(attestationAlgorithms, jws.Header.Alg) {
		return nil, invalidAttestation("it must be a JWT under ES256, ES384, RS256 or EdDSA")
	}
	key, err := keys.find(ctx, jws.Header.Kid, p.cfg.Now())
	if err != nil {
		return nil, err
	}
	if jws.Verify(key) != nil {
		return nil, invalidAttestation("its signature is not the vendor's")
	}
	c := new(attestationClaims)
	if strictjson.Unmarshal(jws.Payload, c) != nil {
		return nil, invalidAttestation("its claims are malformed")
	}
	return c, nil
}

// attest checks the evidence for an agent's trust level before it acts: the
// token that it presents, or else the last one. A first token raises it to L2.
func (p *Provider) attest(ctx context.Context, who *principal, token string) error {
	held := who.Attestation
	if token == "" && held != nil {
		token = held.Token
	}
	if token == "" {
		if p.cfg.RequireAttestation && who.AgentType != "human" {
			return nlp.Errorf(nlp.ErrTrustLevel, "this provider serves only agents that their vendor has attested")
		}
		return nil
	}
	fresh, err := p.verifyAttestation(ctx, &who.AgentIdentity, token)
	if err != nil || held != nil && held.Token == token {
		return err
	}
	who.Attestation, who.TrustLevel = fresh, max(who.TrustLevel, nlp.TrustVendor)
	meta := metadata{"change": text("attested"), "trust_level": text(who.TrustLevel), "issuer": text(fresh.Issuer)}
	return p.amendAgent(ctx, who.actor(), who.InstanceID, meta, func(r *AgentRecord) error {
		if now := r.Identity.Attestation; now != nil && (now.Token == token || now.ExpiresAt.After(fresh.ExpiresAt.Time)) {
			return errUnchanged
		}
		r.Identity.Attestation, r.Identity.TrustLevel = fresh, max(r.Identity.TrustLevel, nlp.TrustVendor)
		return nil
	})
}

// attestPeer is attest for a request that carries no token. The agent's last
// one serves while it verifies, and then that of the connection's handshake.
func (p *Provider) attestPeer(ctx context.Context, who *principal) error {
	if who.Attestation != nil && p.attest(ctx, who, "") == nil {
		return nil
	}
	return p.attest(ctx, who, who.peer.Agent.Attestation)
}

// Certify raises an attested agent to L3 (chapter 01 §7.3). The specification
// gives a certification no format, so it is the administrator who has checked
// it; reference says which one, for the audit log.
func (a *Admin) Certify(ctx context.Context, instanceID, reference string) error {
	return a.do(ctx, func(ctx context.Context) error {
		if reference == "" {
			return nlp.Errorf(nlp.ErrMalformed, "a certification needs a reference")
		}
		meta := metadata{"change": text("certified"), "trust_level": text(nlp.TrustCertified), "certification": text(reference)}
		return a.p.amendAgent(ctx, a.actor, instanceID, meta, func(r *AgentRecord) error {
			if r.Identity.TrustLevel < nlp.TrustVendor {
				return nlp.Errorf(nlp.ErrTrustLevel, "only an agent that its vendor has attested can be certified")
			}
			r.Identity.TrustLevel = nlp.TrustCertified
			return nil
		})
	})
}
