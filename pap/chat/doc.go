// Package chat holds conversations and group rooms in PAP sessions (section 13.8).
//
// The receiving agent offers an action:
//
//	action, err := chat.NewAction(chat.Config{Handler: func(ctx context.Context, _ *pap.Call, c *chat.Conversation) {
//		m, err := c.Receive(ctx)
//		// ...
//	}})
//
// The initiator, whose mandate has a [Grant], opens a session and ends it with
// a receipt that holds none of what was said:
//
//	session, err := chat.Open(ctx, initiator, transport, pap.Request{Target: agent}, chat.Text)
//	defer session.Close()
//	err = session.Send(ctx, chat.Message{Text: "hello"})
//	tx, err := session.Finish(ctx)
//
// A [Room] is an action that passes each member's messages to the others. Calls
// are negotiated with [Signal] messages; the media itself is WebRTC's job.
//
// Any transport will do. Over WebSocket messages are pushed; over the others the
// initiator's Receive polls.
package chat
