// Package papws carries PAP sessions over WebSocket (section 14.7): one
// connection a session, one signed envelope in each text message.
//
//	handler, err := papws.NewHandler(papws.HandlerConfig{Receiver: receiver})
//	mux.Handle("/pap/ws", handler)
//
//	client, err := papws.NewClient(papws.ClientConfig{URL: "wss://agent.example.com/pap/ws"})
//	tx, err := initiator.Run(ctx, client, request)
//
// Either side may send at any time, so this is the transport for chat. Both
// sides require TLS, and close a connection that sends a binary message.
package papws
