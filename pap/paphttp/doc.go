// Package paphttp is PAP's default transport: JSON over HTTP (sections 14.1 to
// 14.6 of draft-baur-pap-00).
//
// The receiving agent serves a [pap.Receiver]:
//
//	handler, err := paphttp.NewHandler(paphttp.HandlerConfig{Receiver: receiver})
//	server := &http.Server{Addr: ":8443", Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}
//	err = server.ListenAndServeTLS(certFile, keyFile)
//
// The initiator uses a [Client] as its transport:
//
//	client, err := paphttp.NewClient(paphttp.ClientConfig{URL: "https://agent.example.com"})
//	tx, err := initiator.Run(ctx, client, request)
//
// Messages travel with no envelope, so TLS alone protects them, and the session
// ID in each path is a bearer secret: keep paths out of access logs. Sessions
// live in one Receiver's memory, so a load balancer must send all of a session
// to one replica.
//
// To run over any other secure stream, serve its [net.Listener], and dial it in
// the DialTLSContext of an [http.Transport].
package paphttp
