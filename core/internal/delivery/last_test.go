package delivery

import (
	"bytes"
	"testing"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

func TestALastSampleComesBackAsItWas(t *testing.T) {
	c := &cursor{last: make([]lastSample, 2)}
	for i, e := range []shm.Entry{
		{Quality: core.Good, Value: core.StringValue([]byte("a long text"))},
		{Quality: core.Stale, Value: core.StringValue([]byte("short")), Reason: []byte("lost")},
		{Quality: core.Bad, Reason: []byte("out of range")},
		{Quality: core.Good, Value: core.StringValue(nil)},
		{Quality: core.Good, Value: core.Float64Value(-1.5)},
	} {
		e.ID, e.Seq, e.Time = 1, uint64(i+1), int64(1e18+i)
		want := make([]byte, e.Size())
		e.Encode(want)
		c.remember(&e, int64(i))
		clear(e.Reason) // the ring's memory is used again
		clear(e.Value.Data)
		if got := c.lastEntry(1); !bytes.Equal(got, want) {
			t.Errorf("sample %d is %x, want %x", i, got, want)
		}
	}
}
