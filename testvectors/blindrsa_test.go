package testvectors_test

import (
	"bytes"
	"crypto/rsa"
	"math/big"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/papblind"
	"github.com/agentproto/agentproto/pap/ecash"
)

// TestBlindRSA runs RFC 9474 appendix A. PAP uses one of its four variants,
// which is reproduced byte for byte. The mint's step is the same in all four.
func TestBlindRSA(t *testing.T) {
	var file struct {
		Vectors []struct {
			Name                          string
			P, Q, N, E, D, Salt, Inv, Sig hexBytes
			PreparedMsg                   hexBytes `json:"prepared_msg"`
			BlindedMsg                    hexBytes `json:"blinded_msg"`
			BlindSig                      hexBytes `json:"blind_sig"`
		}
	}
	loadVector(t, "blindrsa/rfc9474.json", &file)
	require.Len(t, file.Vectors, 4)
	number := func(b []byte) *big.Int { return new(big.Int).SetBytes(b) }
	for _, v := range file.Vectors {
		t.Run(v.Name, func(t *testing.T) {
			key := &rsa.PrivateKey{
				PublicKey: rsa.PublicKey{N: number(v.N), E: int(number(v.E).Int64())},
				D:         number(v.D), Primes: []*big.Int{number(v.P), number(v.Q)},
			}
			mint, err := ecash.NewMint(ecash.MintConfig{Key: key})
			require.NoError(t, err)
			blindSig, err := mint.Sign(v.BlindedMsg)
			require.NoError(t, err)
			require.Equal(t, []byte(v.BlindSig), blindSig)

			if len(v.Salt) == 0 {
				require.ErrorIs(t, papblind.Verify(&key.PublicKey, v.PreparedMsg, v.Sig), rsa.ErrVerification, "PSSZERO is another scheme")
				return
			}
			// The randomized variant differs only in how the message was prepared.
			factor := new(big.Int).ModInverse(number(v.Inv), key.N).FillBytes(make([]byte, key.Size()))
			blinded, blinding, err := papblind.Blind(bytes.NewReader(slices.Concat(v.Salt, factor)), &key.PublicKey, v.PreparedMsg)
			require.NoError(t, err)
			require.Equal(t, []byte(v.BlindedMsg), blinded)
			sig, err := blinding.Finalize(blindSig)
			require.NoError(t, err)
			require.Equal(t, []byte(v.Sig), sig)
			require.NoError(t, papblind.Verify(&key.PublicKey, v.PreparedMsg, sig))
		})
	}
}
