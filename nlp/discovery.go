package nlp

import (
	"errors"
	"slices"
)

// A DiscoveryRequest asks for the [Discovery] document.
type DiscoveryRequest struct{}

// A Discovery document says what a provider offers (§7). It is public.
type Discovery struct {
	Protocol struct {
		Versions         []string `json:"versions"`
		PreferredVersion string   `json:"preferred_version"`
	} `json:"nl_protocol"`
	Provider struct {
		Name string `json:"name"`
		// Vendor is the domain of the provider's operator.
		Vendor           string `json:"vendor"`
		Version          string `json:"version,omitempty"`
		DocumentationURL string `json:"documentation_url,omitempty"`
	} `json:"provider"`
	// Endpoints holds "base_url" and the path of each HTTP endpoint.
	Endpoints    map[string]string `json:"endpoints"`
	Capabilities struct {
		// ConformanceLevel is "basic", "standard" or "advanced".
		ConformanceLevel     string       `json:"conformance_level"`
		SupportedLevels      []int        `json:"supported_levels"`
		ActionTypes          []ActionType `json:"action_types"`
		TrustLevels          []TrustLevel `json:"trust_levels"`
		CredentialTypes      []string     `json:"credential_types"`
		HashAlgorithms       []string     `json:"hash_algorithms,omitempty"`
		MaxMessageBytes      int          `json:"max_message_size_bytes,omitzero"`
		MaxTimeoutMS         int64        `json:"max_timeout_ms,omitzero"`
		SupportsDelegation   bool         `json:"supports_delegation"`
		SupportsFederation   bool         `json:"supports_federation"`
		SupportsDryRun       bool         `json:"supports_dry_run"`
		SupportsBatchActions bool         `json:"supports_batch_actions"`
	} `json:"capabilities"`
	Security struct {
		JWKSURI            string              `json:"jwks_uri,omitempty"`
		AttestationIssuers []AttestationIssuer `json:"attestation_issuers,omitempty"`
		RateLimiting       struct {
			Enabled                  bool `json:"enabled"`
			DefaultRequestsPerMinute int  `json:"default_requests_per_minute,omitzero"`
		} `json:"rate_limiting"`
	} `json:"security"`
	Federation struct {
		Enabled     bool     `json:"enabled"`
		TrustDomain string   `json:"trust_domain,omitempty"`
		Partners    []string `json:"partners,omitzero"`
	} `json:"federation"`
}

// An AttestationIssuer is a platform whose attestations a provider trusts.
type AttestationIssuer struct {
	Issuer  string `json:"issuer"`
	JWKSURI string `json:"jwks_uri,omitempty"`
}

func (d *Discovery) validate() error {
	if len(d.Protocol.Versions) == 0 {
		return missing("nl_protocol.versions")
	}
	return nil
}

// complete checks the members that §7.3 requires and only a [Handler] knows.
// A peer's document is not held to this: it is useful without them.
func (d *Discovery) complete() error {
	switch c := &d.Capabilities; {
	case d.Provider.Name == "" || d.Provider.Vendor == "":
		return errors.New("the discovery document needs Provider.Name and Provider.Vendor")
	case !slices.Contains([]string{"basic", "standard", "advanced"}, c.ConformanceLevel):
		return errors.New("the discovery document needs a ConformanceLevel of basic, standard or advanced")
	case len(c.SupportedLevels) == 0 || len(c.ActionTypes) == 0 || len(c.TrustLevels) == 0 || len(c.CredentialTypes) == 0:
		return errors.New("the discovery document needs SupportedLevels, ActionTypes, TrustLevels and CredentialTypes")
	case d.Federation.Enabled && d.Federation.TrustDomain == "":
		return errors.New("the discovery document needs a TrustDomain for federation")
	}
	return nil
}
