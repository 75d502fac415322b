package defense

import (
	"cmp"
	"crypto/sha256"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/expiry"
	"github.com/agentproto/agentproto/nlp/internal/shell"
)

const (
	maxSessions     = 4096
	maxNotes        = 128
	maxFileName     = 255
	tailLength      = 128
	sessionLifetime = 24 * time.Hour
)

// A note is what is known of a file that an agent wrote (§6.2.5). Files go by
// their last name alone, since a directory has many spellings. A rule once
// broken stays so: a later write may never have happened.
type note struct {
	// shell and code are the rules that it breaks if a shell or an interpreter runs it.
	shell, code *Rule
	// interpreted reports a #! line that names no shell.
	interpreted bool
	// executable reports a place in a bin directory.
	executable bool
	// tail is its unfinished last line, which an append continues.
	tail string
}

func (n note) flagged() bool { return n.shell != nil || n.code != nil }

// How a file is run.
type runMode int

const (
	asShell runMode = iota
	asCode
	asItSays
)

func (s *scanner) noteOn(name string) note {
	name = path.Base(name)
	if n, ok := s.written[name]; ok || s.recall == nil {
		return n
	}
	return s.recall(name)
}

func (s *scanner) runFile(name string, mode runMode, sc scope) {
	n := s.noteOn(name)
	broken := n.shell
	if mode == asCode || mode == asItSays && n.interpreted {
		broken = n.code
	}
	if broken == tooComplex {
		s.cannotRead(tooComplex, sc)
	} else {
		s.deny(broken, sc.behind(inWrittenFile))
	}
}

// trackWrites notes the files that c writes, copies or links.
func (s *scanner) trackWrites(c *call, sc scope) {
	if slices.ContainsFunc(c.Redirects, writesFile) {
		s.writeRedirects(c.Command, s.output(c), sc)
	}
	switch names := textsOf(c.operands()); {
	case c.program == "tee":
		content, appending := s.input(c.Command), c.has("-a", "--append")
		for _, name := range names {
			s.write(name, content, appending, sc)
		}
	case isCopier[c.program] && len(names) > 1:
		s.write(names[len(names)-1], stream{files: names[:len(names)-1]}, false, sc)
	}
}

func writesFile(r *shell.Redirect) bool {
	return strings.Contains(r.Op, ">") && r.Op != ">&" && !strings.HasPrefix(r.Target.Text, "/dev/")
}

func (s *scanner) writeRedirects(c *shell.Command, content stream, sc scope) {
	for _, r := range c.Redirects {
		if writesFile(r) {
			s.write(r.Target.Text, content, strings.HasSuffix(r.Op, ">>"), sc)
		}
	}
}

func (s *scanner) write(name string, content stream, appending bool, sc scope) {
	base := path.Base(name)
	if name == "" || len(base) > maxFileName || !s.spend(min(len(content.text), shell.MaxLength)+stepCost*len(content.files)) {
		return
	}
	n := s.noteOn(base)
	text := content.text
	if appending {
		text = n.tail + text
	}
	var found note
	switch {
	case content.decoded:
		found = note{shell: runsDecoded, code: runsDecoded}
	case len(text) > shell.MaxLength:
		found = note{shell: tooComplex, code: tooComplex}
	case text != "":
		found.shell = s.trial(func(t *scanner) { t.script(text, scope{depth: sc.depth, guess: true}) })
		found.code = s.trial(func(t *scanner) { t.code(text, scope{depth: sc.depth}) })
		first, _, _ := strings.Cut(text, "\n")
		found.interpreted = strings.HasPrefix(first, "#!") && !strings.Contains(first, "sh")
	}
	n.absorb(found)
	for _, source := range content.files {
		if s.spend(len(source)) {
			n.absorb(s.noteOn(source))
		}
	}
	n.executable = n.executable || path.Base(path.Dir(name)) == "bin"
	n.tail = strings.Clone(text[max(strings.LastIndexByte(text, '\n')+1, len(text)-tailLength):])
	if n.flagged() || n.tail != "" || appending {
		s.written[strings.Clone(base)] = n
	}
}

func (n *note) absorb(other note) {
	n.shell, n.code = cmp.Or(n.shell, other.shell), cmp.Or(n.code, other.code)
	n.interpreted = n.interpreted || other.interpreted
}

// trial returns the rule that a file's content would break, without holding it
// against the action that only writes it.
func (s *scanner) trial(scan func(*scanner)) *Rule {
	// Half of what is left, so that a file too big to check can still be written.
	allowed := *s.budget / 2
	left := allowed
	t := newScanner(&left, knowledge{s.noteOn, s.forbids})
	t.isFile = true
	scan(t)
	s.spend(allowed - left)
	switch {
	case t.denied != nil:
		return t.denied.rule
	case left < 0:
		return tooComplex
	case s.forbids != nil && len(t.views) > 0:
		return s.forbids(t.views)
	}
	return nil
}

// sessions keeps each agent's notes for a day after its last write.
type sessions struct {
	mu    sync.Mutex
	notes *expiry.Map[[sha256.Size]byte, map[string]note]
}

func newSessions() *sessions {
	return &sessions{notes: expiry.NewMap[[sha256.Size]byte, map[string]note](maxSessions)}
}

func (s *sessions) recall(session, name string, now time.Time) note {
	key := sha256.Sum256([]byte(session))
	s.mu.Lock()
	defer s.mu.Unlock()
	notes, _ := s.notes.Get(key, now)
	return notes[name]
}

// remember reports false, and keeps nothing, if it would have to forget a
// flagged file.
func (s *sessions) remember(session string, written map[string]note, now time.Time) bool {
	if len(written) == 0 {
		return true
	}
	key := sha256.Sum256([]byte(session))
	s.mu.Lock()
	defer s.mu.Unlock()
	old, _ := s.notes.Get(key, now)
	notes := map[string]note{}
	maps.Copy(notes, old)
	for name, n := range written {
		n.absorb(old[name]) // another check may have come between
		notes[name] = n
	}
	maps.DeleteFunc(notes, func(_ string, n note) bool { return !n.flagged() && (n.tail == "" || len(notes) > maxNotes) })
	if len(notes) == 0 {
		s.notes.Delete(key)
		return true
	}
	if len(notes) <= maxNotes && s.notes.Put(key, notes, now.Add(sessionLifetime), now) == nil {
		return true
	}
	for _, n := range written {
		if n.flagged() {
			return false
		}
	}
	return true
}
