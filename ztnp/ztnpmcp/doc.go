// Package ztnpmcp gates the tool calls of the official MCP Go SDK behind ZTNP.
//
//	// The server demands posture of its callers.
//	server, err := ztnpmcp.NewServer(ztnpmcp.ServerConfig{MCP: mcpServer, Requester: requester})
//	web := &http.Server{Handler: server.Handler(nil), ReadHeaderTimeout: 30 * time.Second}
//	err = web.ServeTLS(listener, certFile, keyFile)
//
//	// The client proves its own, and gets an ordinary session.
//	client, err := ztnpmcp.NewClient(ztnpmcp.ClientConfig{MCP: mcpClient, Prover: prover})
//	session, err := client.ConnectHTTP(ctx, &mcp.StreamableClientTransport{Endpoint: url})
//	result, err := session.CallTool(ctx, &mcp.CallToolParams{Name: "lookup"})
//
// Swap the roles for mode PA-R, or give each end both for Mutual.
//
// Over HTTP, package ztnphttp negotiates on each connection, and every request
// needs a Permit. Over a stream, such as stdio or a TLS connection, use each end's
// Connect method: the negotiation is then a few tool calls, and the Permit travels
// in _meta. A stream's client needs none to start a session or to list its tools.
//
// The draft's MCP profile is a separate document, which this package does not
// claim to follow; docs/ztnp-wire.md specifies this binding.
package ztnpmcp
