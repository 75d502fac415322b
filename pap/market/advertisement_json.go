package market

import (
	"cmp"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// ParseAdvertisement decodes an advertisement and checks its form, not its
// signature. One that is still to be signed may lack signed_by.
func ParseAdvertisement(data []byte) (*Advertisement, error) {
	text, err := document.Text(adName, data, maxAdFile)
	if err != nil {
		return nil, err
	}
	a, err := decodeAdvertisement(text)
	if err != nil {
		return nil, err
	}
	whole := *a
	whole.SignedBy = cmp.Or(a.SignedBy, a.Provider.DID)
	if err := whole.check(); err != nil {
		return nil, err
	}
	if _, err := a.MarshalJSON(); err != nil {
		return nil, err
	}
	return a, nil
}

// decodeAdvertisement checks only the members that an Advertisement does not keep.
func decodeAdvertisement(data []byte) (*Advertisement, error) {
	wire, err := document.Decode[struct {
		Context  string `json:"@context"`
		Type     string `json:"@type"`
		Name     string `json:"name"`
		Version  string `json:"version"`
		Provider struct {
			Type string  `json:"@type"`
			Name string  `json:"name"`
			DID  pap.DID `json:"did"`
		} `json:"provider"`
		Capability       []string `json:"capability"`
		ObjectTypes      []string `json:"object_types"`
		Requires         []string `json:"requires_disclosure"`
		Returns          []string `json:"returns"`
		TTLMin           *uint64  `json:"ttl_min"`
		Metrics          *Metrics `json:"operator_metrics"`
		ReferenceMetrics *Metrics `json:"metrics"`
		SignedBy         pap.DID  `json:"signed_by"`
		Algorithm        string   `json:"algorithm"`
		Signature        string   `json:"signature"`
	}](adName, data, maxAdFile)
	switch {
	case err != nil:
		return nil, err
	case wire.Context != schemaContext || wire.Type != serviceType || wire.Provider.Type != organizationType:
		return nil, fault.New(pap.ErrMalformed, "9.1", "an advertisement has @context %s, @type %s and a provider of @type %s", schemaContext, serviceType, organizationType)
	case wire.ObjectTypes == nil || wire.Requires == nil || wire.Returns == nil:
		return nil, fault.New(pap.ErrMalformed, "9.1", "object_types, requires_disclosure and returns are required")
	}
	if err := checkAlgorithm(wire.Algorithm); err != nil {
		return nil, err
	}
	a := &Advertisement{
		Name: wire.Name, Version: wire.Version, Provider: Provider{wire.Provider.Name, wire.Provider.DID},
		Capability: wire.Capability, ObjectTypes: wire.ObjectTypes, RequiresDisclosure: wire.Requires, Returns: wire.Returns,
		TTLMin: defaultTTLMin, Metrics: cmp.Or(wire.Metrics, wire.ReferenceMetrics), SignedBy: wire.SignedBy, Signature: wire.Signature,
	}
	if wire.TTLMin != nil {
		a.TTLMin = *wire.TTLMin
	}
	return a, nil
}

func checkAlgorithm(alg string) error {
	if alg != "" && alg != canon.Algorithm {
		return fault.New(pap.ErrAlgorithm, "16.1", "%.80q is not EdDSA", alg)
	}
	return nil
}

// UnmarshalJSON is [ParseAdvertisement].
func (a *Advertisement) UnmarshalJSON(data []byte) error {
	parsed, err := ParseAdvertisement(data)
	if err == nil {
		*a = *parsed
	}
	return err
}

// MarshalJSON returns the wire form.
func (a Advertisement) MarshalJSON() ([]byte, error) {
	data, err := document.Encode(adName, func(w *canon.Writer) {
		a.writeContent(w)
		if a.Metrics != nil {
			metrics, err := strictjson.Marshal(a.Metrics)
			if err != nil {
				w.Fail(err)
			}
			w.Value("operator_metrics", metrics)
		}
		if a.Signature != "" {
			w.String("algorithm", canon.Algorithm)
			w.String("signature", a.Signature)
		}
		w.EndObject()
	})
	if len(data) > maxAdSize {
		return nil, fault.New(pap.ErrLimit, "", "an advertisement of %d bytes is over the limit of %d", len(data), maxAdSize)
	}
	return data, err
}

func (a *Advertisement) writeSigned(w *canon.Writer) {
	a.writeContent(w)
	w.EndObject()
}

// writeContent opens the object and writes the signed members, in byte order.
func (a *Advertisement) writeContent(w *canon.Writer) {
	w.Object("")
	w.String("@context", schemaContext)
	w.String("@type", serviceType)
	w.Strings("capability", a.Capability)
	w.String("name", a.Name)
	w.Strings("object_types", a.ObjectTypes)
	w.Object("provider")
	w.String("@type", organizationType)
	w.String("did", string(a.Provider.DID))
	w.String("name", a.Provider.Name)
	w.EndObject()
	w.Strings("requires_disclosure", a.RequiresDisclosure)
	w.Strings("returns", a.Returns)
	w.String("signed_by", string(a.SignedBy))
	w.Uint("ttl_min", a.TTLMin)
	w.OptionalString("version", a.Version)
}
