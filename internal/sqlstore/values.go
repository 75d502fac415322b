package sqlstore

import (
	"crypto/sha256"
	"database/sql"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
)

// bind turns arguments into the two column types. Empty bytes are not NULL.
func bind(args []any) []any {
	bound := make([]any, len(args))
	for i, arg := range args {
		switch v := reflect.ValueOf(arg); {
		case v.Kind() == reflect.String:
			arg = append([]byte{}, v.String()...)
		case v.Kind() == reflect.Slice && v.IsNil():
			arg = []byte{}
		case v.Kind() == reflect.Bool && v.Bool():
			arg = int64(1)
		case v.Kind() == reflect.Bool:
			arg = int64(0)
		}
		bound[i] = arg
	}
	return bound
}

// Args collects the parameters of a query whose shape varies.
type Args []any

// Add appends a parameter, and returns its placeholder.
func (a *Args) Add(value any) string {
	*a = append(*a, value)
	return "$" + strconv.Itoa(len(*a))
}

// List appends a parameter for each value, and returns their placeholders with
// commas between.
func List[T any](a *Args, values []T) string {
	marks := make([]string, len(values))
	for i, value := range values {
		marks[i] = a.Add(value)
	}
	return strings.Join(marks, ", ")
}

// InsertTerms adds a row (seq, term) for each term, where into names a table and
// those two columns. A row that is there already is left alone.
func (tx *Tx) InsertTerms(into string, seq int64, terms []string) {
	for chunk := range slices.Chunk(terms, MaxList) {
		args, rows := Args{seq}, make([]string, len(chunk))
		for i, term := range chunk {
			rows[i] = "($1, " + args.Add(term) + ")"
		}
		tx.Exec(`INSERT INTO `+into+` VALUES `+strings.Join(rows, ", ")+` ON CONFLICT DO NOTHING`, args...)
	}
}

// MaxList is how many values to put in one statement, well within what both
// engines allow.
const MaxList = 250

const maxPlainIndex = 200

// Index returns the form of s to keep in an indexed column, since PostgreSQL
// cannot index a long value. A long s is cut and has its hash appended, which
// makes it longer than any that is kept whole. It is part of the stored format.
func Index[S ~string](s S) string {
	if len(s) <= maxPlainIndex {
		return string(s)
	}
	sum := sha256.Sum256([]byte(s))
	return string(s[:maxPlainIndex]) + string(sum[:])
}

// Never is the stored deadline of what does not expire.
const Never int64 = math.MaxInt64

// Micros returns the stored form of a time: Unix microseconds, rounded down.
// Times beyond what that can hold are stored as its ends.
func Micros(t time.Time) int64 {
	const limit = math.MaxInt64/1_000_000 - 1
	switch seconds := t.Unix(); {
	case seconds > limit:
		return Never - 1
	case seconds < -limit:
		return -Never
	}
	return t.UnixMicro()
}

// Deadline is [Micros] rounded up, so that nothing expires early.
func Deadline(t time.Time) int64 {
	if t.Nanosecond()%1000 != 0 {
		return Micros(t) + 1
	}
	return Micros(t)
}

// Time returns a destination for Scan that reads what [Micros] wrote.
func Time(t *time.Time) sql.Scanner { return (*instant)(t) }

type instant time.Time

func (t *instant) Scan(column any) error {
	micros, ok := column.(int64)
	if !ok {
		return fmt.Errorf("a %T in place of a time", column)
	}
	*t = instant(time.UnixMicro(micros).UTC())
	return nil
}

// Tally returns a named number, which is 0 until it is first changed.
func (tx *Tx) Tally(name string) int64 {
	return tx.Int(`SELECT total FROM @tallies WHERE name = $1`, name)
}

// AddTally adds n to a named number, and returns the sum.
func (tx *Tx) AddTally(name string, n int64) int64 {
	return tx.Int(`INSERT INTO @tallies VALUES ($1, $2)
		ON CONFLICT (name) DO UPDATE SET total = @tallies.total + $2 RETURNING total`, name, n)
}
