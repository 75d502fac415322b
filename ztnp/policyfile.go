package ztnp

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentproto/agentproto/internal/strictjson"
)

type policyFile struct {
	Version *int `json:"version"`
	Require *struct {
		Framework  *string  `json:"framework_id"`
		Frameworks []string `json:"frameworks_allowed"`
		TierMin    *int     `json:"tier_min"`
		Issuers    []string `json:"issuers_allowed"`
		Subjects   []string `json:"subjects_allowed"`
		Freshness  *int32   `json:"freshness_seconds"`
		Flags      flagSet  `json:"flags"`
		Methods    []string `json:"assessment_method_allowed"`
		PolicyID   *string  `json:"policy_id"`
		PolicyIDs  []string `json:"policy_id_allowed"`
	} `json:"require"`
	Constraints registeredConstraints      `json:"constraints"`
	Custom      map[string]json.RawMessage `json:"custom_constraints"`
}

// ParsePolicy reads a policy in the JSON of appendix C.1, which may have a
// byte-order mark or be UTF-16. So that a slip cannot weaken a policy, a member
// that is unknown, repeated or null is an error that names it. Every error
// matches ErrPolicyIncomplete.
func ParsePolicy(data []byte) (*Rules, error) {
	var f policyFile
	if err := f.decode(data); err != nil {
		return nil, malformed(ErrPolicyIncomplete, "policy", err)
	}
	req := f.Require
	switch {
	case req == nil:
		return nil, errorf(ErrPolicyIncomplete, `the policy has no "require" member`)
	case req.TierMin != nil && req.Framework == nil && req.Issuers == nil && req.Frameworks == nil:
		return nil, errTierAlone()
	case req.Framework != nil && *req.Framework == "":
		return nil, errorf(ErrPolicyIncomplete, "framework_id is empty")
	case req.Freshness != nil && *req.Freshness <= 0:
		return nil, errorf(ErrPolicyIncomplete, "freshness_seconds must be positive; leave it out for no limit")
	case f.Constraints.TTL != nil && *f.Constraints.TTL <= 0:
		return nil, errorf(ErrPolicyIncomplete, "ttl must be positive; leave it out for no limit")
	case req.PolicyID != nil && req.PolicyIDs != nil:
		return nil, errorf(ErrPolicyIncomplete, "give policy_id or policy_id_allowed, not both")
	case req.PolicyID != nil:
		req.PolicyIDs = []string{*req.PolicyID}
	}
	rules := &Rules{
		Framework: deref(req.Framework), FrameworksAllowed: req.Frameworks, TierMin: deref(req.TierMin),
		IssuersAllowed: req.Issuers, SubjectsAllowed: req.Subjects, Freshness: time.Duration(deref(req.Freshness)) * time.Second,
		Flags: req.Flags, AssessmentMethodsAllowed: req.Methods, PolicyIDsAllowed: req.PolicyIDs,
		Constraints: constraintClaims{f.Constraints, f.Custom}.constraints(),
	}
	if e := rules.check(); e != nil {
		return nil, e
	}
	return rules, nil
}

func (f *policyFile) decode(data []byte) error {
	text, err := readFile(data)
	if err != nil {
		return err
	}
	// The version comes first, so that a later format is not reported as a typo.
	var head struct {
		Version *int `json:"version"`
	}
	if err := strictjson.Unmarshal(text, &head); err != nil {
		return err
	}
	if head.Version != nil && *head.Version != 1 {
		return fmt.Errorf("version is %d, and this release reads 1", *head.Version)
	}
	if err := refuseNull(text); err != nil {
		return err
	}
	return strictjson.UnmarshalKnown(text, f)
}

// refuseNull finds a null, which would decode as if the rule were absent. The
// values of custom constraints are their handlers' business.
func refuseNull(text []byte) error {
	dec := jsontext.NewDecoder(bytes.NewBuffer(text))
	for {
		tok, err := dec.ReadToken()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if tok.Kind() != 'n' {
			continue
		}
		if at := string(dec.StackPointer()); !strings.HasPrefix(at, "/custom_constraints/") {
			return fmt.Errorf("%.100q is null", at)
		}
	}
}

func deref[T any](p *T) (value T) {
	if p != nil {
		value = *p
	}
	return value
}
