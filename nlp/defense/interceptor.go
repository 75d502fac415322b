package defense

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
	"github.com/agentproto/agentproto/nlp/internal/shell"
)

// A Config configures an [Interceptor]. The zero Config has the standard rules.
type Config struct {
	// Policy is the first policy. Set it or File, not both.
	Policy Policy
	// File holds a policy for [ParsePolicy]. It is read at each check, so an edit
	// applies at once, and while it is missing or invalid every action is
	// refused. Commands must not be able to write to it.
	File string
	// OnChange, if set, is called before a new policy applies, to audit it, and
	// if it fails the policy does not. It is also told once when File becomes
	// unusable. It must not call the Interceptor.
	OnChange func(context.Context, Change) error
	// PatternTimeout is the wall time that one of the policy's patterns may take
	// before the action is refused (§3.2). Zero: 100 ms.
	PatternTimeout time.Duration
	// Logger is told of refusals and changes, never of commands. Nil: silent.
	Logger *slog.Logger
	// Now is the clock by which rules expire. Nil: time.Now.
	Now func() time.Time
}

// An Interceptor checks actions. It is safe for concurrent use, and runs no
// goroutine.
type Interceptor struct {
	cfg      Config
	current  atomic.Pointer[loaded]
	changing sync.Mutex // orders the stores to current
	sessions *sessions
}

// NewInterceptor returns an Interceptor, or an error if its policy is not valid.
func NewInterceptor(cfg Config) (*Interceptor, error) {
	if cfg.PatternTimeout < 0 {
		return nil, configError("PatternTimeout must not be negative")
	}
	cfg.PatternTimeout = cmp.Or(cfg.PatternTimeout, 100*time.Millisecond)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	first, err := firstPolicy(cfg)
	if err != nil {
		return nil, err
	}
	i := &Interceptor{cfg: cfg, sessions: newSessions()}
	i.current.Store(first)
	return i, nil
}

// Check returns nil if the action may run. Give it the action as the agent sent
// it, before any secret is resolved. session names the agent, so that a script
// which it writes in one action is known when it runs it in another.
//
// The error is an [*nlp.Error]. [nlp.ErrActionBlocked] and
// [nlp.ErrEvasionDetected] carry the fields of §8.2 and "alternative";
// [nlp.ErrInterceptorUnavailable] means that the check itself failed. An action
// that is not valid gets the error of [nlp.Action.Validate].
//
// The findings are for a [detect.Detector], and come with or without an error.
func (i *Interceptor) Check(ctx context.Context, session string, action *nlp.Action) (findings []detect.Finding, err error) {
	defer func() {
		if cause := recover(); cause != nil { // §7.1
			findings, err = nil, failure(fmt.Errorf("panic: %v", cause))
		}
		if errors.Is(err, nlp.ErrInterceptorUnavailable) {
			i.cfg.Logger.ErrorContext(ctx, "defense: the check failed", "session", session, "err", err)
		}
	}()
	if action == nil {
		return nil, nlp.Errorf(nlp.ErrMalformed, "there is no action")
	}
	if err := action.Validate(); err != nil {
		return nil, err
	}
	set, err := i.rules(ctx)
	if err != nil {
		return nil, err
	}
	c := check{set: set, now: i.cfg.Now(), timeout: i.cfg.PatternTimeout, types: []nlp.ActionType{action.Type}}
	dryRun := action.DryRun
	for action.Type == nlp.ActionDelegate {
		action = action.DelegatedAction
		c.types = append(c.types, action.Type)
	}
	if isCommand(action.Type) {
		if err := checkLength(textOf(action)); err != nil {
			return nil, err
		}
	}
	report := inspect(action, knowledge{
		recall:  func(name string) note { return i.sessions.recall(session, name, c.now) },
		forbids: c.forbidsScript,
	})
	denial, err := c.decide(action, report)
	if err == nil && denial == nil && !dryRun && !i.sessions.remember(session, report.written, c.now) {
		denial = &hit{rule: tooManyScripts}
	}
	if denial == nil {
		return c.findings, err
	}
	i.cfg.Logger.WarnContext(ctx, "defense: action refused", "session", session, "rule", denial.reported().ID)
	return append(c.findings, denial.findings()...), denial.refusal(textOf(action))
}

func checkLength(command string) error {
	if len(command) > shell.MaxLength {
		return &nlp.Error{Code: nlp.ErrTooLarge, Detail: "the command is longer than 64 KiB", Resolution: "Put long input in a file."}
	}
	return nil
}

// A check is one action's way through a ruleSet.
type check struct {
	set     *ruleSet
	now     time.Time
	timeout time.Duration
	// types are those of the action and of the delegations around it.
	types    []nlp.ActionType
	findings []detect.Finding // of rules that only monitor
	// failed is the first error of forbidsScript.
	failed error
}

// forbidsScript returns the custom rule that a written file would break if an
// exec action ran it (§6.2.5).
func (c *check) forbidsScript(views []string) *Rule {
	for n := 0; n < len(c.set.rules) && c.failed == nil; n++ {
		rule := &c.set.rules[n]
		if rule.Monitor || rule.expired(c.now) || !appliesTo(rule.AppliesTo, nlp.ActionExec) {
			continue
		}
		var matched bool
		if matched, c.failed = c.match(rule.patterns, views...); matched {
			// A copy of what a refusal needs, so that a note does not keep a whole policy alive.
			return &Rule{ID: rule.ID, Description: rule.Description}
		}
	}
	return nil
}

// decide returns why the action is denied, if it is, in the order of §2.3.
func (c *check) decide(a *nlp.Action, r *report) (*hit, error) {
	if r.denied != nil {
		return r.denied, nil
	}
	if c.failed != nil {
		return nil, c.failed
	}
	for _, rule := range r.noticed {
		if !slices.Contains(c.set.disabled, rule.ID) {
			c.findings = append(c.findings, (&hit{rule: rule}).findings()...)
		}
	}
	for n := range c.set.rules {
		rule := &c.set.rules[n]
		if rule.expired(c.now) || !slices.ContainsFunc(c.types, func(t nlp.ActionType) bool { return appliesTo(rule.AppliesTo, t) }) {
			continue
		}
		switch matched, err := c.match(rule.patterns, r.views...); {
		case err != nil:
			return nil, err
		case matched && rule.Monitor:
			c.findings = append(c.findings, (&hit{rule: &rule.Rule}).findings()...)
		case matched:
			return &hit{rule: &rule.Rule}, nil
		}
	}
	if r.unreadable != nil {
		return r.unreadable, nil
	}
	if ok, err := c.set.allows(a, c.match); ok || err != nil {
		return nil, err
	}
	return &hit{rule: notAllowed}, nil
}

// A matcher reports whether one of the patterns matches one of the texts.
type matcher func(patterns []*regexp.Regexp, texts ...string) (bool, error)

func (c *check) match(patterns []*regexp.Regexp, texts ...string) (bool, error) {
	for _, p := range patterns {
		start := time.Now()
		matched := slices.ContainsFunc(texts, p.MatchString)
		if time.Since(start) > c.timeout {
			return false, failure(fmt.Errorf("the pattern %.64q took more than %v", p, c.timeout))
		}
		if matched {
			return true, nil
		}
	}
	return false, nil
}

// Rules returns the rules in force, the standard ones first.
func (i *Interceptor) Rules() []Rule {
	set, now := i.current.Load().set, i.cfg.Now()
	var rules []Rule
	for _, r := range standardRules {
		if !slices.Contains(set.disabled, r.ID) {
			rules = append(rules, r.clone())
		}
	}
	for _, r := range set.rules {
		if !r.expired(now) {
			rules = append(rules, r.clone())
		}
	}
	return rules
}
