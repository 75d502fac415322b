package oscore_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

func TestReplayWindow(t *testing.T) {
	wires := numbered(t, fresh(t, material(1)), 1200)
	for name, tc := range map[string]struct{ accepted, refused []int }{
		"late but fresh":     {[]int{3, 5, 4}, []int{3, 4, 5}},
		"top does not fall":  {[]int{10, 7}, []int{10, 7}},
		"edge of the window": {[]int{1100, 77}, []int{76, 0}},
	} {
		t.Run(name, func(t *testing.T) {
			server := fresh(t, material(1).Reverse())
			for _, seq := range tc.accepted {
				require.NoError(t, accept(t, server, wires[seq]), seq)
			}
			for _, seq := range tc.refused {
				require.ErrorIs(t, accept(t, server, wires[seq]), oscore.ErrReplay, seq)
			}
		})
	}
	rapid.Check(t, func(rt *rapid.T) {
		server, seen, top := fresh(t, material(1).Reverse()), map[int]bool{}, 0
		for _, seq := range rapid.SliceOf(rapid.IntRange(0, len(wires)-1)).Draw(rt, "order") {
			want := !seen[seq] && seq+oscore.AcceptWindow > top
			require.Equal(rt, want, accept(t, server, wires[seq]) == nil, seq)
			seen[seq], top = true, max(top, seq)
		}
	})
}

func TestForgeryChangesNothing(t *testing.T) {
	client, server := pair(t)
	wire, cx := protect(t, client, request(nil))
	require.NotContains(t, string(wire), "secret")
	for i := coap.HeaderSize + 1; i < len(wire); i++ {
		for bit := range 8 {
			forged := bytes.Clone(wire)
			forged[i] ^= 1 << bit
			require.Error(t, accept(t, server, forged), "byte %d bit %d", i, bit)
		}
	}
	var sx oscore.Exchange
	_, err := server.UnprotectRequest(t.Context(), nil, wire, &sx)
	require.NoError(t, err)

	answer, err := server.ProtectResponse(t.Context(), nil, response(), &sx)
	require.NoError(t, err)
	forged := bytes.Clone(answer)
	forged[len(forged)-1] ^= 1
	_, err = client.UnprotectResponse(nil, forged, cx)
	require.ErrorIs(t, err, oscore.ErrDecrypt)
	_, other := protect(t, client, request(nil))
	_, err = client.UnprotectResponse(nil, answer, other)
	require.ErrorIs(t, err, oscore.ErrDecrypt, "a response is bound to its request")
	_, err = client.UnprotectResponse(nil, answer, cx)
	require.NoError(t, err)
	_, err = client.UnprotectResponse(nil, answer, cx)
	require.ErrorIs(t, err, oscore.ErrReplay)
}

func TestOptionClasses(t *testing.T) {
	client, server := pair(t)
	msg := request(nil)
	for _, n := range []coap.Number{coap.URIHost, coap.HopLimit, coap.ProxyScheme, coap.ETag, 2050} {
		msg = coap.AppendWithOption(nil, parse(t, msg), n, []byte("v"))
	}
	wire, _ := protect(t, client, msg)
	var outer []coap.Number
	for c := parse(t, wire).Options.Cursor(); c.Next(); {
		outer = append(outer, c.Number)
	}
	require.Equal(t, []coap.Number{coap.URIHost, coap.OSCORE, coap.HopLimit, coap.ProxyScheme}, outer)

	injected := coap.AppendWithOption(nil, parse(t, wire), coap.URIPath, []byte("admin"))
	plain, err := server.UnprotectRequest(t.Context(), []byte("kept"), injected, new(oscore.Exchange))
	require.NoError(t, err)
	require.Equal(t, append([]byte("kept"), msg...), plain)
}

func TestNotifications(t *testing.T) {
	client, server := pair(t)
	wire, cx := protect(t, client, coap.AppendWithOption(nil, parse(t, request(nil)), coap.Observe, nil))
	require.Equal(t, coap.FETCH, parse(t, wire).Code)
	var sx oscore.Exchange
	_, err := server.UnprotectRequest(t.Context(), nil, wire, &sx)
	require.NoError(t, err)
	var notes [4][]byte
	for i := range notes {
		note := coap.AppendWithOption(nil, parse(t, response()), coap.Observe, []byte{byte(i + 1)})
		notes[i], err = server.ProtectResponse(t.Context(), nil, note, &sx)
		require.NoError(t, err)
	}
	for _, step := range []struct {
		note int
		want error
	}{{0, nil}, {2, nil}, {1, oscore.ErrReplay}, {2, oscore.ErrReplay}, {0, oscore.ErrReplay}, {3, nil}} {
		_, err := client.UnprotectResponse(nil, notes[step.note], cx)
		require.ErrorIs(t, err, step.want, step.note)
	}
}

func TestRefusedMessages(t *testing.T) {
	client, server := pair(t)
	wire, _ := protect(t, client, request(nil))
	with := func(n coap.Number, value ...byte) []byte {
		return coap.AppendWithOption(nil, parse(t, request(nil)), n, value)
	}
	for name, tc := range map[string]struct {
		msg  []byte
		want error
	}{
		"not CoAP":      {[]byte{1}, oscore.ErrMalformed},
		"a response":    {response(), oscore.ErrMalformed},
		"already done":  {wire, oscore.ErrMalformed},
		"Proxy-Uri":     {with(coap.ProxyURI, 'x'), oscore.ErrMalformed},
		"over the size": {append(request(nil), make([]byte, 65535)...), oscore.ErrTooLarge},
	} {
		_, err := client.ProtectRequest(t.Context(), nil, tc.msg, new(oscore.Exchange))
		require.ErrorIs(t, err, tc.want, name)
	}
	require.ErrorIs(t, accept(t, server, request(nil)), oscore.ErrUnprotected)
	require.ErrorIs(t, accept(t, client, wire), oscore.ErrUnknownContext)
	for _, option := range [][]byte{{}, {0}, {0x9F}, {0x29, 0, 1}, {0x0E, 1, 2, 3, 4, 5, 6}, {0x01, 0}, {0x08, 1}, {0x19, 0, 2, 1}} {
		msg := append(with(coap.OSCORE, option...), "padded to a tag"...)
		require.ErrorIs(t, accept(t, server, msg), oscore.ErrMalformed, "%x", option)
	}
}

func TestBadConfig(t *testing.T) {
	for name, change := range map[string]func(*oscore.Config){
		"short secret": func(c *oscore.Config) { c.Material.MasterSecret = make([]byte, 15) },
		"equal IDs":    func(c *oscore.Config) { c.Material.SenderID = c.Material.RecipientID },
		"long ID":      func(c *oscore.Config) { c.Material.SenderID = make([]byte, 8) },
		"long context": func(c *oscore.Config) { c.Material.IDContext = make([]byte, 241) },
		"limits":       func(c *oscore.Config) { c.Limits.Reserve = -1 },
	} {
		cfg := oscore.Config{Material: material(1), AllowFirstUse: true}
		change(&cfg)
		_, err := oscore.NewContext(t.Context(), cfg)
		require.ErrorIs(t, err, oscore.ErrConfig, name)
	}
}

func TestSecretsAreNotPrinted(t *testing.T) {
	record := oscore.Record{Material: material(0xAB)}
	encoded, err := json.Marshal(record)
	require.NoError(t, err)
	for _, text := range []string{string(encoded), fmt.Sprintf("%v %#v %x", record, record, record.Material), fmt.Sprint(fresh(t, record.Material))} {
		require.Contains(t, text, "[redacted]")
		require.NotRegexp(t, `171 171|abab|0xab|q6ur`, text)
	}
}

func TestAMemoryStoreIsNotPrinted(t *testing.T) {
	cfg := oscore.Config{Material: material(0xAB), Store: oscore.NewMemoryStore(), AllowFirstUse: true}
	newContext(t, cfg)
	for _, verb := range []string{"%v", "%s", "%q"} { // fmt follows a pointer that a verb does not suit
		require.NotRegexp(t, `171 171|\\xab`, fmt.Sprintf(verb, cfg.Store), verb)
	}
}

func TestANotificationNeedsARegistration(t *testing.T) {
	client, server := pair(t)
	wire, cx := protect(t, client, request(nil))
	var sx oscore.Exchange
	_, err := server.UnprotectRequest(t.Context(), nil, wire, &sx)
	require.NoError(t, err)
	for _, c := range []struct {
		response []byte
		want     error
	}{{coap.AppendWithOption(nil, parse(t, response()), coap.Observe, nil), oscore.ErrMalformed}, {response(), nil}} {
		wire, err := server.ProtectResponse(t.Context(), nil, c.response, &sx)
		require.NoError(t, err)
		_, err = client.UnprotectResponse(nil, wire, cx)
		require.ErrorIs(t, err, c.want)
	}
}

func TestExchangeAllocatesNothing(t *testing.T) {
	client, server := pair(t)
	ctx, req, resp := t.Context(), request(nil), response()
	a, b := make([]byte, 0, 512), make([]byte, 0, 512)
	var cx, sx oscore.Exchange
	var err error
	require.Zero(t, testing.AllocsPerRun(100, func() {
		a, _ = client.ProtectRequest(ctx, a[:0], req, &cx)
		b, _ = server.UnprotectRequest(ctx, b[:0], a, &sx)
		a, _ = server.ProtectResponse(ctx, a[:0], resp, &sx)
		b, err = client.UnprotectResponse(b[:0], a, &cx)
	}))
	require.NoError(t, err)
	require.Equal(t, resp, b)
}

// FuzzProtect checks that any request survives protection, and that raw input
// does no harm.
func FuzzProtect(f *testing.F) {
	wire, _ := protect(f, fresh(f, material(1)), request(nil))
	f.Add(wire)
	f.Add(request([]byte("echo")))
	f.Fuzz(func(t *testing.T, msg []byte) {
		_ = accept(t, fresh(t, material(1).Reverse()), msg)
		client, server := pair(t)
		wire, err := client.ProtectRequest(t.Context(), nil, msg, new(oscore.Exchange))
		if err != nil {
			return
		}
		plain, err := server.UnprotectRequest(t.Context(), nil, wire, new(oscore.Exchange))
		require.NoError(t, err)
		require.Equal(t, msg, plain)
	})
}
