package npamp

import "encoding/binary"

// The transport loses nothing, but whoever terminates its TLS can remove frames.
// Within a generation a gap in a channel's numbers shows that. At the end of one,
// where the numbers start again, FENCE does.

// noteGap reports that frames are missing before a channel's latest.
func (r *receiver) noteGap(index int) {
	r.noteLoss(index)
	if index == 0 && r.a.state.Extended { // a FENCE may be among them
		r.noteLossOutsideControl()
	}
}

// noteLossOutsideControl reports frames whose channel is unknown, on every
// channel that they may have been on.
func (r *receiver) noteLossOutsideControl() {
	for index := 1; index < len(r.inboxes); index++ {
		r.noteLoss(index)
	}
}

// noteLoss reports missing frames at their place among a channel's messages.
func (r *receiver) noteLoss(index int) {
	in := &r.inboxes[index]
	r.incomplete = true
	r.releaseMessage(index, in.unwhole.cost)
	in.partial.Reset()
	in.unwhole, in.discarded = record{}, true
	if !in.lastLost {
		r.push(index, record{lost: true})
	}
	if r.a.state.Channels[index] == ChannelStream {
		r.loseStreams()
	}
}

// handleFence holds back Control until the frames that were sent before it on
// other channels have arrived. On one stream they have, unless they are lost.
func (r *receiver) handleFence(body []byte) error {
	if len(body) != 8 {
		return errorf(ErrMalformed, "FENCE has %d bytes", len(body))
	}
	r.fence = binary.BigEndian.Uint64(body)
	if r.a.lanes != nil {
		return r.await(r.a.ctx, func() bool { return r.frames >= r.fence })
	}
	if r.frames < r.fence {
		r.noteLossOutsideControl()
	}
	return nil
}

// countFrame counts a frame outside Control, and those missing before it.
func (r *receiver) countFrame(f *opened) {
	before := r.frames
	if r.frames += uint64(1 + f.skipped); before < r.fence && r.frames >= r.fence {
		r.changed.Broadcast()
	}
}

// writeOffMissing follows a step of the ratchet, after which no frame from before
// the last FENCE can be opened.
func (r *receiver) writeOffMissing() { r.frames = max(r.frames, r.fence) }
