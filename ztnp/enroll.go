package ztnp

import (
	"context"
	"crypto"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
)

// Assessment is an Issuer's finding about a subject.
type Assessment struct {
	// Subject is its sub, which must never have been used. Empty means a new
	// random one, which says nothing about its holder (section 15).
	Subject string
	Posture Posture
	// Expires is when the finding lapses, and assertions stop. Zero means in 90 days.
	Expires time.Time
}

const defaultAssessmentLifetime = 90 * 24 * time.Hour

// Applicant is an application for assessed enrollment, whose author has proved
// that it holds Key. What Application says is only its own word.
type Applicant struct {
	Application
	Key crypto.PublicKey
	// ClientKey names where the application came from, as given to Enroll.
	ClientKey string
	// Sponsorship is the verified statement of one of the Issuer's Sponsors, or nil.
	Sponsorship *Sponsorship
}

// Provision enrolls a subject as assessed, on the operator's word that it holds key
// (section 10.4). It returns the assertion for the subject's [Credential].
func (i *Issuer) Provision(ctx context.Context, key crypto.PublicKey, a Assessment) (string, error) {
	public, err := supported(jose.NewPublicKey(key))
	if err != nil {
		return "", errorf(ErrConfig, "the subject key: %v", err)
	}
	text, e := i.add(ctx, &record{Mode: EnrollAssessed, Key: public.JWK()}, a)
	return text, orNil(e)
}

// Enroll acts on what [Application.Sign] returned, and returns the assertion for
// the new subject's [Credential]. clientKey names the applicant's network or account,
// for the rate limits.
func (i *Issuer) Enroll(ctx context.Context, application []byte, clientKey string) (string, error) {
	text, e := i.enroll(ctx, application, clientKey)
	if e != nil {
		i.emit(ctx, Event{Kind: EventEnrollmentRefused, Err: e})
	}
	return text, orNil(e)
}

func (i *Issuer) enroll(ctx context.Context, application []byte, clientKey string) (string, *Error) {
	now := i.now()
	// Anyone can sign an application, and each takes a place in the replay store.
	if !i.applyRate.Allow(clientKey, now).Allowed {
		return "", errorf(ErrRateLimited, "one client may apply %d times a minute", i.limits.Applications)
	}
	app, key, proof, e := i.verifyApplication(application)
	if e != nil {
		return "", e
	}
	rec := &record{Mode: app.Mode, Key: key.JWK()}
	applicant := &Applicant{Application: app, Key: key.Crypto(), ClientKey: clientKey}
	var vouched *sponsorshipClaims
	switch {
	case app.Mode == EnrollSelf && i.selfFramework == "", app.Mode == EnrollAssessed && i.assess == nil:
		return "", errorf(ErrEnrollmentDenied, "this Issuer does not offer %s enrollment", app.Mode)
	case app.Mode == EnrollSelf && app.Statement != "":
		return "", errorf(ErrSponsorship, "self-enrollment takes no Sponsor")
	case app.Mode == EnrollSelf && !i.selfRate.Allow(clientKey, now).Allowed:
		return "", errorf(ErrRateLimited, "one client may self-enroll %d times a minute", i.limits.SelfEnrollments)
	case app.Statement != "":
		if vouched, e = i.verifySponsorship(ctx, app.Statement, key, now); e != nil {
			return "", e
		}
		applicant.Sponsorship, rec.Sponsor = vouched.sponsorship(key), vouched.Issuer
	}
	if e := proof.consume(ctx, i.store, ErrPossessionInvalid, "application", key.Thumbprint(), i.limits.ClockSkew, now); e != nil {
		return "", e
	}

	if app.Mode == EnrollSelf {
		// Nobody has vouched for the target that it claims, so it gets none but its own name.
		subject := newSubject()
		scope := Scope{Kind: app.Kind, Target: subject}
		return i.add(ctx, rec, Assessment{Subject: subject, Posture: Posture{Framework: i.selfFramework, Tier: maxSelfTier, Scope: scope}})
	}
	assessment, err := i.assess(ctx, applicant)
	if err != nil {
		return "", refusal("the assessment", err)
	}
	if vouched != nil {
		// Only now, so that a failed assessment does not waste the statement.
		if e := useOnce(ctx, i.store, ErrSponsorship, "Sponsor's statement", fromUnix(vouched.Expires), now, vouched.Issuer, vouched.ID); e != nil {
			return "", e
		}
	}
	return i.add(ctx, rec, assessment)
}

func newSubject() string { return uuid.New().URN() }

// prepare completes rec from a, and signs its first assertion. Signing comes before
// storing, so that a posture that cannot be issued does not use up its subject.
func (i *Issuer) prepare(rec *record, a Assessment) (data []byte, text, id string, e *Error) {
	if a.Expires.IsZero() {
		a.Expires = i.now().Add(defaultAssessmentLifetime)
	}
	rec.Version, rec.Expires, rec.Posture, rec.Private = recordVersion, a.Expires.Unix(), a.Posture.wire(), a.Posture.Private
	if !validID(a.Subject) || !validTime(rec.Expires) {
		return nil, "", "", errorf(ErrConfig, "the Assessment's Subject or Expires is not valid")
	}
	_, err := rec.Posture.posture()
	if err == nil {
		err = a.Posture.checkPrivate()
	}
	if err == nil {
		data, err = strictjson.Marshal(rec)
	}
	if err == nil {
		err = strictjson.Check(data)
	}
	if err != nil {
		return nil, "", "", errorf(ErrConfig, "the Assessment's Posture: %s", printable(err.Error()))
	}
	if e := a.Posture.checkTierCap(rec.Mode); e != nil {
		return nil, "", "", e
	}
	text, id, e = i.signAssertion(a.Subject, rec, BindNonceSig, nil)
	return data, text, id, e
}

func (i *Issuer) add(ctx context.Context, rec *record, a Assessment) (string, *Error) {
	if a.Subject == "" {
		a.Subject = newSubject()
	}
	data, text, id, e := i.prepare(rec, a)
	if e != nil {
		return "", e
	}
	added, err := i.store.AddEnrollment(ctx, a.Subject, data)
	if err != nil {
		return "", unavailable("the store", err)
	}
	if !added {
		return "", errorf(ErrEnrollmentDenied, "the subject %.100q is enrolled or was revoked; a sub is never reused", a.Subject)
	}
	i.emit(ctx, Event{Kind: EventEnrolled, Subject: a.Subject, ID: id})
	return text, nil
}

// Reassess replaces the finding about a.Subject, and returns a new assertion. The
// subject keeps its key and enrollment mode, and so its tier cap. Assertions issued
// before stay valid until they expire or are revoked.
func (i *Issuer) Reassess(ctx context.Context, a Assessment) (string, error) {
	rec, e := i.load(ctx, a.Subject)
	if e != nil {
		return "", e
	}
	data, text, id, e := i.prepare(rec, a)
	if e != nil {
		return "", e
	}
	updated, err := i.store.UpdateEnrollment(ctx, a.Subject, data)
	if err != nil {
		return "", unavailable("the store", err)
	}
	if !updated {
		return "", errorf(ErrEnrollmentDenied, "the subject %.100q has been revoked", a.Subject)
	}
	i.emit(ctx, Event{Kind: EventAssertionIssued, Subject: a.Subject, ID: id})
	return text, nil
}
