package shm

import (
	"bytes"
	"testing"
)

func TestATailSeesEveryRecordWholeOrSaysThatItWasOverrun(t *testing.T) {
	ring := newRing(4096, 0)
	recordOf := func(n int) []byte { return bytes.Repeat([]byte{byte(n)}, 1+n%97) }
	written := 0
	write := func(count int) {
		for range count {
			copy(ring.Reserve(len(recordOf(written))), recordOf(written))
			ring.Commit()
			ring.Release(ring.Head()) // the real reader does not wait for a Tail
			written++
		}
	}
	write(3)
	tail := ring.Tail()
	for round := range 200 {
		if round%10 == 9 {
			write(200 + round)
			if record, overrun := tail.Next(); record != nil || !overrun {
				t.Fatalf("after a lap: %v, overrun %v", record, overrun)
			}
		}
		first := written
		write(round % 15)
		for n := first; n < written; n++ {
			if record, overrun := tail.Next(); overrun || !bytes.Equal(record, recordOf(n)) {
				t.Fatalf("record %d: %v, overrun %v", n, record, overrun)
			}
		}
		if record, overrun := tail.Next(); record != nil || overrun {
			t.Fatalf("at the head: %v, overrun %v", record, overrun)
		}
	}
}
