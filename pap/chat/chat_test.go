package chat_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/chat"
	"github.com/agentproto/agentproto/pap/internal/paptest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	audioSDP = "v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\nm=audio 9 UDP/TLS/RTP/SAVPF 111\r\n"
	videoSDP = audioSDP + "m=video 9 UDP/TLS/RTP/SAVPF 96\r\n"
)

func offer(sdp string) chat.Message {
	return chat.Message{Signal: &chat.Signal{Type: chat.SignalOffer, SDP: sdp}}
}

// id returns the nth UUID.
func id(n int) string { return fmt.Sprintf("00000000-0000-4000-8000-%012d", n) }

func initiator(t testing.TB, grant pap.ScopeAction) *pap.Initiator {
	return paptest.Initiator(t, pap.InitiatorConfig{Chain: paptest.Chain(t, pap.Terms{Scope: pap.Scope{Actions: []pap.ScopeAction{grant}}})})
}

func host(t testing.TB, action pap.Action) *pap.Receiver {
	return paptest.Receiver(t, pap.ReceiverConfig{Actions: []pap.Action{action}})
}

// open joins under a mandate for mode, and itself asks for every medium.
func open(t *testing.T, to pap.Transport, mode chat.Mode) *chat.Session {
	s, err := chat.Open(t.Context(), initiator(t, chat.Grant(mode)), to, pap.Request{Target: paptest.DID("agent")}, chat.Video)
	require.NoError(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

// openRaw returns a stream that takes any JSON object.
func openRaw(t *testing.T, to pap.Transport, mode chat.Mode) *pap.Stream {
	s, err := initiator(t, chat.Grant(mode)).Open(t.Context(), to, pap.Request{Target: paptest.DID("agent"), Action: chat.Action})
	require.NoError(t, err)
	t.Cleanup(func() { s.Close() })
	_, err = s.Execute(t.Context())
	require.NoError(t, err)
	stream, err := s.Stream()
	require.NoError(t, err)
	return stream
}

func receive(t *testing.T, s *chat.Session) chat.Message {
	t.Helper()
	m, err := s.Receive(t.Context())
	require.NoError(t, err)
	return m
}

// echo returns each message, says "bad" for one that it drops, and concludes at "bye".
func echo(t testing.TB, mode chat.Mode) *pap.Receiver {
	action, err := chat.NewAction(chat.Config{Mode: mode, Handler: func(ctx context.Context, _ *pap.Call, c *chat.Conversation) {
		for n := 1; ; n++ {
			m, err := c.Receive(ctx)
			m.ID = id(100 + n)
			if m.From != "" || m.Missed != 0 {
				m.Text = "forged"
			}
			if errors.Is(err, chat.ErrBadMessage) {
				m, err = chat.Message{Text: "bad"}, nil
			}
			if err != nil || m.Text == "bye" || c.Send(ctx, m) != nil {
				return
			}
		}
	}})
	require.NoError(t, err)
	return host(t, action)
}

func TestConversationEndsInAReceiptWithNoContent(t *testing.T) {
	s := open(t, echo(t, chat.Audio), chat.Audio)
	for i, m := range []chat.Message{
		{ID: id(1), Text: "a secret\n\"<é>\u2028\x00"}, {ID: id(2), Signal: offer(audioSDP).Signal},
		{ID: id(3), Signal: &chat.Signal{Type: chat.SignalCandidate, Candidate: "candidate:1 1 udp 1 192.0.2.1 9 typ host", Mid: "0"}},
	} {
		require.NoError(t, s.Send(t.Context(), m))
		m.ID = id(101 + i)
		require.Equal(t, m, receive(t, s))
	}
	require.NoError(t, s.Send(t.Context(), chat.Message{Text: "bye"}))
	_, err := s.Receive(t.Context())
	require.ErrorIs(t, err, io.EOF)
	require.ErrorIs(t, s.Send(t.Context(), chat.Message{Text: "late"}), pap.ErrClosed)

	tx, err := s.Finish(t.Context())
	require.NoError(t, err)
	receipt := tx.Receipt.Receipt()
	require.Equal(t, []string{chat.Action, "schema:Conversation"}, []string{receipt.Action, receipt.Executed})
	require.ElementsMatch(t, []string{"pap:media_text", "pap:media_audio"}, receipt.DisclosedByReceiver)
	for _, private := range []string{"secret", "m=audio", string(paptest.DID("principal"))} {
		require.NotContains(t, string(paptest.JSON(t, tx.Receipt)), private)
	}
}

func TestRetryIsDeliveredOnce(t *testing.T) {
	s := open(t, echo(t, chat.Text), chat.Text)
	for _, n := range []int{1, 1, 2} {
		require.NoError(t, s.Send(t.Context(), chat.Message{ID: id(n), Text: fmt.Sprint(n)}))
	}
	require.Equal(t, []string{"1", "2"}, []string{receive(t, s).Text, receive(t, s).Text})
}

func TestModeIsTheLeastOfThree(t *testing.T) {
	for agent := range chat.Video + 1 {
		to := echo(t, agent)
		for mandate := range chat.Video + 1 {
			for own := range chat.Video + 1 {
				s, err := chat.Open(t.Context(), initiator(t, chat.Grant(mandate)), to, pap.Request{Target: to.DID()}, own)
				require.NoError(t, err)
				require.Equal(t, min(agent, mandate, own), s.Mode())
				s.Close()
			}
		}
	}
	_, err := chat.Open(t.Context(), initiator(t, chat.Grant(7)), echo(t, chat.Video), pap.Request{Target: paptest.DID("agent")}, chat.Text)
	require.ErrorIs(t, err, pap.ErrNotPermitted)
}

func TestSendRefuses(t *testing.T) {
	to := echo(t, chat.Video)
	require.ErrorIs(t, open(t, to, chat.Text).Send(t.Context(), offer(audioSDP)), pap.ErrNotPermitted)
	s := open(t, to, chat.Audio)
	for name, c := range map[string]struct {
		m    chat.Message
		want pap.Code
	}{
		"video":            {offer(videoSDP), pap.ErrNotPermitted},
		"disguised video":  {offer("v=0\r M =VIDEO 9"), pap.ErrNotPermitted},
		"data channel":     {offer("v=0\nm=application 9"), pap.ErrNotPermitted},
		"a DID in the SDP": {offer(audioSDP + "i=" + string(paptest.DID("principal"))), pap.ErrDisclosure},
		"no SDP":           {offer("hello"), pap.ErrMalformed},
		"SDP in candidate": {chat.Message{Signal: &chat.Signal{Type: chat.SignalCandidate, Candidate: "x\nm=video 9"}}, pap.ErrMalformed},
		"ID is no UUID":    {chat.Message{ID: "1"}, pap.ErrMalformed},
		"ID is a URN":      {chat.Message{ID: "urn:uuid:" + id(1)}, pap.ErrMalformed},
		"not UTF-8":        {chat.Message{Text: "\xff"}, pap.ErrMalformed},
		"too large":        {chat.Message{Text: strings.Repeat("x", chat.MaxMessageSize)}, pap.ErrLimit},
	} {
		require.ErrorIs(t, s.Send(t.Context(), c.m), c.want, name)
	}
	require.NoError(t, s.Send(t.Context(), chat.Message{Text: "still here"}))
	require.Equal(t, "still here", receive(t, s).Text)
}

const basic = `{"type":"https://didcomm.org/basicmessage/2.0/message","id":"1",%s}`

func TestReceiverChecksWhatArrives(t *testing.T) {
	stream := openRaw(t, echo(t, chat.Video), chat.Audio)
	for content, want := range map[string]string{
		fmt.Sprintf(basic, `"body":{"content":"hi"}`):                                                "hi",
		fmt.Sprintf(basic, `"from":"`+paptest.DID("x")+`","missed":1,"body":{"content":"hi"}`):       "hi",
		fmt.Sprintf(basic, `"body":{}`):                                                              "bad",
		fmt.Sprintf(basic, `"body":{"content":"","signal":{"type":"offer","sdp":"v=0\nm=video 9"}}`): "bad",
		`{"type":"https://didcomm.org/trust-ping/2.0/ping","id":"1","body":{"content":"hi"}}`:        "bad",
	} {
		require.NoError(t, stream.Send(t.Context(), pap.StreamMessage{Content: json.RawMessage(content)}))
		frame, err := stream.Receive(t.Context())
		require.NoError(t, err)
		var got struct {
			Type string
			Body map[string]string
		}
		paptest.Decode(t, frame.Content, &got)
		require.Equal(t, "https://didcomm.org/basicmessage/2.0/message", got.Type)
		require.Equal(t, map[string]string{"content": want}, got.Body, content)
	}
}

func TestReceiverThatNamesNoModeIsText(t *testing.T) {
	plain := pap.Action{Type: chat.Action, Conditions: []string{"modes"}, Stream: func(ctx context.Context, _ *pap.Call, _ *pap.Stream) { <-ctx.Done() }}
	require.Equal(t, chat.Text, open(t, host(t, plain), chat.Video).Mode())
}

func TestConfig(t *testing.T) {
	_, err := chat.NewAction(chat.Config{})
	require.ErrorIs(t, err, pap.ErrConfig)
	for _, cfg := range []chat.RoomConfig{{Mode: -1}, {Limits: chat.Limits{Backlog: -1}}} {
		_, err = chat.NewRoom(cfg)
		require.ErrorIs(t, err, pap.ErrConfig)
	}
	_, err = chat.Open(t.Context(), initiator(t, chat.Grant(chat.Text)), nil, paptest.Request(), chat.Text)
	require.ErrorIs(t, err, pap.ErrConfig)
}
