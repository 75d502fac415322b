package ecash_test

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/ecash"
)

func Example() {
	key := must(rsa.GenerateKey(rand.Reader, 2048))
	mint := must(ecash.NewMint(ecash.MintConfig{Key: key}))

	// The payer buys a coin. The mint sees only the blinded request.
	request := must(ecash.NewRequest(mint.PublicKey()))
	coin := must(request.Unblind(must(mint.Sign(request.Blinded()))))
	fmt.Println(coin.Proof().Type, len(coin.Proof().Hash))

	// The payee takes it once.
	payee := must(ecash.NewPayee(ecash.PayeeConfig{Denominations: []ecash.Denomination{{Key: mint.PublicKey(), Value: 5}}}))
	received := must(ecash.ParseToken([]byte(coin.Evidence())))
	fmt.Println(must(payee.Redeem(context.Background(), received)).Value)
	_, err := payee.Redeem(context.Background(), received)
	fmt.Println(errors.Is(err, pap.ErrDoubleSpend))
	// Output:
	// Ecash 43
	// 5
	// true
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
