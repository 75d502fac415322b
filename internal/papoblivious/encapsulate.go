package papoblivious

import (
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/hpke"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
)

const (
	requestLabel  = "message/bhttp request\x00"
	responseLabel = "message/bhttp response"
	headerSize    = 7
)

// Overhead is the most that encapsulation adds to a request or a response.
const Overhead = headerSize + keySize + 16

// A GatewayKey is the private half of a key configuration.
type GatewayKey struct {
	KeyConfig
	private hpke.PrivateKey
}

// NewGatewayKey returns the configuration id for an X25519 key.
func NewGatewayKey(id uint8, key ecdh.KeyExchanger, suites ...Suite) (GatewayKey, error) {
	if key == nil || key.Curve() != ecdh.X25519() {
		return GatewayKey{}, fmt.Errorf("%w: the key is not X25519", ErrUnsupported)
	}
	private, err := hpke.NewDHKEMPrivateKey(key)
	return GatewayKey{KeyConfig{id, key.PublicKey(), suites}, private}, err
}

// An Exchange holds the secret that ties a response to its request.
type Exchange struct {
	suite       Suite
	enc, secret []byte
}

// Enc returns the request's encapsulated key, which is unique to it.
func (x *Exchange) Enc() [keySize]byte { return [keySize]byte(x.enc) }

// SealRequest encapsulates request under the first suite of c (§4.3).
func SealRequest(c KeyConfig, request []byte) ([]byte, *Exchange, error) {
	suite := c.Suites[0]
	kdf, aead, err := suite.hpke()
	if err != nil {
		return nil, nil, err
	}
	key, err := hpke.NewDHKEMPublicKey(c.Key)
	if err != nil {
		return nil, nil, err
	}
	header := suite.append(binary.BigEndian.AppendUint16([]byte{c.ID}, kemX25519))
	enc, sender, err := hpke.NewSender(key, kdf, aead, append([]byte(requestLabel), header...))
	if err != nil {
		return nil, nil, err
	}
	sealed, err := sender.Seal(nil, request)
	if err != nil {
		return nil, nil, err
	}
	secret, err := sender.Export(responseLabel, suite.keySize())
	return slices.Concat(header, enc, sealed), &Exchange{suite, enc, secret}, err
}

// OpenRequest decrypts a request with the one of keys that it names (§4.3).
func OpenRequest(keys []GatewayKey, data []byte) ([]byte, *Exchange, error) {
	if len(data) < Overhead {
		return nil, nil, fmt.Errorf("encapsulated request is %w", ErrMalformed)
	}
	header, enc, sealed := data[:headerSize], data[headerSize:headerSize+keySize], data[headerSize+keySize:]
	suite := readSuite(header[3:])
	i := slices.IndexFunc(keys, func(k GatewayKey) bool { return k.ID == header[0] })
	if i < 0 || binary.BigEndian.Uint16(header[1:]) != kemX25519 || !slices.Contains(keys[i].Suites, suite) {
		return nil, nil, fmt.Errorf("%w %x", ErrUnknownKey, header)
	}
	kdf, aead, err := suite.hpke()
	if err != nil {
		return nil, nil, err
	}
	enc = slices.Clone(enc)
	recipient, err := hpke.NewRecipient(enc, keys[i].private, kdf, aead, append([]byte(requestLabel), header...))
	if err != nil {
		return nil, nil, fmt.Errorf("request %w", ErrDecrypt)
	}
	request, err := recipient.Open(nil, sealed)
	if err != nil {
		return nil, nil, fmt.Errorf("request %w", ErrDecrypt)
	}
	secret, err := recipient.Export(responseLabel, suite.keySize())
	return request, &Exchange{suite, enc, secret}, err
}

// SealResponse encapsulates response under a nonce read from random (§4.4).
func (x *Exchange) SealResponse(random io.Reader, response []byte) ([]byte, error) {
	responseNonce := make([]byte, x.suite.keySize())
	if _, err := io.ReadFull(random, responseNonce); err != nil {
		return nil, err
	}
	aead, nonce, err := x.responseCipher(responseNonce)
	if err != nil {
		return nil, err
	}
	return aead.Seal(responseNonce, nonce, response, nil), nil
}

// OpenResponse decrypts the response to the request of x (§4.4).
func (x *Exchange) OpenResponse(data []byte) ([]byte, error) {
	n := x.suite.keySize()
	if len(data) < n {
		return nil, fmt.Errorf("encapsulated response is %w", ErrMalformed)
	}
	aead, nonce, err := x.responseCipher(data[:n])
	if err != nil {
		return nil, err
	}
	response, err := aead.Open(nil, nonce, data[n:], nil)
	if err != nil {
		return nil, fmt.Errorf("response %w", ErrDecrypt)
	}
	return response, nil
}

func (x *Exchange) responseCipher(responseNonce []byte) (cipher.AEAD, []byte, error) {
	salt := slices.Concat(x.enc, responseNonce)
	key, err := hkdf.Key(x.suite.hash, x.secret, salt, "key", x.suite.keySize())
	if err != nil {
		return nil, nil, err
	}
	nonce, err := hkdf.Key(x.suite.hash, x.secret, salt, "nonce", nonceSize)
	if err != nil {
		return nil, nil, err
	}
	aead, err := x.suite.cipher(key)
	return aead, nonce, err
}
