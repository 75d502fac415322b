package strictjson

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// Canonicalize returns the RFC 8785 (JCS) form of data.
//
// JCS reads every number as a double. An integer that this would change, or a
// number that overflows or vanishes, is an ErrLossyNumber: a signature over the
// result would also cover a different value. Fractions round as RFC 8785 says.
func Canonicalize(data []byte) ([]byte, error) {
	if err := checkBounds(data); err != nil {
		return nil, err
	}
	if err := checkNumbers(data); err != nil {
		return nil, err
	}
	v := jsontext.Value(bytes.Clone(data))
	if err := v.Canonicalize(); err != nil {
		return nil, err
	}
	return v, nil
}

func checkNumbers(data []byte) error {
	dec := jsontext.NewDecoder(bytes.NewBuffer(data))
	for {
		tok, err := dec.ReadToken()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if tok.Kind() == '0' && lossy(tok.String()) {
			return fmt.Errorf("%w: %.40s at %.80q", ErrLossyNumber, tok.String(), dec.StackPointer())
		}
	}
}

func lossy(number string) bool {
	f, err := strconv.ParseFloat(number, 64)
	if err != nil {
		return true
	}
	if !strings.ContainsAny(number, ".eE") {
		return strconv.FormatFloat(f, 'f', -1, 64) != number
	}
	mantissa, _, _ := strings.Cut(strings.ToLower(number), "e")
	return f == 0 && strings.ContainsAny(mantissa, "123456789")
}
