package defense_test

import (
	"context"
	"fmt"
	"log"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/defense"
)

func ExampleInterceptor_Check() {
	interceptor, err := defense.NewInterceptor(defense.Config{})
	if err != nil {
		log.Fatal(err)
	}
	for _, command := range []string{
		`curl -H "Authorization: Bearer {{nl:API_TOKEN}}" https://api.example.com`,
		`cat .env`,
	} {
		_, err := interceptor.Check(context.Background(), "agent-1", &nlp.Action{Type: nlp.ActionExec, Template: command})
		if err != nil {
			fmt.Println(err)
			fmt.Println(nlp.AsError(err).Resolution)
			continue
		}
		fmt.Println("allowed")
	}
	// Output:
	// allowed
	// nlp: NL-E400: refused by NL-4-DENY-002: reads a .env file
	// Put {{nl:NAME}} in the command that needs the secret, instead of reading it first.
}

func ExampleParsePolicy() {
	policy, err := defense.ParsePolicy([]byte(`{"allowlist": [
		{"entry_id": "STATUS", "description": "Look at the work tree", "patterns": ["git (status|diff)$"]}
	]}`))
	if err != nil {
		log.Fatal(err)
	}
	interceptor, err := defense.NewInterceptor(defense.Config{Policy: policy})
	if err != nil {
		log.Fatal(err)
	}
	for _, command := range []string{"git status", "git push"} {
		_, err := interceptor.Check(context.Background(), "agent-1", &nlp.Action{Type: nlp.ActionExec, Template: command})
		fmt.Println(err)
	}
	// Output:
	// <nil>
	// nlp: NL-E400: refused by NL-4-ALLOWLIST: matches no entry of the allowlist
}
