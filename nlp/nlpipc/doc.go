// Package nlpipc carries the Never-Leak Protocol as newline-delimited JSON, on
// a Unix socket (chapter 08 §2.2) or a subprocess's standard streams (§2.3).
//
// To serve a socket:
//
//	listener, err := nlpipc.Listen(path)
//	err = nlpipc.Serve(ctx, listener, nlpipc.Config{Server: server})
//
// To call it:
//
//	transport, err := nlpipc.Dial(ctx, nlpipc.DialConfig{Path: path, Credential: key})
//	client, err := nlp.NewClient(nlp.ClientConfig{Transport: transport})
//
// [ServeStdio] and [Start] are the same pair for a subprocess. Requests on one
// connection run concurrently, and the provider pushes rotation notices between
// its replies. Sockets need Linux or macOS; standard streams work everywhere.
package nlpipc
