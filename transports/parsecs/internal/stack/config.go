// Package stack is one end of a PARSECS_RT link, master's or slave's alike.
//
//	layer 7  message  source, destination, operation, result, number, value
//	layer 4  PDU      flags, TOTAL_SEG, CUR_SEG, PDU_LEN, a segment of a message
//	layer 2  frame    7E, LEN, SEQ, TYPE, a PDU, CRC
//	layer 1  rings    bytes, with a neutral one between frames
//
// A [Stack] has no clock but the link itself: SPI moves one byte each way at a
// time, so the count of bytes tells the time, and waiting stops when the link does.
// Nothing allocates after [New].
package stack

// A Time is a moment or a duration on a link, counted in bytes.
type Time int64

// Limits of the protocol.
const (
	// FrameOverhead is E_L2, and so the size of an acknowledgement.
	FrameOverhead = 6
	// PDUOverhead is E_L4.
	PDUOverhead = 4
	// MaxFrameData is the greatest N_MAX.
	MaxFrameData = 254
	// MaxSegments is the most that TOTAL_SEG can say.
	MaxSegments = 255
	// MaxTransfer is the most bytes in a call of Transmit or Receive.
	MaxTransfer = 4096

	mtu = MaxFrameData + FrameOverhead
)

// A Config describes a link. Both ends must agree on its first four fields.
type Config struct {
	Neutral     byte
	MaxFrame    int // N_MAX
	MaxMessage  int // F_MAX
	CRCLowFirst bool
	// PlainIDs sends parameter and method numbers as uint8 rather than as enum.
	PlainIDs bool

	Retries int
	AckWait Time
	// RestartWait is how long a frame with SEQ 0 counts as a repeat of one just
	// like it. After that it comes from a peer that has restarted.
	RestartWait Time

	// Count and Trace, where set, see every event and every frame.
	Count func(Event)
	Trace func(sent bool, frame []byte)
}

// SegmentSize is M_MAX.
func (c *Config) SegmentSize() int { return c.MaxFrame - PDUOverhead }

// Segments is TOTAL_SEG for a message of the given size.
func (c *Config) Segments(size int) int { return (size + c.SegmentSize() - 1) / c.SegmentSize() }

// An Event is something worth counting.
type Event uint8

// The events.
const (
	FrameSent     Event = iota
	FrameReceived       // a sound one, of any type
	FrameDamaged
	FrameResent
	RepeatDropped
	NackReceived
	SegmentRefused // it failed a check of layer 4
	ErrorReceived  // an error PDU came
	MessageMalformed
	ReplyDropped // the queue was full, or the peer never acknowledged it

	Events = iota
)

func (c *Config) count(e Event) {
	if c.Count != nil {
		c.Count(e)
	}
}

func (c *Config) trace(sent bool, frame []byte) {
	if c.Trace != nil {
		c.Trace(sent, frame)
	}
}
