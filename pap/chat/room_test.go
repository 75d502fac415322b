package chat_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/chat"
	"github.com/agentproto/agentproto/pap/internal/paptest"
)

func newRoom(t *testing.T, cfg chat.RoomConfig) (*chat.Room, *pap.Receiver) {
	room, err := chat.NewRoom(cfg)
	require.NoError(t, err)
	return room, host(t, room.Action())
}

func say(t *testing.T, s *chat.Session, text string) {
	t.Helper()
	require.NoError(t, s.Send(t.Context(), chat.Message{Text: text}))
}

// inBubble runs test where a stall is a deadlock, which fails at once.
func inBubble(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

func TestSlowMemberStallsNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, to := newRoom(t, chat.RoomConfig{Limits: chat.Limits{Backlog: 4}})
		writer, fast, slow, start := open(t, to, chat.Text), open(t, to, chat.Text), open(t, to, chat.Text), time.Now()
		for i := range 100 {
			say(t, writer, strconv.Itoa(i))
			m := receive(t, fast)
			require.Equal(t, strconv.Itoa(i), m.Text)
			require.Zero(t, m.Missed)
			synctest.Wait()
		}
		require.Zero(t, time.Since(start), "nobody waited for a timeout")
		// One message was on its way, and the backlog has the last four.
		var got []string
		for range 5 {
			m := receive(t, slow)
			got = append(got, fmt.Sprint(m.Text, "/", m.Missed))
		}
		require.Equal(t, []string{"0/0", "96/95", "97/0", "98/0", "99/0"}, got)
	})
}

func TestMembersSeeOneOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		room, to := newRoom(t, chat.RoomConfig{})
		a, b := open(t, to, chat.Text), open(t, to, chat.Text)
		var writers sync.WaitGroup
		for range 3 {
			s := open(t, to, chat.Text)
			writers.Go(func() {
				for i := range 20 {
					// Every writer uses the same IDs, and none passes for a retry.
					assert.NoError(t, s.Send(t.Context(), chat.Message{ID: id(i)}))
				}
			})
		}
		next := map[pap.DID]int{}
		for range 60 {
			m := receive(t, a)
			require.Equal(t, m, receive(t, b))
			require.Contains(t, room.Members(), m.From)
			require.Equal(t, id(next[m.From]), m.ID)
			next[m.From]++
		}
		writers.Wait()
	})
}

func TestRoomChecksWhatItPassesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		events := make(chan chat.Event, 16)
		_, to := newRoom(t, chat.RoomConfig{Mode: chat.Video, OnEvent: func(e chat.Event) { events <- e }})
		raw := openRaw(t, to, chat.Video)
		writer := (<-events).Member
		video, text := open(t, to, chat.Video), open(t, to, chat.Text)
		for _, members := range []string{
			`"body":{}`,
			`"body":{"content":"","signal":{"type":"offer","sdp":"v=0\nm=video 9"}}`,
			`"from":"` + string(paptest.DID("x")) + `","missed":9,"body":{"content":"hi"}`,
		} {
			require.NoError(t, raw.Send(t.Context(), pap.StreamMessage{Content: json.RawMessage(fmt.Sprintf(basic, members))}))
		}
		require.Equal(t, "v=0\nm=video 9", receive(t, video).Signal.SDP)
		require.Equal(t, chat.Message{ID: "1", Text: "hi", From: writer}, receive(t, text), "no call, and no forged sender")
		for e := range events {
			if e.Kind == chat.EventRefused {
				require.ErrorIs(t, e.Err, chat.ErrBadMessage)
				break
			}
		}
		say(t, text, "hello")
		frame, err := raw.Receive(t.Context())
		require.NoError(t, err)
		require.Contains(t, string(frame.Content), "hello", "a writer does not hear itself")
	})
}

func TestMembership(t *testing.T) {
	join := func(t *testing.T, to pap.Transport, input string) error {
		s, err := chat.Open(t.Context(), initiator(t, chat.Grant(chat.Text)), to, pap.Request{Target: paptest.DID("agent"), Input: json.RawMessage(input)}, chat.Text)
		if err == nil {
			t.Cleanup(func() { s.Close() })
		}
		return err
	}
	inBubble(t, "a full room refuses, until a member leaves", func(t *testing.T) {
		room, to := newRoom(t, chat.RoomConfig{Limits: chat.Limits{Members: 1}})
		first := open(t, to, chat.Text)
		require.ErrorIs(t, join(t, to, "1"), pap.ErrBusy)
		_, err := first.Finish(t.Context())
		require.NoError(t, err)
		synctest.Wait()
		require.Empty(t, room.Members())
		require.NoError(t, join(t, to, "1"))
	})
	inBubble(t, "Admit decides", func(t *testing.T) {
		room, to := newRoom(t, chat.RoomConfig{Admit: func(_ context.Context, call *pap.Call) error {
			if string(call.Input) != "1" {
				return errors.New("on our private list")
			}
			return nil
		}})
		err := join(t, to, "2")
		require.ErrorIs(t, err, pap.ErrNotPermitted)
		require.NotContains(t, err.Error(), "private")
		require.NoError(t, join(t, to, "1"))
		require.Len(t, room.Members(), 1)
	})
	t.Run("a session DID joins once", func(t *testing.T) {
		room, _ := newRoom(t, chat.RoomConfig{})
		call := &pap.Call{Initiator: paptest.DID("session")}
		for _, want := range []error{nil, pap.ErrDID} {
			_, err := room.Action().Handler(t.Context(), call)
			require.ErrorIs(t, err, want)
		}
	})
	// Over HTTP/JSON and OHTTP a member names its session DID without proving the key.
	inBubble(t, "nobody takes the name of a member who left", func(t *testing.T) {
		room, to := newRoom(t, chat.RoomConfig{})
		first := open(t, to, chat.Text)
		call := &pap.Call{Initiator: room.Members()[0]}
		time.Sleep(30 * time.Minute)
		first.Close()
		time.Sleep(45*time.Minute + 23*time.Hour)
		require.Empty(t, room.Members())
		_, err := room.Action().Handler(t.Context(), call)
		require.ErrorIs(t, err, pap.ErrDID)
	})
	inBubble(t, "a removed member is heard no more", func(t *testing.T) {
		room, to := newRoom(t, chat.RoomConfig{Limits: chat.Limits{MessagesPerMinute: 1}})
		removed, stays := open(t, to, chat.Text), open(t, to, chat.Text)
		for _, text := range []string{"1", "2", "held back"} {
			say(t, removed, text)
		}
		receive(t, stays)
		who := receive(t, stays).From
		require.True(t, room.Remove(who))
		_, err := removed.Receive(t.Context())
		require.ErrorIs(t, err, io.EOF)
		require.False(t, room.Remove(who))
		say(t, open(t, to, chat.Text), "next")
		require.Equal(t, "next", receive(t, stays).Text)
	})
	inBubble(t, "the owner invites with tokens", func(t *testing.T) {
		room, err := chat.NewRoom(chat.RoomConfig{})
		require.NoError(t, err)
		to := paptest.Receiver(t, pap.ReceiverConfig{Trust: pap.Trust{BareTokenIssuers: []pap.DID{paptest.DID("owner")}}, Actions: []pap.Action{room.Action()}})
		guest, err := pap.NewInitiator(pap.InitiatorConfig{AllowBareTokens: true})
		require.NoError(t, err)
		for issuer, want := range map[string]error{"owner": nil, "guest": pap.ErrNoMandate} {
			token, err := pap.NewToken(paptest.Key(issuer), to.DID(), chat.Action, time.Now(), time.Now().Add(time.Hour))
			require.NoError(t, err)
			s, err := chat.Open(t.Context(), guest, to, pap.Request{Token: token}, chat.Text)
			if require.ErrorIs(t, err, want); err == nil {
				s.Close()
			}
		}
	})
}

func TestFastWriterIsPacedAndLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, to := newRoom(t, chat.RoomConfig{Limits: chat.Limits{MessagesPerMinute: 10}})
		writer, reader := open(t, to, chat.Text), open(t, to, chat.Text)
		sent, start := 0, time.Now()
		var err error
		for ; err == nil && sent < 1000; sent++ {
			err = writer.Send(t.Context(), chat.Message{Text: strconv.Itoa(sent)})
			synctest.Wait()
		}
		require.ErrorIs(t, err, pap.ErrBusy)
		for i := range sent - 1 {
			require.Equal(t, strconv.Itoa(i), receive(t, reader).Text)
			if i == 20 {
				require.GreaterOrEqual(t, time.Since(start), time.Minute)
				writer.Close() // what was acknowledged still arrives
			}
		}
	})
}
