package sqlstore

import (
	"database/sql"
	"fmt"

	"github.com/agentproto/agentproto/internal/strictjson"
)

// Encode returns the JSON of a value. It fails the call for one that [JSON]
// could not read back.
func Encode[T any](tx *Tx, value T) []byte {
	data, err := strictjson.Marshal(value)
	if err == nil {
		err = strictjson.Check(data)
	}
	if err != nil {
		tx.Fail(tx.db.Errorf(ErrConfig, "the record has no JSON form: %v", err))
	}
	return data
}

// JSON returns a destination for Scan that reads what [Encode] wrote.
func JSON[T any](value *T) sql.Scanner { return document[T]{value} }

type document[T any] struct{ value *T }

func (d document[T]) Scan(column any) error {
	data, ok := column.([]byte)
	if text, edited := column.(string); edited { // SQLite's own functions yield text
		data, ok = []byte(text), true
	}
	if !ok {
		return fmt.Errorf("a %T in place of JSON", column)
	}
	return strictjson.Unmarshal(data, d.value)
}
