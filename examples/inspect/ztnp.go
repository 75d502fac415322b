package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"time"

	"github.com/agentproto/agentproto/ztnp"
)

func ztnpKind(flags *flag.FlagSet) decoder {
	keysFile := flags.String("keys", "", "the Issuer's key set `file` (required)")
	policyFile := flags.String("policy", "", "a policy `file` that the assertion must pass")
	var peer ztnp.Peer
	flags.StringVar(&peer.Subject, "subject", "", "the `sub` that it must have")
	flags.StringVar(&peer.Target, "target", "", "the scope.`target` that it must have")
	var challenge ztnp.Challenge
	flags.StringVar(&challenge.Nonce, "nonce", "", "the challenge_`nonce` that it must be bound to")
	flags.StringVar(&challenge.Context, "ctx", "", "that challenge's `ctx`")
	flags.StringVar(&challenge.Audience, "aud", "", "that challenge's `aud`")
	bindingSig := flags.String("binding-sig", "", "the subject's `signature` of that challenge, for the method nonce_sig")

	return func(text []byte, now time.Time) (any, error) {
		unchallenged := challenge.Nonce == ""
		switch {
		case *keysFile == "":
			return nil, fmt.Errorf("%w: give -keys the Issuer's key set", errUsage)
		case unchallenged && challenge.Context+challenge.Audience+*bindingSig != "":
			return nil, fmt.Errorf("%w: -ctx, -aud and -binding-sig need -nonce", errUsage)
		}
		cfg := ztnp.RequesterConfig{
			ID: "inspect", Policy: &ztnp.Rules{}, Now: func() time.Time { return now },
			AllowUnbound: unchallenged, AllowBareNonceSig: true,
		}
		keys, err := ztnpFile(*keysFile, ztnp.ParseKeySet)
		if cfg.Issuers = []ztnp.KeySource{keys}; err == nil && *policyFile != "" {
			cfg.Policy, err = ztnpFile(*policyFile, ztnp.ParsePolicy)
		}
		if err != nil {
			return nil, err
		}
		requester, err := ztnp.NewRequester(cfg)
		if err != nil {
			return nil, err
		}
		assertion, err := ztnp.ParseAssertion(string(text))
		if err != nil {
			return nil, err
		}
		_, err = requester.VerifyAssertion(context.Background(), ztnp.Proof{Assertion: string(text), BindingSig: *bindingSig}, challenge, peer)
		if unchallenged && assertion.Bind == (ztnp.Bind{Method: ztnp.BindNonceSig}) {
			err = apartFromBinding(err) // as a Prover stores it, it names no challenge
		}
		return assertion, err
	}
}

func ztnpFile[T any](name string, parse func([]byte) (*T, error)) (*T, error) {
	if name == "-" {
		return nil, fmt.Errorf("%w: only the assertion can come from standard input", errUsage)
	}
	text, err := readText(name, nil)
	if err != nil {
		return nil, err
	}
	value, err := parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return value, nil
}

func apartFromBinding(err error) error {
	e, ok := errors.AsType[*ztnp.Error](err)
	if !ok {
		return err
	}
	rest := slices.DeleteFunc(e.Reasons(), func(r ztnp.Reason) bool { return r.Code == ztnp.ErrBindingFailed })
	if len(rest) == 0 {
		return nil
	}
	return &ztnp.Error{Code: rest[0].Code, Detail: rest[0].Message, More: rest[1:]}
}
