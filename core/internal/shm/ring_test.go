package shm

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"
)

func newRing(size int, retention time.Duration) *Ring {
	var measure allocator
	measure.ring(size, retention)
	return (&allocator{segment: &segment{memory: aligned(measure.used)}}).ring(size, retention)
}

func usedBlocks(r *Ring) (count int) {
	for i := range r.uses {
		if r.uses[i].end.Load() > 0 {
			count++
		}
	}
	return count
}

func TestRingIsAQueueThatRefusesOnlyWhenNearlyFull(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	ring := newRing(1000, 0)
	var model [][]byte
	for step := range 50_000 {
		if random.IntN(2) == 0 {
			ring.Drain(1, func(record []byte) {
				if !bytes.Equal(record, model[0]) {
					t.Fatalf("step %d: got %x, want %x", step, record, model[0])
				}
				model = model[1:]
			})
			continue
		}
		record := bytes.Repeat([]byte{byte(step)}, random.IntN(120))
		room := ring.Reserve(len(record))
		switch free := ring.Size() - (ring.Head() - ring.Released()); {
		case room == nil && free >= 2*recordSize(len(record)):
			t.Fatalf("step %d: refused %d bytes with %d free", step, len(record), free)
		case room != nil && random.IntN(10) > 0: // otherwise the writer died before Commit
			copy(room, record)
			ring.Commit()
			model = append(model, record)
		}
	}
	if left := ring.Drain(1000, func([]byte) {}); left != len(model) {
		t.Errorf("%d records were left, want %d", left, len(model))
	}
}

func TestRingCarriesEveryRecordBetweenThreads(t *testing.T) {
	const records = 100_000
	ring := newRing(4*minSpan, 0)
	go func() {
		for n := uint64(0); n < records; {
			e := numbered(n)
			if room := ring.Reserve(e.Size()); room == nil {
				runtime.Gosched()
			} else {
				e.Encode(room)
				ring.Commit()
				n++
			}
		}
	}()
	for next := uint64(0); next < records; runtime.Gosched() {
		ring.Drain(100, func(record []byte) {
			var e Entry
			e.Decode(record)
			if e.Seq != next || !isNumbered(&e) {
				t.Fatalf("record %d is %+v", next, e)
			}
			next++
		})
	}
}

func TestRingKeepsWhatIsReadAndNotReleased(t *testing.T) {
	shared := &segment{memory: aligned(4096)}
	ring := (&allocator{segment: shared}).ring(64, 0)
	binary.LittleEndian.PutUint32(ring.Reserve(4), 77)
	ring.Commit()
	ring.Read(ring.Released())
	successor := (&allocator{segment: shared}).ring(64, 0)
	if record, _ := successor.Read(successor.Released()); len(record) != 4 || binary.LittleEndian.Uint32(record) != 77 {
		t.Errorf("the next reader found %x", record)
	}
}

func TestRingTouchesOnlyTheBlocksThatItsBacklogNeeds(t *testing.T) {
	const length = 1020
	perSpan := minSpan / int(recordSize(length))
	random := rand.New(rand.NewPCG(7, 8))
	ring := newRing(maxSpans*minSpan, 0)
	var written, read uint64
	write := func() bool {
		room := ring.Reserve(length)
		if room != nil && random.IntN(10) > 0 { // otherwise the writer died before Commit
			binary.LittleEndian.PutUint64(room[length-8:], written)
			ring.Commit()
			written++
		}
		return room != nil
	}
	drainTo := func(backlog int) {
		ring.Drain(max(0, int(written-read)-backlog), func(record []byte) {
			if got := binary.LittleEndian.Uint64(record[length-8:]); got != read {
				t.Fatalf("record %d is %d", read, got)
			}
			read++
		})
	}
	for _, spans := range []int{1, 5, 2, 20} {
		before := usedBlocks(ring)
		for range 300 * perSpan {
			write()
			drainTo(spans * perSpan)
		}
		if used := usedBlocks(ring); used > max(before, spans+2) {
			t.Errorf("a backlog of %d spans has touched %d blocks", spans, used)
		}
	}
	for range 3 { // the reader stops, with the blocks in any order
		for write() {
		}
		if held := int(written - read); held != maxSpans*perSpan {
			t.Errorf("the full ring holds %d records, want %d", held, maxSpans*perSpan)
		}
		drainTo(random.IntN(maxSpans * perSpan))
	}
	drainTo(0)
}

func TestRingKeepsReleasedRecordsForATailUntilItIsFull(t *testing.T) {
	ring := newRing(8*minSpan, time.Hour)
	tail := ring.Tail()
	for ring.Head() < ring.Size() {
		ring.Reserve(28)
		ring.Commit()
		ring.Release(ring.Head())
	}
	for n := range ring.Size() / recordSize(28) {
		if record, overrun := tail.Next(); record == nil || overrun {
			t.Fatalf("record %d was overwritten", n)
		}
	}
}
