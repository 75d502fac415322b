package pap

import (
	"slices"

	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// A DisclosureSet is what a mandate lets its agent disclose (section 5.4.3).
// The zero DisclosureSet permits nothing.
//
// A property reference is written "schema:Person.schema:name". For matching,
// "schema:Person.name", "schema:name" and "name" mean the same.
type DisclosureSet struct {
	Entries []DisclosureEntry `json:"entries"`
}

// A DisclosureEntry covers the properties of one type. A prohibition in any
// entry of the type outweighs a permission.
type DisclosureEntry struct {
	Type        string   `json:"type"`
	Permitted   []string `json:"permitted_properties"`
	Prohibited  []string `json:"prohibited_properties"`
	SessionOnly bool     `json:"session_only"`
	NoRetention bool     `json:"no_retention"`
}

// Permits reports whether the property that ref names may be disclosed.
func (s DisclosureSet) Permits(ref string) bool { return s.terms(vocab.Split(ref)).allowed() }

// Properties returns the references that s permits, sorted: the available
// properties of a marketplace query (section 9.3).
func (s DisclosureSet) Properties() []string {
	refs := []string{}
	for _, e := range s.Entries {
		for _, p := range e.Permitted {
			if s.terms(e.Type, p).allowed() {
				refs = append(refs, e.Type+"."+p)
			}
		}
	}
	return vocab.Set(refs)
}

// propertyTerms is what all the entries of a set say of one property.
type propertyTerms struct{ permitted, prohibited, sessionOnly, noRetention bool }

func (t propertyTerms) allowed() bool { return t.permitted && !t.prohibited }

func (s DisclosureSet) terms(typ, property string) propertyTerms {
	var t propertyTerms
	same := func(p string) bool { return vocab.SameProperty(p, property) }
	for _, e := range s.Entries {
		if e.Type != typ {
			continue
		}
		t.prohibited = t.prohibited || slices.ContainsFunc(e.Prohibited, same)
		if slices.ContainsFunc(e.Permitted, same) {
			t.permitted = true
			t.sessionOnly = t.sessionOnly || e.SessionOnly
			t.noRetention = t.noRetention || e.NoRetention
		}
	}
	return t
}

// admit checks that s permits every reference, and returns the flags that any
// of them carries.
func (s DisclosureSet) admit(refs []string) (propertyTerms, error) {
	var all propertyTerms
	for _, ref := range refs {
		t := s.terms(vocab.Split(ref))
		if !t.allowed() {
			return all, fail(ErrDisclosure, "16.7", "the mandate does not permit disclosing %s", quote(ref))
		}
		all.sessionOnly = all.sessionOnly || t.sessionOnly
		all.noRetention = all.noRetention || t.noRetention
	}
	return all, nil
}

// checkContains holds a child to its parent: no new property, and every flag
// and prohibition kept for the types that the child still lists.
func (s DisclosureSet) checkContains(child DisclosureSet) error {
	for _, e := range child.Entries {
		for _, p := range e.Permitted {
			got, want := child.terms(e.Type, p), s.terms(e.Type, p)
			switch {
			case !got.allowed():
			case !want.allowed():
				return fail(ErrWidening, "5.5", "the parent does not permit disclosing %s", quote(e.Type+"."+p))
			case want.sessionOnly && !got.sessionOnly, want.noRetention && !got.noRetention:
				return fail(ErrWidening, "5.5", "%s drops the parent's session_only or no_retention", quote(e.Type+"."+p))
			}
		}
	}
	for _, e := range s.Entries {
		if !slices.ContainsFunc(child.Entries, func(c DisclosureEntry) bool { return c.Type == e.Type }) {
			continue
		}
		for _, p := range e.Prohibited {
			if !child.terms(e.Type, p).prohibited {
				return fail(ErrWidening, "5.5", "the parent's prohibition of %s is dropped", quote(e.Type+"."+p))
			}
		}
	}
	return nil
}

func (s DisclosureSet) check() error {
	n := len(s.Entries)
	for _, e := range s.Entries {
		if e.Type == "" || slices.Contains(e.Permitted, "") || slices.Contains(e.Prohibited, "") {
			return fail(ErrMalformed, "5.4.4", "a disclosure entry has an empty type or property")
		}
		n += len(e.Permitted) + len(e.Prohibited)
	}
	if n > maxItems {
		return fail(ErrLimit, "", "a disclosure set has %d entries and properties, over the limit of %d", n, maxItems)
	}
	return nil
}

func (s DisclosureSet) clone() DisclosureSet {
	out := DisclosureSet{Entries: make([]DisclosureEntry, len(s.Entries))}
	for i, e := range s.Entries {
		e.Permitted, e.Prohibited = append([]string{}, e.Permitted...), append([]string{}, e.Prohibited...)
		out.Entries[i] = e
	}
	return out
}

func (s DisclosureSet) write(w *canon.Writer) {
	w.Object("disclosure_set")
	w.Array("entries")
	for _, e := range s.Entries {
		w.Object("")
		w.Bool("no_retention", e.NoRetention)
		w.Strings("permitted_properties", e.Permitted)
		w.Strings("prohibited_properties", e.Prohibited)
		w.Bool("session_only", e.SessionOnly)
		w.String("type", e.Type)
		w.EndObject()
	}
	w.EndArray()
	w.EndObject()
}
