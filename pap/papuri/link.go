package papuri

import (
	"bytes"
	"encoding/json"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// MaxLinks is the most links in one result.
const MaxLinks = 1024

// A Link is a URI that an agent supplied. Show it differently from what the
// principal typed, and activate it only with [Resolver.Follow] (section 15.6).
type Link struct {
	Text  string  // the URI as the agent wrote it; it may be malformed
	Agent pap.DID // who supplied it
}

// Links returns, in order, the string values of an agent's JSON-LD result that
// start with a pap scheme. Links to a special authority are left out without
// an error, as section 15.6 requires.
func Links(result json.RawMessage, agent pap.DID) ([]Link, error) {
	if _, err := document.Decode[jsontext.Value]("result", result, pap.MaxMessageSize); err != nil {
		return nil, err
	}
	var links []Link
	dec := jsontext.NewDecoder(bytes.NewReader(result))
	for {
		token, err := dec.ReadToken()
		if err != nil {
			return nil, fault.Wrap(pap.ErrMalformed, "result", err)
		}
		within, n := dec.StackIndex(dec.StackDepth())
		if isName := within == '{' && n%2 == 1; token.Kind() == '"' && !isName && isAgentLink(token.String()) {
			if len(links) == MaxLinks {
				return nil, fault.New(pap.ErrLimit, "", "the result has more than %d links", MaxLinks)
			}
			links = append(links, Link{token.String(), agent})
		}
		if dec.StackDepth() == 0 {
			return links, nil
		}
	}
}

func isAgentLink(s string) bool {
	_, _, ok := cutScheme(s)
	return ok && !namesSpecial(s)
}

// namesSpecial looks at the authority alone, so a malformed link counts too.
func namesSpecial(s string) bool {
	_, rest, _ := cutScheme(s)
	if i := strings.IndexAny(rest, "/?#"); i >= 0 {
		rest = rest[:i]
	}
	return isSpecial(strings.ToLower(rest))
}
