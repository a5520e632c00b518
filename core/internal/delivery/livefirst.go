package delivery

import (
	"math"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// liveFirst is the value of catch_up under which live samples pass a backlog.
const liveFirst = "live_first"

// liveLag is how long a sample may wait, beyond a batch's delay, and still be published as live.
const liveLag = 2 * time.Second

// A route is one of the two ways on which samples reach the broker.
type route uint8

const (
	live    route = iota // to the data topics; with catch_up: in_order this is the only route
	history              // to the history topics, which are not retained
	routes
)

// A catchUp divides a queue's samples between the routes. The boundary only moves forward, and each
// route sends in order, so a data topic never gets an older sample after a newer one.
type catchUp struct {
	enabled bool
	// boundary is the number of the first live sample. All earlier samples are history.
	boundary int64
	// passed is the boundary at which a live sample last left. Earlier samples stay history under any later settings.
	passed int64
	// due is set when the boundary is to move to the head, which it does once nothing is in flight.
	due bool
	// copiesEnd is the number after the copies that moveBoundary last queued. The age of those copies
	// does not move the boundary again, because a link that is too slow for them would then never send any.
	copiesEnd int64
}

func newCatchUp(u *core.Uplink) catchUp {
	if u.CatchUp != liveFirst {
		return catchUp{boundary: math.MinInt64, passed: math.MinInt64}
	}
	return catchUp{enabled: true, passed: math.MinInt64} // what an earlier process spooled has numbers below 0
}

// lagging reports whether the next live sample has waited so long that the boundary should move.
func (q *queue) lagging(now core.Instant) bool {
	if !q.catchUp.enabled {
		return false
	}
	next := q.firstWaiting(q.unsent(live))
	if next.len() == 0 || next.first < q.catchUp.copiesEnd {
		return false
	}
	return next.first < q.memory.first() || now.Sub(q.memory.queued(next.first)) > q.flow.delay+liveLag
}

// moveBoundary turns all waiting samples into history. The last sample of each variable
// among them is queued once more as live, so that the data topics are current at once.
func (q *queue) moveBoundary(now core.Instant) {
	passed := span{q.catchUp.boundary, q.head}
	q.catchUp.boundary, q.catchUp.due = q.head, false
	for _, c := range q.hold.cursors {
		for index := range c.last {
			if last := &c.last[index]; passed.has(last.number) && q.waits(last.number) {
				q.add(c, c.lastEntry(index), now)
			}
		}
	}
	q.catchUp.copiesEnd = q.head
	q.flushTo, q.lastRoute = max(q.flushTo, q.head), history // so that the copies leave next
}
