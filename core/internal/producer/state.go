package producer

import (
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A state is what the producer remembers of one variable. There can be 250,000
// of them, so it holds no whole core.Value or shm.Entry, and its small fields come last.
type state struct {
	variable *core.Variable
	// data is nil for a variable whose values have no Data.
	data *stateData

	// The latest reading. Its time is that of acquisition, in Unix nanoseconds.
	bits   uint64
	time   int64
	reason string

	// The last sample: its value, which a deadband is measured from, when it was made, and its time of acquisition.
	seq, sentBits uint64
	sentAt        core.Instant
	sentTime      int64

	// staleAt is when the variable turns stale for staleCause, unless it is refreshed.
	staleAt core.Instant

	index     int32 // on its bus
	unwritten int32 // how far seq is ahead of the table's, because the lock was taken

	kind, sentKind core.Kind
	quality        core.Quality
	staleCause     staleCause

	deferred         bool // see shm.Entry
	staleFromRestart bool // see shm.Entry
	held             bool // a change waits for min_interval
	sampleKept       bool // the last sample is in the Sampled table
	queued           bool // it is in deferredQueue
	followed         bool // it is in followedBy
	isInput          bool // its readings go into the log of readings
	notValid         bool // the last reading failed core.Variable.CheckReading
	readBackWanted   bool
}

// stateData holds the Data of the latest reading and of the last sample, with room for the variable's Size.
type stateData struct{ latest, sent []byte }

// A staleCause says what a variable has been waiting for when it turns stale by itself.
type staleCause uint8

const (
	late staleCause = iota // its next reading, within stale_after
	neverRead
	notSinceLink
	notSinceRestart
)

func (c staleCause) reason() string {
	switch c {
	case neverRead:
		return reasonNeverRead
	case notSinceLink:
		return reasonNotSinceLink
	case notSinceRestart:
		return reasonNotSinceRestart
	default:
		return shm.ReasonLate
	}
}

const (
	reasonNeverRead       = "no value has arrived yet"
	reasonNotSinceLink    = "not refreshed since the link came back"
	reasonNotSinceRestart = "not refreshed since the bus restarted"
)

// value returns the latest reading's value, which borrows the state's memory.
func (s *state) value() core.Value {
	if s.data == nil {
		return core.Value{Kind: s.kind, Bits: s.bits}
	}
	return core.Value{Kind: s.kind, Bits: s.bits, Data: s.data.latest}
}

func (s *state) setValue(value core.Value) {
	s.kind, s.bits = value.Kind, value.Bits
	if s.data != nil {
		s.data.latest = append(s.data.latest[:0], value.Data...)
	}
}

// sent returns the last sample's value, which borrows the state's memory.
func (s *state) sent() core.Value {
	if s.data == nil {
		return core.Value{Kind: s.sentKind, Bits: s.sentBits}
	}
	return core.Value{Kind: s.sentKind, Bits: s.sentBits, Data: s.data.sent}
}

// noteSent makes the present value the one that later readings are compared with.
func (s *state) noteSent(now core.Instant) {
	s.sentKind, s.sentBits, s.sentAt, s.sentTime = s.kind, s.bits, now, s.time
	if s.data != nil {
		s.data.sent = append(s.data.sent[:0], s.data.latest...)
	}
	s.held, s.sampleKept = false, false
}

// entry returns the latest reading as shared memory holds it. Its Reason is built in buffer.
func (s *state) entry(buffer *[core.MaxReason]byte) shm.Entry {
	return shm.Entry{
		ID: int(s.index), Quality: s.quality, Deferred: s.deferred, StaleFromRestart: s.staleFromRestart,
		Seq: s.seq, Time: s.time, Value: s.value(), Reason: shm.AppendReason(buffer[:0], s.reason),
	}
}
