package fsm

import "time"

// State is a state of one of the machines.
type State uint8

// The states of figures 8 to 10. Idle is also NO_SUB.
const (
	Idle State = iota
	WaitResp
	ServeReq
	WaitPong
	Completed
	Subscribed
	Notify
	Terminated
)

// A request is resent only while its receiver is sure to recognise the copy.
// Both bounds lie well within what package recent promises.
const (
	// ResendFor is the time from the first transmission in which a copy must
	// be delivered.
	ResendFor = 4 * time.Minute
	// ResendWithin is how many later requests may have gone to the peer.
	ResendWithin = 1024
)

// Ask is the ASK/TELL machine of section 8.2, at either end.
type Ask struct {
	State   State
	resends int
	until   time.Duration
	serial  uint64
}

// Send starts a conversation. resends is 0 unless the QoS is 1, and serial
// counts the requests sent to the peer.
func (c *Ask) Send(now time.Duration, resends int, serial uint64) {
	*c = Ask{State: WaitResp, resends: resends, until: now + ResendFor, serial: serial}
}

// Timeout is the expiry of the request timer. It returns how long a copy of the
// request may take to arrive, or 0 if the conversation is over.
func (c *Ask) Timeout(now time.Duration, serial uint64) time.Duration {
	if c.State != WaitResp {
		return 0
	}
	if c.resends == 0 || now >= c.until || serial-c.serial >= ResendWithin {
		c.State = Completed
		return 0
	}
	c.resends--
	return c.until - now
}

// Serve is the arrival of a request.
func (c *Ask) Serve() { *c = Ask{State: ServeReq} }

// Complete is a TELL, received or sent, or an error (section 8.5). It reports
// whether that ended the conversation, which happens once.
func (c *Ask) Complete() bool {
	if c.State != WaitResp && c.State != ServeReq {
		return false
	}
	c.State = Completed
	return true
}

// Ping is the liveness machine of section 8.3. It never retransmits.
type Ping struct {
	State State
	sent  time.Duration
}

// Send starts a probe.
func (p *Ping) Send(now time.Duration) { *p = Ping{State: WaitPong, sent: now} }

// Complete is a TELL or a timeout. It returns the time since Send, and whether
// the probe was still waiting.
func (p *Ping) Complete(now time.Duration) (time.Duration, bool) {
	if p.State != WaitPong {
		return 0, false
	}
	p.State = Completed
	return now - p.sent, true
}
