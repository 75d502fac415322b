package detect

import (
	"fmt"
	"slices"
)

// A Level is a threat level (§3.2), and the response that goes with it (§5.1.1).
type Level int

// The levels. Yellow ends as the score decays; Orange and Red last until
// [Detector.Reset].
const (
	Green  Level = iota // 0 to 29: unrestricted
	Yellow              // 30 to 59: rate-limited
	Orange              // 60 to 79: only safe actions
	Red                 // 80 to 100: no actions
)

var levelNames = []string{"green", "yellow", "orange", "red"}

func levelOf(score int) Level {
	switch {
	case score >= 80:
		return Red
	case score >= 60:
		return Orange
	case score >= 30:
		return Yellow
	}
	return Green
}

// String returns the colour in lower case.
func (l Level) String() string {
	if l < Green || l > Red {
		return fmt.Sprintf("Level(%d)", int(l))
	}
	return levelNames[l]
}

// MarshalText returns the colour in lower case.
func (l Level) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// UnmarshalText reads a colour in lower case.
func (l *Level) UnmarshalText(text []byte) error {
	i := slices.Index(levelNames, string(text))
	if i < 0 {
		return fmt.Errorf("detect: %.32q is not a threat level", text)
	}
	*l = Level(i)
	return nil
}
