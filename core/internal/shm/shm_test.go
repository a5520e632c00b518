package shm

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/fieldbridge/fieldbridge/core"
)

func aligned(size int) []byte {
	words := make([]atomic.Uint64, size/8)
	return unsafe.Slice((*byte)(unsafe.Pointer(&words[0])), size)
}

func newTable(dataSize int) Table {
	a := allocator{segment: &segment{memory: aligned(16 << 10)}, creating: true}
	return a.table(1, slotsOf(dataSize))
}

// numbered returns an entry in which every part, and every length, depends on n.
func numbered(n uint64) *Entry {
	return &Entry{
		Quality: core.Quality(n % 3), Deferred: n%2 == 0, Seq: n, Time: -int64(n),
		Value:  core.BytesValue(bytes.Repeat([]byte{byte(n)}, int(n%200))),
		Reason: bytes.Repeat([]byte{^byte(n)}, int(n%core.MaxReason)),
	}
}

func isNumbered(e *Entry) bool {
	want := numbered(e.Seq)
	return e.Quality == want.Quality && e.Deferred == want.Deferred && e.Time == want.Time &&
		e.Value.Equal(want.Value) && bytes.Equal(e.Reason, want.Reason)
}

func TestTableReadersNeverSeeATornOrOlderEntry(t *testing.T) {
	const puts = 100_000
	table := newTable(200)
	table.Put(numbered(1))
	go func() {
		for n := uint64(2); n <= puts; n++ {
			table.Put(numbered(n))
		}
	}()
	var e Entry
	for scratch, last := NewScratch(), uint64(0); last < puts; last = e.Seq {
		table.Get(0, &e, scratch)
		if !isNumbered(&e) || e.Seq < last {
			t.Fatalf("after entry %d came %+v", last, e)
		}
	}
}

func TestTableSurvivesAWriterThatDiesAtAnyWord(t *testing.T) {
	for written := 0; ; written++ {
		table, finished := newTable(200), newTable(200)
		table.Put(numbered(150))
		finished.Put(numbered(150))
		finished.Put(numbered(199))
		half, whole := table.copyOf(0, 2), finished.copyOf(0, 2)
		if written > len(whole.near)+overflowWords {
			return
		}
		for i := range written {
			half.word(i).Store(whole.word(i).Load())
		}
		var e Entry
		table.Get(0, &e, NewScratch())
		if e.Seq != 150 || !isNumbered(&e) {
			t.Fatalf("after %d words: %+v", written, e)
		}
		table.Put(numbered(7)) // the next writer
		table.Get(0, &e, NewScratch())
		if e.Seq != 7 || !isNumbered(&e) {
			t.Fatalf("after %d words and a new put: %+v", written, e)
		}
	}
}

func TestMessageRoundTrip(t *testing.T) {
	ring := newRing(256, 0)
	sent := Message{
		Kind: FrameSent, Op: core.Call, Outcome: core.Failed, Urgent: true, Target: -1, Ticket: 1 << 40, Time: 9,
		Value: core.StringValue([]byte("on")), Reason: []byte("why"),
	}
	ring.Send(&sent)
	var got Message
	ring.Drain(1, got.Decode)
	if fmt.Sprint(got) != fmt.Sprint(sent) {
		t.Errorf("got %+v, want %+v", got, sent)
	}
}

func TestReasonIsCutBetweenCharacters(t *testing.T) {
	long := "x" + string(bytes.Repeat([]byte("é"), core.MaxReason))
	if got := string(AppendReason(nil, long)); got != long[:core.MaxReason-1] {
		t.Errorf("got %q", got)
	}
}

func TestHistogramQuantilesAreNeverLowAndAtMostAStepHigh(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	var h Histogram
	times := make([]uint64, 10_000)
	for i := range times {
		times[i] = random.Uint64N(1 << random.IntN(26))
		h.Record(time.Duration(times[i]) * time.Microsecond)
	}
	slices.Sort(times)
	for _, rank := range []int{1, 2500, 5000, 9900, 9990, 10_000} {
		want := times[rank-1]
		if got := h.Distribution().Quantile((float64(rank) - 0.5) / 10_000); got < want || got > want+want/32 {
			t.Errorf("rank %d: got %d, want %d", rank, got, want)
		}
	}
}

func TestBellWakesOnlyAnArmedSleeper(t *testing.T) {
	region, err := CreateRegion()
	if err != nil {
		t.Fatal(err)
	}
	defer region.Release()
	bell := region.SampleBell
	bell.Arm()
	if bell.Arm() {
		t.Error("rung, with no Ring")
	}
	bell.Ring()
	bell.Wait(t.Context(), time.Hour)
	bell.Ring()
	_ = bell.file.SetReadDeadline(time.Now().Add(10 * time.Millisecond))
	if _, err := bell.file.Read(make([]byte, 8)); !os.IsTimeout(err) {
		t.Errorf("an unarmed bell entered the kernel: %v", err)
	}
	if !bell.Arm() {
		t.Error("not rung, after a Ring")
	}
}
