package shm

import (
	"math"
	"sync/atomic"

	"github.com/fieldbridge/fieldbridge/core"
)

// A ReadingLog carries every reading of a bus's variables that are inputs to computed variables,
// whether or not the reading is published. Any number of computed buses read it, each with a
// [ReadingCursor]. The producer overwrites the oldest readings, so no reader can hold it up.
//
// A record is an Entry with the raw value. Its Time is a core.Instant. Its Seq numbers the producer's
// wake-up, or is RepeatedReading. The log's pages stay untouched on a bus that has no such variables.
type ReadingLog struct {
	*readingLogState
	ring *Ring
}

type readingLogState struct {
	// RepeatWanted asks the producer to repeat the value of every input that is good.
	RepeatWanted atomic.Bool
	// TableChanges rises when the table may show an input as stale or bad without the log saying so.
	TableChanges atomic.Uint64
	// complete is the position up to which readers may read. It never lies inside a frame.
	complete atomic.Uint64
	// validFrom is the position after the last frame that a killed producer left half written.
	validFrom atomic.Uint64
}

// RepeatedReading is the Seq of a record that is no new reading, but repeats the present value.
const RepeatedReading = 0

const (
	readingLogSize = 1 << 20
	// maxInputBuses is the most buses that one computed bus can read, which is all that a gateway can have.
	maxInputBuses = 64
	// MaxComputedState is the most bytes that are kept for a computed variable across a restart of its bus.
	MaxComputedState = 64 + core.MaxReason
)

func (a *allocator) readingLog() ReadingLog {
	const untilFull = math.MaxInt64 // a computed bus that was restarted reads what it has missed
	return ReadingLog{readingLogState: allocate[readingLogState](a), ring: a.ring(readingLogSize, untilFull)}
}

// Prefault gives the log all its memory, so that the producer never waits for a page.
func (l ReadingLog) Prefault() { l.ring.Prefault(readingLogSize) }

// Reopen prepares the log for a new producer.
func (l ReadingLog) Reopen() {
	if head := l.ring.Head(); head != l.complete.Load() {
		l.validFrom.Store(head)
		l.complete.Store(head)
	}
}

// Append adds a record, which readers see after the next Complete.
func (l ReadingLog) Append(e *Entry) {
	l.ring.Release(l.ring.Head())
	e.Encode(l.ring.Reserve(e.Size()))
	l.ring.Commit()
}

// Complete shows readers the records that were appended.
func (l ReadingLog) Complete() { l.complete.Store(l.ring.Head()) }

// End returns the position after the last record that readers may see.
func (l ReadingLog) End() uint64 { return l.complete.Load() }

// A ReadingCursor is one reader's place in a ReadingLog.
type ReadingCursor struct {
	log  ReadingLog
	tail Tail
}

// Cursor returns a cursor at a position that End or ReadingCursor.Position once gave, or at 0.
func (l ReadingLog) Cursor(position uint64) *ReadingCursor {
	return &ReadingCursor{log: l, tail: Tail{ring: l.ring, position: position}}
}

// Position returns where the next record is.
func (c *ReadingCursor) Position() uint64 { return c.tail.position }

// Next reads the next record before end, which End gave, into e. The entry is valid until the next
// call. If records were overwritten before they could be read, Next skips to the log's end and says so.
func (c *ReadingCursor) Next(end uint64, e *Entry) (found, missed bool) {
	position := c.tail.position
	if position >= end {
		return false, false
	}
	record, overrun := c.tail.Next()
	if overrun || position < c.log.validFrom.Load() {
		c.tail.position = c.log.End()
		return false, true
	}
	e.Decode(record)
	return true, false
}

// SaveInputPosition notes how far a computed bus has read the log of the bus with the given ID, so that
// its successor goes on from there. The slot is that bus's place among those that the computed bus reads.
func (b *Bus) SaveInputPosition(slot, busID int, position uint64) {
	b.inputPositions.Put(&Entry{ID: slot, Time: int64(busID), Seq: position})
}

// InputPosition returns what SaveInputPosition last noted for the bus with the given ID.
func (b *Bus) InputPosition(busID int) (position uint64, found bool) {
	var entry Entry
	scratch := NewScratch()
	for slot := range b.inputPositions.Len() {
		// A reload can move a bus to another slot, and leave an older position behind.
		if b.inputPositions.Get(slot, &entry, scratch) > 0 && entry.Time == int64(busID) {
			position, found = max(position, entry.Seq), true
		}
	}
	return position, found
}
