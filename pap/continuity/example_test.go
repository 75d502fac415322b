package continuity_test

import (
	"crypto/rand"
	"fmt"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/continuity"
)

func Example() {
	const vendor = pap.DID("did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK")
	key := make([]byte, continuity.KeySize)
	rand.Read(key)
	sealer := must(continuity.NewSealer(continuity.SealerConfig{Vendor: vendor, Keys: [][]byte{key}}))

	// The vendor's handler returns this as Result.Continuity.
	sealed := must(sealer.Seal("schema:Order", []byte("aisle seat")))

	// The orchestrator finds it in Transaction.Continuity, and chooses its life.
	token := must(continuity.Accept(sealed, vendor, time.Now().Add(30*24*time.Hour)))

	// On the next visit it goes in Request.Continuity, and arrives in Call.Continuity.
	schemaType, state, err := sealer.Open(must(token.Present(vendor, time.Now())))
	fmt.Println(schemaType, string(state), err)
	// Output: schema:Order aisle seat <nil>
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
