package provider

import (
	"encoding/base64"
	"fmt"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/nlp"
)

// sign returns a JWS signature over data, in base64url.
func sign(signer *jose.Signer, data []byte) (*nlp.AlgorithmValue, error) {
	signature, err := signer.Sign(data)
	if err != nil {
		return nil, fmt.Errorf("nlp: signing: %w", err)
	}
	return &nlp.AlgorithmValue{Algorithm: string(signer.Public().Alg()), Value: jose.Encode(signature)}, nil
}

func signJSON[T any](signer *jose.Signer, v T) (*nlp.AlgorithmValue, error) {
	data, err := canonical(v)
	if err != nil {
		return nil, err
	}
	return sign(signer, data)
}

func signPayload(signer *jose.Signer, p nlp.Payload) (*nlp.AlgorithmValue, error) {
	data, err := nlp.SigningInput(p)
	if err != nil {
		return nil, err
	}
	return sign(signer, data)
}

// verifies takes either base64 alphabet, since chapter 07 does not say which.
func verifies(key jose.PublicKey, data []byte, s *nlp.AlgorithmValue) bool {
	if s == nil || s.Algorithm != string(key.Alg()) {
		return false
	}
	signature, err := jose.Decode(s.Value)
	if err != nil {
		signature, err = base64.StdEncoding.Strict().DecodeString(s.Value)
	}
	return err == nil && key.Verify(data, signature) == nil
}
