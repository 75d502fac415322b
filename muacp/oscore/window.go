package oscore

import "github.com/agentproto/agentproto/internal/replay"

const stripes = AcceptWindow / replay.WindowSize

// window is a replay window of AcceptWindow numbers, dealt out over small ones.
// It is this wide so that a request retransmitted after seconds is still
// accepted from a peer that has sent hundreds meanwhile.
type window struct {
	floor   uint64 // numbers below it are refused
	stripes [stripes]replay.Window
}

func (w *window) fresh(seq uint64) bool {
	return seq >= w.floor && w.stripes[seq%stripes].Fresh(seq/stripes)
}

func (w *window) mark(seq uint64) bool {
	if !w.fresh(seq) {
		return false
	}
	if seq >= AcceptWindow {
		w.floor = max(w.floor, seq-AcceptWindow+1)
	}
	return w.stripes[seq%stripes].Mark(seq / stripes)
}
