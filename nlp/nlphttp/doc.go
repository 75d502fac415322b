// Package nlphttp carries the Never-Leak Protocol over HTTP (chapter 08 §5):
// the API, discovery, webhooks, and federation over mutual TLS.
//
// To serve:
//
//	handler, err := nlphttp.NewHandler(nlphttp.HandlerConfig{Server: server})
//	err = handler.Serve(ctx, listener, tlsConfig)
//
// To call:
//
//	transport, err := nlphttp.NewTransport(nlphttp.TransportConfig{
//		URL:        "https://nl.example.com",
//		Credential: nlp.NewCredential(key),
//	})
//	client, err := nlp.NewClient(nlp.ClientConfig{Transport: transport})
//
// Both sides insist on TLS, unless InsecureLoopback is set and the other side
// is on the same host. A bad config gives an error that matches [nlp.ErrConfig].
package nlphttp
