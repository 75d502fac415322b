//go:build unix

package e2e

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

// A transcript gathers text that must hold no secret.
type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (r *transcript) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.text.Write(p)
}

func (r *transcript) String() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.text.String()
}

// note adds a value in each way that a program might print it.
func note[T any](r *transcript, v T) {
	data, _ := json.Marshal(v)
	fmt.Fprintf(r, "%v %+v %#v %s\n", v, v, v, data)
}

// spellings returns the forms in which value must not appear. They are made
// here, apart from package redact, so that a fault there cannot hide itself.
func spellings(value string) []string {
	quoted, _ := json.Marshal(value)
	forms := []string{
		value, value[:len(value)/2], value[len(value)/2:], string(quoted[1 : len(quoted)-1]), url.QueryEscape(value),
		hex.EncodeToString([]byte(value)), strings.ToUpper(hex.EncodeToString([]byte(value))),
	}
	for skip := range 3 {
		whole := value[skip:]
		forms = append(forms, base64.StdEncoding.EncodeToString([]byte(whole[:len(whole)/3*3])))
	}
	return forms
}

// leak returns a spelling of one of values that text holds, or "".
func leak(text string, values ...string) string {
	for _, value := range values {
		for _, form := range spellings(value) {
			if strings.Contains(text, form) {
				return form
			}
		}
	}
	return ""
}

func TestLeakFindsWhatItShould(t *testing.T) {
	require.Empty(t, leak("Bearer [NL-REDACTED:api/TOKEN]", token))
	for _, prefix := range []string{"", "u", "u:"} {
		require.NotEmpty(t, leak(base64.StdEncoding.EncodeToString([]byte(prefix+token+"\n")), token))
	}
	require.NotEmpty(t, leak(fmt.Sprintf("%X", token), token))
	require.NotEmpty(t, leak("cut short: "+token[:len(token)-3], token))
}

// A tapListener copies all that the server sends.
type tapListener struct {
	net.Listener
	to *transcript
}

func (l tapListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return tapConn{conn, l.to}, nil
}

type tapConn struct {
	net.Conn
	to *transcript
}

func (c tapConn) Write(p []byte) (int, error) { return io.MultiWriter(c.to, c.Conn).Write(p) }

// tapped copies all that is read from r.
func tapped(r io.ReadCloser, to *transcript) io.ReadCloser {
	return struct {
		io.Reader
		io.Closer
	}{io.TeeReader(r, to), r}
}
