package token

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/fxamacker/cbor/v2"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictcbor"
	"github.com/agentproto/agentproto/internal/strictjson"
)

// Claims are open-ended, so this file works on generic trees.

// cwtNames lists the JWT names of the CWT claim keys 1 to 7 (RFC 8392 section 4).
// Every other claim keeps its name as a text key.
func cwtNames() []string { return []string{"iss", "sub", "aud", "exp", "nbf", "iat", "jti"} }

func cwtFromJSON(data []byte) ([]byte, error) {
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.UseNumber()
	var claims map[string]any
	if err := dec.Decode(&claims); err != nil {
		return nil, err
	}
	out := make(map[any]any, len(claims))
	for name, value := range claims {
		value, err := cborValue(value)
		if err != nil {
			return nil, fmt.Errorf("claim %.64q: %w", name, err)
		}
		if id, ok := value.(string); ok && name == "jti" {
			value = []byte(id) // cti is a byte string
		}
		if i := slices.Index(cwtNames(), name); i >= 0 {
			out[i+1] = value
		} else {
			out[name] = value
		}
	}
	data, err := strictcbor.Marshal(out)
	if err != nil {
		return nil, err
	}
	// Refuse now what a verifier would refuse later, such as deep nesting.
	return data, strictcbor.Unmarshal(data, new(cbor.RawMessage))
}

// cborValue replaces the numbers under v, keeping integers exact.
func cborValue(v any) (_ any, err error) {
	switch v := v.(type) {
	case json.Number:
		if n, ok := new(big.Int).SetString(v.String(), 10); ok {
			return n, nil
		}
		return v.Float64()
	case []any:
		for i := range v {
			if v[i], err = cborValue(v[i]); err != nil {
				return nil, err
			}
		}
	case map[string]any:
		for name := range v {
			if v[name], err = cborValue(v[name]); err != nil {
				return nil, err
			}
		}
	}
	return v, nil
}

func jsonFromCWT(data []byte) ([]byte, error) {
	var claims map[any]any
	if err := strictcbor.Unmarshal(data, &claims); err != nil {
		return nil, err
	}
	object, err := jsonObject(claims, cwtNames())
	if err != nil {
		return nil, err
	}
	return strictjson.Marshal(object)
}

// jsonObject spells integer keys by names, or else in decimal.
func jsonObject(m map[any]any, names []string) (map[string]any, error) {
	out := make(map[string]any, len(m))
	for key, value := range m {
		var name string
		switch key := key.(type) {
		case string:
			name = key
		case int64:
			name = strconv.FormatInt(key, 10)
		case uint64:
			name = strconv.FormatUint(key, 10)
			if key >= 1 && key <= uint64(len(names)) {
				name = names[key-1]
			}
		default:
			return nil, errors.New("a map key is neither text nor an integer")
		}
		if _, taken := out[name]; taken {
			return nil, fmt.Errorf("duplicate claim %.64q", name)
		}
		if id, ok := value.([]byte); ok && names != nil && name == "jti" && utf8.Valid(id) && !strings.ContainsRune(string(id), 0) {
			value = string(id)
		}
		var err error
		if out[name], err = jsonValue(value); err != nil {
			return nil, err
		}
	}
	return out, nil
}

// jsonValue follows RFC 8949 section 6.1: bytes become base64url, and tags are dropped.
func jsonValue(v any) (_ any, err error) {
	switch v := v.(type) {
	case map[any]any:
		return jsonObject(v, nil)
	case []any:
		for i := range v {
			if v[i], err = jsonValue(v[i]); err != nil {
				return nil, err
			}
		}
	case []byte:
		return jose.Encode(v), nil
	case big.Int:
		return json.RawMessage(v.String()), nil
	case cbor.Tag:
		return jsonValue(v.Content)
	case cbor.SimpleValue:
		return nil, nil
	}
	return v, nil
}
