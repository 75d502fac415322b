// Package market is PAP's marketplace (sections 9 and 10): signed
// advertisements, a registry that never ranks them, and federation between
// registries over HTTP.
//
// An operator advertises an agent:
//
//	ad := &market.Advertisement{
//		Name:               "SkyBook",
//		Provider:           market.Provider{Name: "SkyBook Ltd", DID: agentDID},
//		Capability:         []string{"schema:ReserveAction"},
//		RequiresDisclosure: []string{"schema:Person.name"},
//	}
//	err := ad.Sign(agentKey, pap.FormDraft)
//	registry, err := market.NewRegistry(market.RegistryConfig{})
//	err = registry.Register(ctx, ad)
//
// An orchestrator finds the agents that ask no more than its mandate permits:
//
//	found, err := registry.SearchSatisfiable(ctx,
//		market.Query{Action: "schema:ReserveAction"}, chain.Leaf().DisclosureSet.Properties())
//
// A [Federation] serves a registry over HTTP and exchanges advertisements with
// its peers. A [Client] searches a registry that someone else runs.
//
// Errors are [*pap.Error] values. Section numbers are those of draft-baur-pap-00.
package market
