package delivery

import (
	"slices"
	"unique"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A lastSample is a variable's last sample without the bytes of its value. Each queue has one for every variable,
// so it is kept small. A lost device gives thousands of variables the same reason, which they share.
type lastSample struct {
	number    int64 // in the queue
	seq, bits uint64
	time      int64
	reason    unique.Handle[string] // zero for none
	kind      core.Kind
	quality   core.Quality
	state     resendState
}

// remember makes an entry its variable's last sample.
func (c *cursor) remember(e *shm.Entry, number int64) {
	last := &c.last[e.ID]
	last.number, last.seq, last.bits, last.time = number, e.Seq, e.Value.Bits, e.Time
	last.kind, last.quality, last.reason = e.Value.Kind, e.Quality, unique.Handle[string]{}
	if len(e.Reason) > 0 {
		last.reason = unique.Make(string(e.Reason))
	}
	if e.Value.Kind >= core.KindString {
		if c.lastData == nil {
			c.lastData = map[int][]byte{}
		}
		c.lastData[e.ID] = append(c.lastData[e.ID][:0], e.Value.Data...)
	}
}

// lastEntry returns a variable's last sample as a ring encodes it. The result is valid until the next call.
func (c *cursor) lastEntry(index int) []byte {
	last := &c.last[index]
	e := shm.Entry{
		ID: index, Quality: last.quality, Seq: last.seq, Time: last.time,
		Value: core.Value{Kind: last.kind, Bits: last.bits},
	}
	if last.reason != (unique.Handle[string]{}) {
		e.Reason = []byte(last.reason.Value())
	}
	if last.kind >= core.KindString {
		e.Value.Data = c.lastData[index]
	}
	c.encoded = slices.Grow(c.encoded[:0], e.Size())[:e.Size()]
	e.Encode(c.encoded)
	return c.encoded
}
