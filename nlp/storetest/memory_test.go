package storetest_test

import (
	"testing"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
	"github.com/agentproto/agentproto/nlp/storetest"
)

func twice[S any](s S) (a, b S) { return s, s }

func TestMemoryReplies(t *testing.T) {
	storetest.Replies(t, func(*testing.T) (a, b nlp.ReplyStore) { return twice(nlp.NewMemoryStore()) })
}

func TestMemoryRates(t *testing.T) {
	storetest.Rates(t, func(*testing.T) (a, b nlp.RateStore) { return twice(nlp.NewMemoryStore()) })
}

func TestMemoryProvider(t *testing.T) {
	storetest.Provider(t, func(*testing.T) (a, b provider.Store) { return twice(provider.NewMemoryStore()) })
}
