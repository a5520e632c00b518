package delivery

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/aligned"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

const (
	// roundSize bounds the bytes that a queue takes from a ring while it is locked.
	roundSize = 32 << 10
	// longestGather bounds how long samples gather in the rings when no queue needs them sooner.
	longestGather = 25 * time.Millisecond
	// fastestFill is the bytes a second, a million samples, that no bus exceeds.
	fastestFill = 32e6
)

// The reader copies samples from the rings into every queue, and releases what no queue holds.
type reader struct {
	bell      *shm.Bell
	queues    []*queue
	heartbeat atomic.Int64

	mutex sync.Mutex
	feeds []Feed
	// gatherLimit is the time in which no ring can fill by more than a quarter.
	gatherLimit time.Duration
	// seen is the sum of the rings' heads when the last round began. Heads only grow, so any new sample changes it.
	seen uint64
}

// reconfigure takes a list that names every bus that runs. A known bus that is missing from it has retired.
func (r *reader) reconfigure(listed []Feed) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	for i := range r.feeds {
		r.feeds[i].Retired = true
	}
	for _, feed := range listed {
		known := slices.IndexFunc(r.feeds, func(other Feed) bool { return other.Bus == feed.Bus })
		if known >= 0 {
			r.feeds[known] = feed
		} else if !feed.Bus.Drained.Load() {
			feed.Bus.Retain()
			r.feeds = append(r.feeds, feed)
		}
	}
	r.gatherLimit = longestGather
	for _, feed := range r.feeds {
		quarter := float64(feed.Bus.Samples.Size()) / 4
		r.gatherLimit = min(r.gatherLimit, time.Duration(quarter/fastestFill*float64(time.Second)))
	}
	for _, q := range r.queues {
		q.reconfigure(r.feeds, core.Now())
	}
	r.bell.Ring()
}

func (r *reader) run(ctx context.Context) {
	for ctx.Err() == nil {
		fresh, more, next := r.round(core.Now())
		switch {
		case more:
		case fresh && next.gather > 0:
			// While the bell is not armed, a sample costs its bus no system call, and this process no wake-up.
			time.Sleep(min(next.gather, next.maintain))
		default:
			r.bell.Arm()
			if !r.grown() {
				r.bell.Wait(ctx, next.maintain)
			}
		}
	}
}

// round reports whether there were new samples, and whether it left some in the rings.
func (r *reader) round(now core.Instant) (fresh, more bool, next pace) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.heartbeat.Store(int64(now))
	heads := r.heads()
	fresh, r.seen = heads != r.seen, heads
	for _, q := range r.queues {
		more = q.take(now, roundSize) || more
	}
	return fresh, more, r.maintain(now)
}

func (r *reader) heads() (sum uint64) {
	for i := range r.feeds {
		sum += r.feeds[i].Bus.Samples.Head()
	}
	return sum
}

func (r *reader) grown() bool {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return r.heads() != r.seen
}

// A pace says how soon a queue needs the reader again.
type pace struct {
	gather   time.Duration // how long a new sample may lie in its ring
	maintain time.Duration // how long the reader may sleep if none comes
}

// maintain lets each queue meet its deadlines, and releases what no queue holds.
func (r *reader) maintain(now core.Instant) pace {
	all := pace{gather: r.gatherLimit, maintain: aligned.Delay(time.Second)}
	for _, q := range r.queues {
		one := q.maintain(now)
		all = pace{gather: min(all.gather, one.gather), maintain: min(all.maintain, one.maintain)}
	}
	r.feeds = slices.DeleteFunc(r.feeds, r.release)
	return all
}

// release frees the part of a feed's ring that no queue holds, and reports whether the feed is finished.
func (r *reader) release(feed Feed) (finished bool) {
	ring := feed.Bus.Samples
	oldest := ring.Head()
	finished = feed.Retired
	for _, q := range r.queues {
		held, done := q.heldFrom(feed.Bus)
		oldest, finished = min(oldest, held), finished && done
	}
	if oldest != ring.Released() {
		ring.Release(oldest)
	}
	if finished {
		for _, q := range r.queues {
			q.forget(feed.Bus)
		}
		feed.Bus.Drained.Store(true)
		feed.Bus.Release()
	}
	return finished
}

// close releases what it can after the last round, and gives up the buses' memory.
func (r *reader) close() {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.maintain(core.Now())
	for _, feed := range r.feeds {
		feed.Bus.Release()
	}
	r.feeds = nil
}
