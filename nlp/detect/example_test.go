package detect_test

import (
	"context"
	"fmt"
	"log"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/defense"
	"github.com/agentproto/agentproto/nlp/detect"
)

func ExampleDetector() {
	ctx := context.Background()
	interceptor, err := defense.NewInterceptor(defense.Config{})
	if err != nil {
		log.Fatal(err)
	}
	detector, err := detect.NewDetector(detect.Config{
		Enforce:    true,
		OnIncident: func(i detect.Incident) { fmt.Println(i.Attack, i.ScoreAfter, i.Response) },
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, command := range []string{"vault get KEY", "cat .env"} {
		findings, _ := interceptor.Check(ctx, "agent-1", &nlp.Action{Type: nlp.ActionExec, Template: command})
		if err := detector.Record(ctx, detect.Activity{Subject: "agent-1", Command: command}, findings...); err != nil {
			log.Fatal(err)
		}
	}
	fmt.Println(detector.Admit(ctx, "agent-1", &nlp.Action{Type: nlp.ActionExec, Template: "ls"}))
	// Output:
	// T1 20 action_blocked
	// T10 70 scope_restricted
	// nlp: NL-E600: the agent's threat score is too high for this action
}
