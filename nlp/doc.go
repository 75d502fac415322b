// Package nlp implements the Never-Leak Protocol 1.0, with which an agent has a
// provider run commands that need secrets, and never sees the secrets.
//
// An agent names a secret with a placeholder, and gets back redacted output:
//
//	transport, err := nlphttp.NewTransport(nlphttp.TransportConfig{
//		URL:        "https://nl.example.com",
//		Credential: nlp.NewCredential(os.Getenv("NL_AGENT_CREDENTIAL")),
//	})
//	client, err := nlp.NewClient(nlp.ClientConfig{Transport: transport})
//	defer client.Close()
//	response, err := client.Execute(ctx, nlp.Action{
//		Type:     nlp.ActionExec,
//		Template: "curl -H 'Authorization: Bearer {{nl:API_TOKEN}}' https://api.example.com/me",
//	})
//
// A provider is a [Handler], most often that of package provider, behind a
// [Server] and a transport:
//
//	server, err := nlp.NewServer(nlp.ServerConfig{Handler: backend})
//	handler, err := nlphttp.NewHandler(nlphttp.HandlerConfig{Server: server})
//
// Package nlphttp has HTTP, webhooks and federation; nlpipc has Unix sockets
// and standard streams; nlpmcp offers a [Client] as MCP tools; and [Pipe] stays
// in the process.
//
// Redaction stops accidents. It cannot stop a command that is written to
// disguise a secret or send it elsewhere: read docs/nlp.md before serving an
// agent that may be hostile.
//
// Every refusal is an [*Error] with a [Code], so both errors.Is(err,
// nlp.ErrNoGrant) and errors.As work. A bare § in this package refers to
// chapter 08 of the specification.
package nlp
