package muacpcoap_test

import (
	"bytes"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

func largest(sent []testnet.Sent) (size int) {
	for _, s := range sent {
		size = max(size, len(s.Data))
	}
	return size
}

func TestLargestMessageOverUDP(t *testing.T) {
	a := testnet.Start(t, "a", testnet.Loopback(t), muacp.Config{}, muacpcoap.Config{})
	b := testnet.Start(t, "b", testnet.Loopback(t), muacp.Config{}, muacpcoap.Config{})
	testnet.Join(t, a, b)
	question := muacp.Content{Payload: noise(muacp.MaxPayload)}
	for i := range muacp.TLVType(4) {
		question.Extensions = append(question.Extensions, muacp.TLV{Type: 0x80 + i, Value: noise(254)})
	}
	answer, err := a.Ask(t.Context(), "b", muacp.AtLeastOnce, question)
	require.NoError(t, err)
	require.Equal(t, question, answer)
	require.LessOrEqual(t, largest(append(a.Tap.Take(), b.Tap.Take()...)), 1152)
	require.Zero(t, b.Endpoint.Stats().Transfers)
}

func TestBlockSizes(t *testing.T) {
	for _, sizes := range [][2]int{{1024, 1024}, {16, 1024}, {1024, 64}} {
		simulate(t, func(w *world) {
			a := w.node("a", muacp.Config{}, muacpcoap.Config{Limits: muacpcoap.Limits{BlockSize: sizes[0]}})
			b := w.node("b", muacp.Config{}, muacpcoap.Config{Limits: muacpcoap.Limits{BlockSize: sizes[1]}})
			testnet.Join(w, a, b)
			for i, n := range []int{0, 5, 6, 1012, 1013, 1014, 2037, 5000} { // the header and topic take 11
				ask(w, a, "b", muacp.QoS(i%3), noise(n))
			}
			require.LessOrEqual(w, largest(b.Tap.Take()), min(sizes[0], sizes[1])+64)
			a.Tap.Take()
			require.NoError(w, a.Tell(w.Context(), "b", muacp.FireAndForget, muacp.Content{Payload: noise(3000)}))
			require.LessOrEqual(w, largest(a.Tap.Take()[1:]), min(sizes[0], sizes[1])+64, "after the first, blocks are as the peer asks")
			require.EqualValues(w, 9, b.Handled.Load())
		})
	}
}

func TestBlocksFitOnceProtected(t *testing.T) {
	simulate(t, func(w *world) {
		a, b := w.plainNode("a"), w.plainNode("b")
		m := testnet.Material("a", "b")
		m.IDContext = noise(240)
		_, err := a.Keys.Add(w.Context(), oscore.Entry{Peer: "b", Material: m, AllowFirstUse: true})
		require.NoError(w, err)
		_, err = b.Keys.Add(w.Context(), oscore.Entry{Peer: "a", Material: m.Reverse(), AllowFirstUse: true})
		require.NoError(w, err)
		a.Locate(w, b)
		ask(w, a, "b", muacp.AtLeastOnce, noise(4000))
		require.NoError(w, a.Tell(w.Context(), "b", muacp.FireAndForget, muacp.Content{Payload: noise(1000)}))
		require.EqualValues(w, 2, b.Handled.Load())
		require.LessOrEqual(w, largest(a.Tap.Take()), 1152)
	})
}

func TestConcurrentTransfersStayApart(t *testing.T) {
	simulate(t, func(w *world) {
		a, _ := w.pair()
		var wg sync.WaitGroup
		for range 64 {
			wg.Go(func() {
				question := muacp.Content{Payload: noise(4000)}
				answer, err := a.Ask(w.Context(), "b", muacp.AtLeastOnce, question)
				assert.NoError(w, err)
				assert.True(w, bytes.Equal(question.Payload, answer.Payload))
			})
		}
		wg.Wait()
	})
}

func block(r *testnet.Raw, tag byte, b coap.Block, payload []byte) testnet.Message {
	return r.Do(coap.POST, "muacp", coap.Fields{Format: testnet.Format, Block1: b, RequestTag: []byte{tag}}, payload)
}

func TestBadInnerBlocks(t *testing.T) {
	simulate(t, func(w *world) {
		b := w.node("b", muacp.Config{}, muacpcoap.Config{Limits: muacpcoap.Limits{Transfers: 8}})
		r, other := w.raw(b), testnet.Peer(w, "other", w.Listen(), b)
		first, start := coap.Block{More: true, Size: 16}, rawAsk(1, noise(8))
		require.Equal(w, coap.BadRequest, block(r, 1, first, start[:15]).Code)
		require.Equal(w, coap.Continue, block(r, 1, first, start).Code)
		require.Equal(w, coap.Incomplete, block(other, 1, coap.Block{Num: 1, Size: 16}, noise(1)).Code, "another peer's block")
		require.Equal(w, coap.Incomplete, block(r, 2, coap.Block{Num: 1, Size: 16}, noise(1)).Code, "another tag")
		require.Equal(w, coap.Incomplete, block(r, 1, coap.Block{Num: 2, Size: 16}, noise(1)).Code, "a gap")
		require.Equal(w, coap.Incomplete, r.Do(coap.POST, "muacp", coap.Fields{Block2: coap.Block{Num: 1, Size: 16}}, rawAsk(2, nil)).Code)

		require.Equal(w, coap.Continue, block(r, 1, first, start).Code)
		require.Equal(w, coap.Continue, block(r, 2, first, start).Code)
		full := block(r, 3, first, start)
		require.Equal(w, coap.TooLarge, full.Code)
		require.Equal(w, testnet.Hex("22 01 05"), full.Payload[8:11])
		require.Equal(w, coap.Continue, block(other, 1, first, start).Code, "one peer cannot fill the table")

		announced := other.Do(coap.POST, "muacp", coap.Fields{Format: testnet.Format, Block1: first, Size1: 1 << 20}, start)
		require.Equal(w, coap.TooLarge, announced.Code)
		require.EqualValues(w, 8+1024+65535, announced.Size1)

		require.Equal(w, 3, b.Endpoint.Stats().Transfers)
		time.Sleep(94 * time.Second)
		require.Zero(w, b.Endpoint.Stats().Transfers)
		require.Zero(w, b.Handled.Load())
	})
}

func TestBadReplyBlocks(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.node("a", muacp.Config{Limits: muacp.Limits{MaxPayload: 16, MaxTLVRegion: 16}}, muacpcoap.Config{})
		r := w.raw(a)
		for name, c := range map[string]struct {
			second coap.Fields
			size   int
			want   error
		}{
			"sound":         {coap.Fields{ETag: []byte{1}, Block2: coap.Block{Num: 1, Size: 16}}, 8, nil},
			"another ETag":  {coap.Fields{ETag: []byte{2}, Block2: coap.Block{Num: 1, Size: 16}}, 8, muacp.ErrMalformed},
			"another block": {coap.Fields{ETag: []byte{1}, Block2: coap.Block{Num: 2, Size: 16}}, 8, muacp.ErrMalformed},
			"short block":   {coap.Fields{ETag: []byte{1}, Block2: coap.Block{Num: 1, Size: 16, More: true}}, 8, muacp.ErrMalformed},
			"too large":     {coap.Fields{ETag: []byte{1}, Block2: coap.Block{Num: 1, Size: 16, More: true}, Size2: 41}, 16, muacp.ErrResourceExhausted},
		} {
			done := asking(a, w, muacp.AtLeastOnce, nil)
			request := r.Open(r.Next())
			first := coap.Fields{Format: testnet.Format, ETag: []byte{1}, Block2: coap.Block{More: true, Size: 16}}
			r.Send(r.Response(request, coap.Changed, first, tell(request, noise(8))))
			r.Send(r.Response(r.Open(r.Next()), coap.Changed, c.second, noise(c.size)))
			require.ErrorIs(w, (<-done).err, c.want, name)
		}
	})
}

func TestEndlessReplyIsCutOff(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.node("a", muacp.Config{Profile: muacp.Constrained}, muacpcoap.Config{})
		r := w.raw(a)
		done := asking(a, w, muacp.AtLeastOnce, nil)
		for n := range 3 {
			f := coap.Fields{Format: testnet.Format, Block2: coap.Block{Num: n, More: true, Size: 1024}}
			r.Send(r.Response(r.Open(r.Next()), coap.Changed, f, noise(1024)))
		}
		r.Silence()
		require.ErrorIs(w, (<-done).err, muacp.ErrResourceExhausted)
	})
}

// outerBlocks cuts up a protected request, as section 11.8 of the draft does.
func outerBlocks(wire []byte, size int) (datagrams [][]byte) {
	m, _ := coap.Parse(wire)
	for body, offset := m.Payload, 0; offset < len(body); offset += size {
		var b coap.Block
		b, m.Payload = coap.Cut(body, offset, size)
		m.ID++
		datagrams = append(datagrams, coap.AppendWithOption(nil, m, coap.Block1, []byte{byte(b.Uint() >> 8), byte(b.Uint())}))
	}
	return datagrams
}

func TestOuterBlocks(t *testing.T) {
	simulate(t, func(w *world) {
		b := w.node("b", muacp.Config{Profile: muacp.Constrained}, muacpcoap.Config{})
		r := w.raw(b)
		upload := func(blocks [][]byte) {
			for _, datagram := range blocks {
				for range 2 {
					r.Send(datagram)
					require.Equal(w, coap.Continue, r.Open(r.Next()).Code)
				}
			}
		}
		payload := noise(200)
		blocks := outerBlocks(r.Envelope(rawAsk(1, payload)), 64)
		upload(blocks[:3])
		r.Send(blocks[3])
		response := r.Next()
		outer, _ := coap.Parse(response)
		option, _ := outer.Options.Get(coap.Block1)
		require.Equal(w, []byte{0x32}, option)
		require.Equal(w, payload, r.Open(response).Payload[8:])
		r.Send(blocks[3])
		require.Equal(w, response, r.Next())

		blocks = outerBlocks(r.Envelope(rawAsk(2, payload)), 64)
		r.Send(blocks[1])
		require.Equal(w, coap.Incomplete, r.Open(r.Next()).Code)
		blocks[1][30] ^= 1
		upload(blocks[:3])
		r.Send(blocks[3])
		r.Silence()

		blocks = outerBlocks(r.Envelope(rawAsk(3, noise(4000))), 1024)
		upload(blocks[:2])
		r.Send(blocks[2])
		require.Equal(w, coap.TooLarge, r.Open(r.Next()).Code)

		for range 100 {
			r.Send(outerBlocks(r.Envelope(rawAsk(4, payload)), 64)[0])
		}
		synctest.Wait()
		require.Equal(w, 16, b.Endpoint.Stats().Transfers)
		time.Sleep(16 * time.Second)
		require.Zero(w, b.Endpoint.Stats().Transfers)
		require.EqualValues(w, 1, b.Handled.Load())
	})
}

// RFC 7959, section 2.3: the size exponent does not govern the last block.
func TestALastBlockMayExceedItsSize(t *testing.T) {
	simulate(t, func(w *world) {
		r, message := w.raw(w.plainNode("b")), rawAsk(1, noise(40))
		require.Equal(w, coap.Continue, block(r, 1, coap.Block{More: true, Size: 16}, message[:16]).Code)
		require.Equal(w, message[8:], block(r, 1, coap.Block{Num: 1, Size: 16}, message[16:]).Payload[8:])
	})
}
