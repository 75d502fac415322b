//go:build interop

package interop_test

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// aiocoap is a running testdata/muacp_peer.py.
type aiocoap struct {
	addr netip.AddrPort
	in   *json.Encoder
	out  *json.Decoder
	kill func()
}

// aiocoapMessage is a µACP message for the peer to send. Its bytes are in hex.
type aiocoapMessage struct {
	Verb        muacp.Verb `json:"verb"`
	QoS         muacp.QoS  `json:"qos"`
	Correlation uint16     `json:"correlation"`
	TLVs        string     `json:"tlvs"`
	Payload     string     `json:"payload"`
	Outer       bool       `json:"outer"`
}

type aiocoapReply struct {
	aiocoapMessage
	Address     netip.AddrPort
	Code        string
	MaxPayload  int `json:"max_payload"`
	Nanoseconds time.Duration
}

func startAiocoap(t *testing.T) *aiocoap {
	cmd := python(t, "muacp_peer.py")
	stdin, err := cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	p := &aiocoap{in: json.NewEncoder(stdin), out: json.NewDecoder(stdout), kill: sync.OnceFunc(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})}
	t.Cleanup(p.kill)
	var hello aiocoapReply
	require.NoError(t, p.out.Decode(&hello))
	p.addr = hello.Address
	return p
}

func aiocoapDo[T any](t *testing.T, p *aiocoap, op string, args T) (reply aiocoapReply) {
	t.Helper()
	require.NoError(t, p.in.Encode(struct {
		Op   string `json:"op"`
		Args T      `json:"args"`
	}{op, args}))
	require.NoError(t, p.out.Decode(&reply), op)
	return reply
}

// aiocoapContext returns a directory with m as aiocoap stores it.
func aiocoapContext(t *testing.T, m oscore.Material) string {
	settings := fmt.Sprintf(`{"secret_hex": "%x", "salt_hex": "%x", "sender-id_hex": "%x", "recipient-id_hex": "%x"`,
		m.MasterSecret, m.MasterSalt, m.SenderID, m.RecipientID)
	if m.IDContext != nil {
		settings += fmt.Sprintf(`, "id-context_hex": "%x"`, m.IDContext)
	}
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "settings.json"), []byte(settings+"}"), 0o600))
	return dir
}

func (p *aiocoap) useFixed(t *testing.T, target netip.AddrPort, dir string) {
	aiocoapDo(t, p, "fixed", map[string]string{"target": target.String(), "directory": dir})
}

// ask requires that the other end answers with the payload reversed.
func (p *aiocoap) ask(t *testing.T, qos muacp.QoS, payload []byte) {
	t.Helper()
	reply := aiocoapDo(t, p, "send", aiocoapMessage{Verb: muacp.Ask, QoS: qos, Correlation: 7, Payload: hex.EncodeToString(payload)})
	require.Equal(t, "2.04", reply.Code)
	require.Equal(t, aiocoapMessage{Verb: muacp.Tell, QoS: qos, Correlation: 7, Payload: hex.EncodeToString(reversed(payload))}, reply.aiocoapMessage)
}
