package condition

import (
	"bytes"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/fxamacker/cbor/v2"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentproto/agentproto/internal/strictcbor"
	"github.com/agentproto/agentproto/internal/strictjson"
)

type kind uint8

const (
	absent kind = iota // or not a scalar
	number
	text
	boolean
)

type value struct {
	kind   kind
	number *big.Float // exact for 64-bit integers and doubles alike
	text   string
}

// Encoding is how a payload is read.
type Encoding uint8

// Text is a bare JSON scalar if it reads as one, and otherwise a string.
const (
	Text Encoding = iota
	JSON
	CBOR
)

// Document is a payload under evaluation. It decodes each map and field once,
// however many conditions ask.
type Document struct {
	Encoding Encoding
	Payload  []byte
	fields   map[string]value
	maps     map[string]members // by path
}

// Match reports whether d meets the condition. A comparison with a field that is
// missing, or of another type than its literal, is false.
func (c Condition) Match(d *Document) bool {
	return slices.ContainsFunc(c, func(all []comparison) bool {
		return !slices.ContainsFunc(all, func(one comparison) bool { return !one.holds(d.field(one.path)) })
	})
}

func (c comparison) holds(v value) bool {
	if v.kind != c.literal.kind {
		return false
	}
	order := strings.Compare(v.text, c.literal.text)
	if v.kind == number {
		order = v.number.Cmp(c.literal.number)
	}
	switch {
	case order == 0:
		return c.operator == "==" || c.operator == "<=" || c.operator == ">="
	case order < 0:
		return c.operator == "!=" || c.operator[0] == '<'
	}
	return c.operator == "!=" || c.operator[0] == '>'
}

func (d *Document) field(path string) value {
	v, ok := d.fields[path]
	if ok {
		return v
	}
	switch {
	case d.Encoding == CBOR:
		v = cborValue(d.item(path, cborMembers))
	case d.Encoding == JSON:
		v = jsonValue(d.item(path, jsonMembers))
	case path == "":
		if v = jsonValue(d.Payload); v.kind == absent {
			v = value{kind: text, text: string(d.Payload)}
		}
	}
	if d.fields == nil {
		d.fields = make(map[string]value)
	}
	d.fields[path] = v
	return v
}

// members looks up a name in one map.
type members func(name string) []byte

// item returns the encoded item at path, or nil.
func (d *Document) item(path string, parse func([]byte) members) []byte {
	if path == "" {
		return d.Payload
	}
	dot := strings.LastIndexByte(path, '.')
	parent := path[:max(dot, 0)]
	lookup, ok := d.maps[parent]
	if !ok {
		item := d.item(parent, parse)
		if item == nil {
			return nil
		}
		if d.maps == nil {
			d.maps = make(map[string]members)
		}
		lookup = parse(item)
		d.maps[parent] = lookup
	}
	return lookup(path[dot+1:])
}

func jsonMembers(item []byte) members {
	var m map[string]jsontext.Value
	if strictjson.Unmarshal(item, &m) != nil {
		m = nil
	}
	return func(name string) []byte { return m[name] }
}

// label is a key of a CBOR map. An integer key is named by its digits.
type label string

func (l *label) UnmarshalCBOR(item []byte) error {
	switch v := cborValue(item); v.kind {
	case number:
		*l = label(v.number.Text('f', -1))
	case text:
		*l = label(v.text)
	default:
		*l = label("." + string(item)) // no name holds a dot
	}
	return nil
}

func cborMembers(item []byte) members {
	var m map[label]cbor.RawMessage
	if strictcbor.Unmarshal(item, &m) != nil {
		m = nil
	}
	return func(name string) []byte { return m[label(name)] }
}

func jsonValue(item []byte) value {
	if strictjson.Check(item) != nil {
		return value{}
	}
	s := string(bytes.TrimSpace(item))
	if s == "true" || s == "false" {
		return value{kind: boolean, text: s}
	}
	if s[0] == '"' && strictjson.Unmarshal(item, &s) == nil {
		return value{kind: text, text: s}
	}
	if n, ok := new(big.Int).SetString(s, 10); ok {
		return value{kind: number, number: new(big.Float).SetInt(n)}
	}
	if f, err := strconv.ParseFloat(s, 64); err == nil {
		return value{kind: number, number: big.NewFloat(f)}
	}
	return value{}
}

func cborValue(item []byte) value {
	const cborFalse, cborTrue, half, double = 0xF4, 0xF5, 0xF9, 0xFB
	var (
		n big.Int
		f float64
		s string
	)
	switch {
	case len(item) == 0:
	case item[0] == cborFalse || item[0] == cborTrue:
		return value{kind: boolean, text: strconv.FormatBool(item[0] == cborTrue)}
	case item[0]>>5 <= 1 && strictcbor.Unmarshal(item, &n) == nil:
		return value{kind: number, number: new(big.Float).SetInt(&n)}
	case item[0]>>5 == 3 && strictcbor.Unmarshal(item, &s) == nil:
		return value{kind: text, text: s}
	case item[0] >= half && item[0] <= double && strictcbor.Unmarshal(item, &f) == nil && !math.IsNaN(f):
		return value{kind: number, number: big.NewFloat(f)}
	}
	return value{}
}
