// Package ztnphttp carries ZTNP over HTTP/1.1 and HTTP/2. A server wraps its
// handler and a client its transport. From then on, a request passes only under a
// Permit that is bound to its connection.
//
//	// The server demands posture of its callers.
//	handler, err := ztnphttp.NewHandler(ztnphttp.HandlerConfig{Next: mux, Requester: requester})
//	err = handler.Server().ServeTLS(listener, certFile, keyFile)
//
//	// The client proves its own, once for each connection and Permit lifetime.
//	transport, err := ztnphttp.NewTransport(ztnphttp.TransportConfig{Prover: prover})
//	defer transport.Close()
//	client := &http.Client{Transport: transport}
//
// Swap the roles for mode PA-R, or give each end both for Mutual.
//
// A connection is TLS, or any net.Conn with an ExportKeyingMaterial method. For the
// latter, call handler.Server().Serve(listener), and return such connections from
// the DialContext of [TransportConfig.Base]. The binding does not survive a proxy
// that terminates TLS, so put the Handler in that proxy.
//
// A [Handler] also serves an Issuer's endpoints, and [Remote] is their client.
// The draft defines no HTTP binding; docs/ztnp-wire.md specifies this one.
package ztnphttp
