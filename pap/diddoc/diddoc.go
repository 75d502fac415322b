// Package diddoc reads and writes the DID documents of PAP agents, whose
// services say where an agent listens (sections 4.2 and 14.4).
//
//	doc := diddoc.Document{ID: agentDID, Services: []diddoc.Service{
//		{ID: "#pap", Type: diddoc.TypeHTTP, Endpoint: "https://agent.example.com"},
//	}}
//	resolver := diddoc.Static{agentDID: &doc}
//
// A did:key holds a key and no services, and a document is not signed. So a
// [Resolver] decides where requests go: feed it only from sources you trust.
package diddoc

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/internal/textfile"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
)

// ErrNotFound is the code with which a [Resolver] reports an unknown DID.
const ErrNotFound pap.Code = "DidNotFound"

const (
	didContext  = "https://www.w3.org/ns/did/v1"
	keyType     = "Ed25519VerificationKey2020"
	maxSize     = 64 << 10
	maxServices = 64
)

// A Document is an agent's DID document. Its key is derived from ID, and it has
// no place for personal data.
type Document struct {
	ID       pap.DID
	Services []Service
}

// Service returns the first service of a type.
func (d *Document) Service(typ string) (Service, bool) {
	i := slices.IndexFunc(d.Services, func(s Service) bool { return s.Type == typ })
	if i < 0 {
		return Service{}, false
	}
	return d.Services[i], true
}

// MarshalJSON returns the document of section 4.2, with its services.
func (d Document) MarshalJSON() ([]byte, error) {
	if err := d.check(); err != nil {
		return nil, err
	}
	did := string(d.ID)
	w := canon.NewWriter(nil)
	w.Object("")
	w.String("@context", didContext)
	w.String("id", did)
	w.Array("verificationMethod")
	w.Object("")
	w.String("id", did+"#key-1")
	w.String("type", keyType)
	w.String("controller", did)
	w.String("publicKeyMultibase", multibase(d.ID))
	w.EndObject()
	w.EndArray()
	w.Strings("authentication", []string{did + "#key-1"})
	if len(d.Services) > 0 {
		w.Array("service")
		for _, s := range d.Services {
			s.write(w, did)
		}
		w.EndArray()
	}
	w.EndObject()
	data, err := w.Bytes()
	if err != nil {
		return nil, malformed(err, "encoding")
	}
	return data, nil
}

// UnmarshalJSON is [Parse].
func (d *Document) UnmarshalJSON(data []byte) error {
	parsed, err := Parse(data)
	if err == nil {
		*d = *parsed
	}
	return err
}

// Parse decodes a document of up to 64 KiB and 64 services. It refuses one that
// lists an Ed25519VerificationKey2020 other than the DID's own. It leaves out a
// service of a foreign type whose endpoint is not a URI.
func Parse(data []byte) (*Document, error) {
	if len(data) > maxSize {
		return nil, &pap.Error{Code: pap.ErrLimit, Detail: fmt.Sprintf("the DID document is over %d bytes", maxSize)}
	}
	var wire struct {
		ID      pap.DID `json:"id"`
		Methods []struct {
			Type string `json:"type"`
			Key  string `json:"publicKeyMultibase"`
		} `json:"verificationMethod"`
		Services []wireService `json:"service"`
	}
	text, err := textfile.Decode(data)
	if err == nil {
		err = strictjson.Unmarshal(text, &wire)
	}
	if err != nil {
		return nil, malformed(nil, "%s", canon.Explain(err))
	}
	d := &Document{ID: wire.ID}
	for _, w := range wire.Services {
		if s := w.read(); s.Endpoint != "" || s.Type == "" || isTransport(s.Type) {
			d.Services = append(d.Services, s)
		}
	}
	if err := d.check(); err != nil {
		return nil, err
	}
	for _, m := range wire.Methods {
		if m.Type == keyType && m.Key != multibase(d.ID) {
			return nil, &pap.Error{Code: pap.ErrDID, Rule: "4.2", Detail: "the DID document lists a key that is not its DID's"}
		}
	}
	return d, nil
}

func (d *Document) check() error {
	if _, err := pap.ParseDID(string(d.ID)); err != nil {
		return err
	}
	if len(d.Services) > maxServices {
		return &pap.Error{Code: pap.ErrLimit, Detail: fmt.Sprintf("the DID document has over %d services", maxServices)}
	}
	for i, s := range d.Services {
		if s.ID == "" || s.Type == "" || s.Endpoint == "" {
			return malformed(nil, "service %d needs an id, a type and an endpoint", i)
		}
	}
	return nil
}

func multibase(did pap.DID) string { return strings.TrimPrefix(string(did), "did:key:") }

func malformed(err error, format string, args ...any) error {
	return &pap.Error{Code: pap.ErrMalformed, Rule: "4.2", Detail: "DID document: " + fmt.Sprintf(format, args...), Err: err}
}

// A Resolver finds the document of a DID (section 14.4).
type Resolver interface {
	// Resolve returns an error that matches [ErrNotFound] for an unknown DID.
	Resolve(ctx context.Context, did pap.DID) (*Document, error)
}

// Static is a [Resolver] over a fixed table. Do not change it while it is in use.
type Static map[pap.DID]*Document

// Resolve implements [Resolver].
func (s Static) Resolve(_ context.Context, did pap.DID) (*Document, error) {
	d := s[did]
	if d == nil || d.ID != did {
		return nil, &pap.Error{Code: ErrNotFound, Rule: "14.4", Detail: fmt.Sprintf("no DID document for %.80q", string(did))}
	}
	return d, nil
}
