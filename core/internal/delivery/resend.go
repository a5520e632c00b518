package delivery

import (
	"math"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A queue remembers each variable's last sample, which can be queued again without
// upsetting the variable's order. That is how a value that never changes survives a full
// spool, and how a broker that forgot its retained values gets them back.

// A resendState says whether a variable's last sample is to be queued again, and why.
type resendState uint8

const (
	notNeeded      resendState = iota // it is queued or confirmed, or there is none
	undelivered                       // it was dropped from the queue, so the broker lacks it
	maybeForgotten                    // it was confirmed once, but the broker may no longer show it
	resendStates
)

// These stand for the number of a variable's sample if it has none, or one that came from the table.
const (
	absent = math.MinInt64 + iota
	unnumbered
)

// A resendCount counts a queue's last samples by state. The count for notNeeded has no meaning.
type resendCount struct {
	count [resendStates]int
	// The search for a sample to queue again goes on from this variable of this cursor.
	nextCursor, nextIndex int
}

func (r *resendCount) set(last *lastSample, to resendState) {
	r.count[last.state]--
	r.count[to]++
	last.state = to
}

// recall takes each variable's last sample from the bus's table. An earlier uplink process
// may have failed to deliver that sample, or have served another broker under this uplink's name.
func (r *resendCount) recall(c *cursor) {
	scratch := shm.NewScratch()
	for index := range c.last {
		if last, e := &c.last[index], c.Bus.LastSample(index, scratch); e.Seq > 0 && c.carries(index) && !e.Deferred {
			c.remember(&e, unnumbered)
			r.set(last, maybeForgotten)
		}
	}
}

// markForResend gives a state to the last samples whose numbers are chosen, and returns how many it changed.
func (q *queue) markForResend(to resendState, chosen func(number int64) bool) (count int64) {
	for _, c := range q.hold.cursors {
		for index := range c.last {
			if last := &c.last[index]; last.state == notNeeded && last.number != absent && chosen(last.number) {
				q.resend.set(last, to)
				count++
			}
		}
	}
	return count
}

// requeue adds at most limit of the last samples that are in the given state to the queue again.
func (q *queue) requeue(state resendState, limit int, now core.Instant) {
	r := &q.resend
	for left := min(limit, r.count[state]); left > 0; r.nextIndex++ {
		for r.nextCursor >= len(q.hold.cursors) || r.nextIndex >= len(q.hold.cursors[r.nextCursor].last) {
			r.nextCursor, r.nextIndex = (r.nextCursor+1)%len(q.hold.cursors), 0
		}
		c := q.hold.cursors[r.nextCursor]
		if last := &c.last[r.nextIndex]; last.state == state {
			r.set(last, notNeeded)
			// A refused variable's newest sample waits already, or is kept for its retries.
			if state == undelivered || q.refusals.byTopic[topic{c.Variables[r.nextIndex].Path, live}] == nil {
				q.add(c, c.lastEntry(r.nextIndex), now)
			}
			left--
		}
	}
}
