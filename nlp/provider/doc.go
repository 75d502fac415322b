// Package provider is a complete back end for the Never-Leak Protocol: it holds
// secrets, and runs the commands of agents that name them but never see them.
//
//	p, err := provider.New(provider.Config{})
//	defer p.Close()
//	admin := p.Admin("alice@example.com")
//	err = admin.AddSecret(ctx, "api/TOKEN", token)
//	agent, err := admin.Enroll(ctx, "nl://example.com/deploy-bot/1.0.0", "api/*")
//	server, err := nlp.NewServer(nlp.ServerConfig{Handler: p})
//
// Put the server on a transport of package nlphttp or nlpipc, or use [nlp.Pipe],
// and give the agent agent.Credential.Value. It can then run
//
//	curl -H 'Authorization: Bearer {{nl:api/TOKEN}}' https://api.example.com
//
// Each action passes the deny rules of package defense and the agent's grants,
// is written to the audit log, runs in a process group of its own, and has its
// output redacted and scored by package detect. [Admin] does all the rest:
// agents, grants, approvals, rotation, revocation and the audit log. State is in
// memory unless [Config.Store] is set, as to one of package nlpsql.
//
// # What it cannot stop
//
// A command that is given a secret can transform it, or send it away, and it can
// read all that its user can. Against a hostile agent, also set a command
// allowlist in [Config.Defense] and a separate [ExecConfig.User], and restrict
// the network. Commands run on Unix systems only.
package provider
