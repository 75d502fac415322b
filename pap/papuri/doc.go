// Package papuri parses and resolves pap://, pap+https:// and pap+wss:// URIs
// (section 15).
//
//	resolver, err := papuri.NewResolver(papuri.Config{Documents: documents, Catalog: catalog})
//	target, err := resolver.Resolve(ctx, "pap://arxiv/SearchAction?query=quantum%20computing")
//	route, err := dialer.Choose(target.Document) // package papdial
//	tx, err := initiator.Run(ctx, route, target.Request())
//
// A URI is an intent, not an address to fetch: resolving one names an agent and
// an action, and the session that follows is held to the mandate like any other.
// [Resolver.Resolve] is for what the principal typed. What an agent wrote is a
// [Link], and goes through [Resolver.Follow].
//
// The recapture schemes, pap+https and pap+wss, are parsed and then refused
// with [ErrRecapture], as section 15.5 permits. They never become plain requests.
package papuri
