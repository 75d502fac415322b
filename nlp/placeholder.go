package nlp

import (
	"strconv"
	"strings"
)

const (
	openPlaceholder  = "{{nl:"
	closePlaceholder = "}}"

	maxReferenceLength = 512
)

// A SecretVersion selects a version of a secret (§8.1): [VersionLatest],
// [VersionPrevious], or a number from 1.
type SecretVersion int

// The versions that move when a secret is rotated.
const (
	VersionLatest   SecretVersion = 0
	VersionPrevious SecretVersion = -1
)

// String returns "latest", "previous" or a form such as "v3".
func (v SecretVersion) String() string {
	switch v {
	case VersionLatest:
		return "latest"
	case VersionPrevious:
		return "previous"
	}
	return "v" + strconv.Itoa(int(v))
}

func parseSecretVersion(s string) (SecretVersion, bool) {
	switch s {
	case "latest":
		return VersionLatest, true
	case "previous":
		return VersionPrevious, true
	}
	n, err := strconv.ParseInt(strings.TrimPrefix(s, "v"), 10, 32)
	// Only one spelling names a version: not v03, v+3 or 3.
	return SecretVersion(n), err == nil && n > 0 && SecretVersion(n).String() == s
}

// A Reference names a secret: it is what stands inside {{nl:...}}.
type Reference struct {
	// Domain is the partner of a federated reference, @domain/path (chapter
	// 07 §6.4), in lower case.
	Domain string
	// Provider is the external store of a provider://path reference.
	Provider string
	// Path is NAME, category/NAME, project/environment/NAME or
	// project/environment/category/NAME; or any path within a Provider.
	Path    string
	Version SecretVersion
}

// ParseReference reads a reference, bare or as one whole placeholder. It
// follows chapter 02 §4.1, and also refuses a segment that is empty, "." or
// "..". The error is [ErrInvalidPlaceholder].
func ParseReference(s string) (Reference, error) {
	if inner, ok := strings.CutPrefix(s, openPlaceholder); ok {
		if s, ok = strings.CutSuffix(inner, closePlaceholder); !ok {
			return Reference{}, placeholderError(inner, "it must end with }}")
		}
	}
	return parseReference(s)
}

func parseReference(s string) (Reference, error) {
	if len(s) > maxReferenceLength {
		return Reference{}, placeholderError(s, "it is longer than "+strconv.Itoa(maxReferenceLength)+" bytes")
	}
	var r Reference
	rest := s
	if after, ok := strings.CutPrefix(rest, "@"); ok {
		r.Domain, rest, _ = strings.Cut(after, "/")
		for label := range strings.SplitSeq(r.Domain, ".") {
			if !isWord(label, "-") || label[0] == '-' || label[len(label)-1] == '-' {
				return Reference{}, placeholderError(s, "a domain name must follow the first @")
			}
		}
		r.Domain = strings.ToLower(r.Domain)
	} else if provider, path, ok := strings.Cut(rest, "://"); ok {
		if !isWord(provider, "_-") {
			return Reference{}, placeholderError(s, "a provider's name has only letters, digits, _ and -")
		}
		r.Provider, rest = provider, path
	}
	path, version, versioned := strings.Cut(rest, "@")
	if versioned {
		var ok bool
		if r.Version, ok = parseSecretVersion(version); !ok {
			return Reference{}, placeholderError(s, "the version must be @latest, @previous or a form such as @v3")
		}
	}
	segments := strings.Split(path, "/")
	if r.Provider == "" && len(segments) > 4 {
		return Reference{}, placeholderError(s, "it has more than four segments")
	}
	for i, segment := range segments {
		extra := "_-"
		if r.Provider != "" || i == len(segments)-1 {
			extra = "_-."
		}
		if !isWord(segment, extra) || segment == "." || segment == ".." {
			return Reference{}, placeholderError(s, "each segment needs letters, digits, _ or -, and only the name may have dots")
		}
	}
	r.Path = path
	return r, nil
}

// isWord reports whether s is one or more ASCII letters, digits or bytes of extra.
func isWord(s, extra string) bool {
	for _, c := range []byte(s) {
		letter := 'a' <= c|0x20 && c|0x20 <= 'z'
		if !letter && (c < '0' || c > '9') && strings.IndexByte(extra, c) < 0 {
			return false
		}
	}
	return s != ""
}

func placeholderError(text, reason string) error {
	return Errorf(ErrInvalidPlaceholder, "placeholder %s: %s", quote(text, 64), reason)
}

// Parts splits Path by its number of segments. What the reference does not
// give is empty. For a Provider, the whole path is the name.
func (r Reference) Parts() (project, environment, category, name string) {
	if r.Provider == "" {
		switch p := strings.Split(r.Path, "/"); len(p) {
		case 2:
			return "", "", p[0], p[1]
		case 3:
			return p[0], p[1], "", p[2]
		case 4:
			return p[0], p[1], p[2], p[3]
		}
	}
	return "", "", "", r.Path
}

// Name returns the reference without its version: what a grant is matched against.
func (r Reference) Name() string {
	switch {
	case r.Domain != "":
		return "@" + r.Domain + "/" + r.Path
	case r.Provider != "":
		return r.Provider + "://" + r.Path
	}
	return r.Path
}

// String returns the reference as [ParseReference] reads it, without @latest.
func (r Reference) String() string {
	if r.Version == VersionLatest {
		return r.Name()
	}
	return r.Name() + "@" + r.Version.String()
}

// A Segment is a piece of a template: literal Text, or a placeholder if Ref is set.
type Segment struct {
	Text string
	Ref  *Reference
}

// ParseTemplate splits a template into literal text and placeholders. The
// escape {{{{nl: gives the text {{nl: (chapter 02 §4.6). Any other {{nl: that
// opens no valid placeholder is [ErrInvalidPlaceholder], never passed on as text.
func ParseTemplate(template string) ([]Segment, error) {
	var segments []Segment
	var text strings.Builder
	flush := func() {
		if text.Len() > 0 {
			segments = append(segments, Segment{Text: text.String()})
			text.Reset()
		}
	}
	for {
		before, after, found := strings.Cut(template, openPlaceholder)
		if !found {
			text.WriteString(template)
			flush()
			return segments, nil
		}
		if plain, escaped := strings.CutSuffix(before, "{{"); escaped {
			text.WriteString(plain + openPlaceholder)
			template = after
			continue
		}
		inner, rest, closed := strings.Cut(after, closePlaceholder)
		if !closed {
			return nil, placeholderError(after, "it must end with }}")
		}
		ref, err := parseReference(inner)
		if err != nil {
			return nil, err
		}
		text.WriteString(before)
		flush()
		segments = append(segments, Segment{Ref: &ref})
		template = rest
	}
}
