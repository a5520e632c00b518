package shm

import (
	"encoding/binary"
	"sync/atomic"
	"time"
)

// tailRetention is how far behind a Tail of a sample ring may fall, unless the ring fills sooner.
const tailRetention = time.Second

// A Tail reads a ring's new records. It does not keep the writer from reusing the ring, and so can be overrun.
type Tail struct {
	ring     *Ring
	position uint64
	record   []byte
	barrier  atomic.Uint32
}

// Tail returns a Tail that starts after the newest record.
func (r *Ring) Tail() *Tail { return &Tail{ring: r, position: r.Head()} }

// TailFromStart returns a Tail that starts at the first record that the ring ever had.
func (r *Ring) TailFromStart() *Tail { return &Tail{ring: r} }

// Next returns a copy of the next record, valid until the next call, or nil if
// there is none. After an overrun it goes on from the newest.
func (t *Tail) Next() (record []byte, overrun bool) {
	for t.position < t.ring.Head() {
		// The writer may be reusing this block, so nothing that is read is trusted until the check below.
		use, rest := t.ring.locate(t.position)
		length := binary.LittleEndian.Uint32(rest)
		if length != skipMark {
			size := int(min(length, uint32(len(Scratch{}))))
			t.record = append(t.record[:0], rest[lengthSize:min(lengthSize+size, len(rest))]...)
		}
		t.barrier.Store(0) // or an ARM processor could do the check before the copy
		spanEnd := t.position + uint64(len(rest))
		switch {
		case use.end.Load() != spanEnd:
			t.position = t.ring.Head()
			return nil, true
		case length == skipMark:
			t.position = spanEnd
		default:
			t.position += recordSize(int(length))
			return t.record, false
		}
	}
	return nil, false
}
