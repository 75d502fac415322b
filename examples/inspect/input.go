package main

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxInput fits the largest object, an N-PAMP frame, as spaced hex in UTF-16.
const maxInput = 128 << 20

// readText returns a file, or standard input for "-", as UTF-8 with no
// byte-order mark and no space around it.
func readText(name string, stdin io.Reader) ([]byte, error) {
	if name != "-" {
		f, err := os.Open(name)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", errUsage, err)
		}
		defer f.Close()
		stdin = f
	}
	data, err := io.ReadAll(io.LimitReader(stdin, maxInput+1))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errUsage, err)
	}
	if len(data) > maxInput {
		return nil, fmt.Errorf("input is larger than %d MiB", maxInput>>20)
	}
	data, _, err = transform.Bytes(unicode.BOMOverride(unmarked(data).NewDecoder()), data)
	return bytes.TrimSpace(data), err
}

// unmarked returns the encoding of text with no byte-order mark. Every object
// starts with an ASCII character, so a zero byte gives UTF-16 away.
func unmarked(data []byte) encoding.Encoding {
	switch bytes.IndexByte(data, 0) {
	case 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case 1:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return encoding.Nop
}

// parseHex reads hex digits of either case, with any white space between them.
func parseHex(text []byte) ([]byte, error) {
	data, err := hex.AppendDecode(nil, bytes.Join(bytes.Fields(text), nil))
	if err != nil {
		return nil, fmt.Errorf("input is not hex, after %d bytes: %w", len(data), err)
	}
	return data, nil
}
