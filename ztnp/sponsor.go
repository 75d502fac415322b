package ztnp

import (
	"context"
	"crypto"
	"encoding/json"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp/internal/token"
)

// Sponsorship is a Sponsor's word about who holds a key (section 10.3). It earns
// one enrollment at one Issuer. A Sponsor publishes its own key with [NewKeySet].
type Sponsorship struct {
	Sponsor string           // the iss of the Sponsor's key set
	Issuer  string           // the ID of the Issuer that it is addressed to
	Key     crypto.PublicKey // the applicant's subject key
	Subject string           // who the Sponsor says that is
	Expires time.Time        // at most 30 days after it is presented
	// Claims is anything else for the assessment, such as the hash of an image.
	Claims map[string]json.RawMessage
}

type sponsorshipClaims struct {
	Issuer   string                     `json:"iss"`
	Audience string                     `json:"aud"`
	Subject  string                     `json:"sub"`
	Expires  int64                      `json:"exp"`
	ID       string                     `json:"jti"`
	Cnf      confirmation               `json:"cnf"`
	Claims   map[string]json.RawMessage `json:"claims,omitempty"`
}

// Sign returns the statement for [Application.Statement], under the Sponsor's key.
// Its kid is that key's thumbprint.
func (s Sponsorship) Sign(sponsorKey crypto.Signer) (string, error) {
	signer, err := newSigningKey(sponsorKey)
	if err != nil {
		return "", err
	}
	key, err := supported(jose.NewPublicKey(s.Key))
	if err != nil {
		return "", errorf(ErrConfig, "Sponsorship.Key: %v", err)
	}
	if !validID(s.Sponsor) || !validID(s.Issuer) || !validID(s.Subject) || !validTime(toUnix(s.Expires)) {
		return "", errorf(ErrConfig, "set the Sponsorship's Sponsor, Issuer, Subject and Expires")
	}
	text, e := sign(signer, FormatJWS, token.Sponsorship, sponsorshipClaims{
		Issuer: s.Sponsor, Audience: s.Issuer, Subject: s.Subject, Expires: s.Expires.Unix(),
		ID: newID(""), Cnf: confirmation{Thumbprint: key.Thumbprint()}, Claims: s.Claims,
	})
	return text, orNil(e)
}

func (c *sponsorshipClaims) sponsorship(key jose.PublicKey) *Sponsorship {
	return &Sponsorship{Sponsor: c.Issuer, Issuer: c.Audience, Key: key.Crypto(), Subject: c.Subject, Expires: fromUnix(c.Expires), Claims: c.Claims}
}

func (i *Issuer) verifySponsorship(ctx context.Context, statement string, key jose.PublicKey, now time.Time) (*sponsorshipClaims, *Error) {
	c := new(sponsorshipClaims)
	tok, err := token.Parse(statement, token.Sponsorship, i.limits.TokenSize, c)
	if err != nil {
		return nil, malformed(ErrSponsorship, "not a Sponsor's statement", err)
	}
	sponsor := i.sponsors[c.Issuer]
	if sponsor == nil {
		return nil, errorf(ErrSponsorship, "the sponsor %.100q is not trusted", c.Issuer)
	}
	if e := verifyFrom(ctx, sponsor, tok, algorithms(), now, ErrSponsorship); e != nil {
		return nil, e
	}
	switch {
	case c.Audience != i.id:
		return nil, errorf(ErrSponsorship, "the statement is for another Issuer")
	case c.Cnf.Thumbprint != key.Thumbprint():
		return nil, errorf(ErrSponsorship, "the statement is about another key")
	case !validID(c.ID) || !validID(c.Subject):
		return nil, errorf(ErrSponsorship, "the statement lacks a valid jti or sub")
	case c.Expires <= now.Unix() || c.Expires > now.Add(maxAssertionLifetime).Unix():
		return nil, errorf(ErrSponsorship, "the statement has expired, or lasts more than 30 days")
	}
	if revoked, err := sponsor.Revoked(ctx, c.Subject, c.ID); err != nil {
		return nil, unavailable("checking for revocation", err)
	} else if revoked {
		return nil, errorf(ErrSponsorship, "the sponsor has withdrawn the statement")
	}
	return c, nil
}
