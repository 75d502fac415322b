package npamp

import (
	"slices"
	"sync"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/internal/replay"
)

// Why a frame is dropped. They are made once, so that dropping costs little.
var (
	dropCleartext = errorf(ErrDecryptFailed, "frame is not encrypted")
	dropForged    = errorf(ErrDecryptFailed, "frame does not authenticate")
	dropReplayed  = errorf(ErrReplayDetected, "frame was seen before, or is too old")
	dropChannel   = errorf(ErrUnknownChannel, "frame is on a channel that is not enabled, or on another's lane")
)

// An opener authenticates frames. Only an authentic frame changes its state.
type opener struct {
	ids []Channel

	mu       sync.Mutex
	root     *crypt.Root
	channels []inKeys
}

type inKeys struct {
	epoch  crypt.Epoch
	window replay.Window
	source *frameReader // the one stream that carries the channel, once known
}

// An opened frame is authentic.
type opened struct {
	wire.Header
	index int // of its channel
	body  []byte
	// skipped counts the frames missing before this one, or is -1 if this one
	// was missing until now.
	skipped int64
}

func (o *opener) init(root *crypt.Root, channels []Channel) {
	o.root, o.ids, o.channels = root, channels, make([]inKeys, len(channels))
}

// open decrypts frame in place and completes f, or says why to drop it.
func (o *opener) open(f *opened, frame []byte, source *frameReader) (drop *Error) {
	if f.index = slices.Index(o.ids, Channel(f.Channel)); f.index < 0 {
		return dropChannel
	}
	if f.Flags&wire.FlagENC == 0 {
		return dropCleartext
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	c := &o.channels[f.index]
	switch {
	case c.source != nil && c.source != source:
		return dropChannel
	case !c.window.Fresh(f.Seq):
		return dropReplayed
	case !c.epoch.Derived() && c.epoch.Derive(o.root, f.Channel) != nil:
		return dropForged
	}
	var ok bool
	if f.body, ok = c.epoch.Key(f.Seq).Open(frame, f.Seq); !ok {
		return dropForged
	}
	if f.skipped = -1; f.Seq >= c.window.Next() {
		f.skipped = int64(min(f.Seq-c.window.Next(), 1<<32))
	}
	c.window.Mark(f.Seq)
	c.source = source
	return nil
}

// updateKey moves a channel to the given epoch, if that is its next.
func (o *opener) updateKey(index int, epoch uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	c := &o.channels[index]
	if epoch != c.epoch.Number+1 {
		return false
	}
	c.startEpoch(epoch)
	return true
}

func (c *inKeys) startEpoch(number uint64) {
	c.epoch.Reset(number)
	c.window = replay.Window{}
}

// advance replaces the root by what step makes of it, and every key with it.
func (o *opener) advance(step func(*crypt.Root) []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.root.Advance(step(o.root))
	for i := range o.channels {
		o.channels[i].startEpoch(0)
	}
}

func (o *opener) wipe() { o.advance(func(*crypt.Root) []byte { return nil }) }
