package provider

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

const (
	noticeBuffer = 64
	// maxSubscriptions bounds one agent's, and followInterval is how soon they
	// hear of a rotation by another replica.
	maxSubscriptions = 256
	followInterval   = 5 * time.Second
)

// A Webhook is a receiver of rotation notices (chapter 08 §8.3).
type Webhook struct {
	// Secrets holds the patterns of the secrets that it is told of, as in a
	// [Permission]. It is required.
	Secrets []string
	// Notify delivers one notice, with its own retries, within two minutes: it
	// is the method of an nlphttp.WebhookSender. A notice whose delivery a
	// restart cuts short is sent again.
	Notify func(context.Context, *nlp.RotationNotification) error
}

func checkWebhooks(hooks []Webhook) error {
	for i, h := range hooks {
		if h.Notify == nil || len(h.Secrets) == 0 || !validPatterns(h.Secrets) {
			return configError(`Webhooks[%d] needs Notify, and Secrets such as "api/*"`, i)
		}
	}
	return nil
}

func (p *Provider) webhooksFor(v *SecretRecord) []Webhook {
	return slices.DeleteFunc(slices.Clone(p.cfg.Webhooks), func(h Webhook) bool { return !storedName(v.Name).matches(h.Secrets) })
}

// callWebhooks returns how many took the notice.
func (p *Provider) callWebhooks(ctx context.Context, v *SecretRecord) int {
	var delivered atomic.Int32
	var calls sync.WaitGroup
	for _, h := range p.webhooksFor(v) {
		calls.Go(func() {
			if _, err := contain(func() (bool, error) { return true, h.Notify(ctx, noticeOf(v)) }); err == nil {
				delivered.Add(1)
			} else if p.ctx.Err() == nil {
				p.emit(Event{Kind: EventUndelivered, Err: fmt.Errorf("nlp: the webhook for %s: %w", v.RotationID, err)})
			}
		})
	}
	calls.Wait()
	return int(delivered.Load())
}

type subscription struct {
	notices chan *nlp.RotationNotification
	// credentialHash is the agent's at the time that it subscribed.
	credentialHash string
	// stop detaches it from its context.
	stop func() bool
}

// subscribers are the open connections that take notices.
type subscribers struct {
	mu      sync.Mutex
	byAgent map[string][]*subscription
	// told holds the rotations that are not news. It is nil with no subscriber.
	told     map[string]bool
	followed time.Time
}

// Subscribe implements [nlp.Notifier]. Only an agent gets notices. One that is
// 64 notices behind misses the later ones, and can poll for them.
func (p *Provider) Subscribe(ctx context.Context, caller *nlp.Caller) (<-chan *nlp.RotationNotification, error) {
	during, leave, err := p.enter(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	if caller.Role != nlp.RoleAgent {
		return nil, nil
	}
	s := &p.subscribers
	// Held throughout, so that neither a rotation nor a revocation falls in a gap.
	s.mu.Lock()
	defer s.mu.Unlock()
	who, err := p.actingAgent(during, caller.ID)
	if err != nil {
		return nil, err
	}
	if len(s.byAgent[caller.ID]) >= maxSubscriptions {
		return nil, nlp.Errorf(nlp.ErrLimitExceeded, "an agent may have %d connections that take notices", maxSubscriptions)
	}
	if s.told == nil {
		versions, err := p.store.SecretVersions(during, "")
		if err != nil {
			return nil, storeError(err)
		}
		s.told, s.byAgent, s.followed = map[string]bool{"": true}, map[string][]*subscription{}, p.cfg.Now()
		for _, v := range versions {
			s.told[v.RotationID] = true
		}
	}
	sub := &subscription{notices: make(chan *nlp.RotationNotification, noticeBuffer), credentialHash: who.credentialHash}
	sub.stop = context.AfterFunc(ctx, func() {
		s.drop(caller.ID, func(other *subscription) bool { return other == sub })
	})
	s.byAgent[caller.ID] = append(s.byAgent[caller.ID], sub)
	return sub.notices, nil
}

// drop ends those of an agent's subscriptions for which ends is true.
func (s *subscribers) drop(instanceID string, ends func(*subscription) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	rest := slices.DeleteFunc(s.byAgent[instanceID], func(sub *subscription) bool {
		if !ends(sub) {
			return false
		}
		sub.stop()
		close(sub.notices)
		return true
	})
	if len(rest) > 0 {
		s.byAgent[instanceID] = rest
	} else if delete(s.byAgent, instanceID); len(s.byAgent) == 0 {
		s.told = nil
	}
}

func (s *subscribers) dropAgent(instanceID string) {
	s.drop(instanceID, func(*subscription) bool { return true })
}

// listener returns a subscriber that may act, or nil. It ends the subscriptions
// of one that may not, and those made with an earlier credential.
func (p *Provider) listener(ctx context.Context, instanceID string) *principal {
	who, err := p.actingAgent(ctx, instanceID)
	if !errors.Is(err, nlp.ErrUnavailable) {
		p.subscribers.drop(instanceID, func(sub *subscription) bool { return err != nil || sub.credentialHash != who.credentialHash })
	}
	return who
}

func (s *subscribers) agents() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.byAgent))
}

// news reports whether a rotation has yet to be announced, and notes that it has.
func (s *subscribers) news(rotationID string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.told == nil || s.told[rotationID] {
		return false
	}
	s.told[rotationID] = true
	return true
}

// announce sends a rotation, once, to the agents that may use its secret, and
// returns how many connections took it.
func (s *subscribers) announce(ctx context.Context, p *Provider, v *SecretRecord) (sent int) {
	if !s.news(v.RotationID) {
		return 0
	}
	for _, id := range s.agents() {
		who := p.listener(ctx, id)
		if who == nil || p.attest(ctx, who, "") != nil {
			continue
		}
		if a, err := p.authorityOf(ctx, who); err != nil || !a.mayUse(storedName(v.Name), p.now()) {
			continue
		}
		s.mu.Lock()
		for _, sub := range s.byAgent[id] {
			select {
			case sub.notices <- noticeOf(v):
				sent++
			default:
			}
		}
		s.mu.Unlock()
	}
	return sent
}

// followRotations announces other replicas' rotations, and ends the
// subscriptions of agents that may no longer act.
func (p *Provider) followRotations(ctx context.Context) error {
	s, now := &p.subscribers, p.cfg.Now()
	s.mu.Lock()
	due := s.told != nil && now.Sub(s.followed).Abs() >= followInterval
	if due {
		s.followed = now
	}
	s.mu.Unlock()
	if !due {
		return nil
	}
	for _, id := range s.agents() {
		p.listener(ctx, id)
	}
	all, err := p.histories(ctx, "")
	for _, v := range slices.Concat(all...) {
		s.announce(ctx, p, &v)
	}
	return err
}
