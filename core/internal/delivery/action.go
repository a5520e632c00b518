package delivery

import (
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
)

// An action tells the sender what to do next.
type action struct {
	// send is a group that now counts as in flight. Its samples are in the sender's entries, with two exceptions:
	// fromPage says that they are in the sender's page, and retry holds the one sample of a retry.
	send     *group
	fromPage bool
	retry    *sample.Sample
	// fetch are samples to read from the spool first.
	fetch span
	// With nothing to send or fetch, the sender waits for a signal. If wait is not 0, it bounds that wait.
	wait time.Duration
}

func (a *action) idle() bool { return a.send == nil && a.fetch.len() == 0 }

// unsent returns the part of a route that the sender has not yet come to.
func (q *queue) unsent(r route) span {
	if r == history {
		return span{max(q.next[history], q.tail), max(q.catchUp.boundary, q.tail)}
	}
	return span{max(q.next[live], q.tail, q.catchUp.boundary), q.head}
}

// nextAction decides what the sender does, given the spooled samples that it has at hand.
func (q *queue) nextAction(now core.Instant, page span, entries *records) action {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.disk.opening && !q.disk.hung() {
		return action{wait: holdingTick} // the spool may hold older samples
	}
	if q.disk.hung() {
		q.drop(span{q.tail, q.memory.first()})
	}
	if q.connection.sendingStopped || len(q.inFlight) > 0 && q.inFlight[0].alone {
		return action{}
	}
	if now < q.flow.nextSend {
		return action{wait: q.flow.nextSend.Sub(now)}
	}
	untilRetry := q.scheduleRetries(now)
	if len(q.refusals.due) > 0 {
		return q.nextRetry(now)
	}
	if !q.reposition(now) {
		return action{}
	}
	a := q.nextGroup(now, page, entries)
	a.wait = time.Duration(lowest(int64(a.wait), int64(untilRetry)))
	return a
}

// reposition moves the sender back to withheld samples, or forward to live ones, when that is due. A move waits
// until nothing is in flight, so that no answer can be out of date. The result says whether sending may go on.
func (q *queue) reposition(now core.Instant) bool {
	q.catchUp.due = q.catchUp.due || q.lagging(now)
	if !q.mustDrain && !q.catchUp.due {
		return true
	}
	if len(q.inFlight) > 0 {
		return false
	}
	q.mustDrain = false
	q.rewindForRefusals()
	if q.catchUp.due {
		q.moveBoundary(now)
	}
	return true
}

// nextGroup picks from the live route if it can, and otherwise from history.
func (q *queue) nextGroup(now core.Instant, page span, entries *records) action {
	q.requeue(undelivered, int(q.flow.fullGroup), now)
	repeats := q.flow.fullGroup
	if q.catchUp.enabled && !q.flow.batches {
		repeats = liveFirstLeastWindow // a live sample would wait behind them
	}
	if q.unsent(live).len() < repeats { // repeats give way to a backlog
		q.requeue(maybeForgotten, int(repeats), now)
	}

	order := [routes]route{live, history}
	if q.flow.batches && q.lastRoute == live { // alternate: under max_rate, small live batches could take every turn
		order = [routes]route{history, live}
	}
	var wait time.Duration
	for _, r := range order {
		a := q.pick(r, now, page, entries)
		if !a.idle() {
			return a
		}
		wait = max(wait, a.wait)
	}
	if q.tail == q.head {
		q.search.suspects = nil // the queue is empty, so no suspect has a sample left
	}
	return action{wait: wait}
}

// pick starts a group with the next samples of one route.
func (q *queue) pick(r route, now core.Instant, page span, entries *records) action {
	unsent := q.unsent(r)
	next := q.firstWaiting(unsent)
	if next.len() == 0 {
		q.next[r] = max(q.next[r], unsent.end)
		return action{}
	}
	unsent.first = next.first
	room := q.flow.room(r, unsent.len())
	inMemory := next.first >= q.memory.first()
	mayFillUp := r == live && unsent.len() < q.flow.fillTarget &&
		next.first >= max(q.flushTo, q.connection.replayedBefore)
	switch {
	case room == 0:
		return action{}
	case inMemory && mayFillUp:
		if due := q.memory.queued(next.first).Add(q.flow.delay - q.flow.ringDelay()); now < due {
			return action{wait: due.Sub(now)}
		}
	case !inMemory && !page.has(next.first):
		// A page is a whole number of groups, so that none is cut short.
		size := max(plainWindow/q.flow.fullGroup, 1) * q.flow.fullGroup
		return action{fetch: span{next.first, min(next.first+size, q.disk.end)}}
	}

	g := q.newGroup(r, now)
	if inMemory {
		entries.clear()
		q.fill(g, unsent, room, func(run span) span { return q.memory.copyOut(entries, run, maxGroupSize) })
	} else {
		q.fill(g, unsent, room, page.within)
	}
	g.backlogged, q.lastRoute = q.next[r] < unsent.end, r
	return action{send: g, fromPage: !inMemory}
}

// fill puts up to room waiting samples of a span into a group. Take returns the leading part of a run that it can get.
func (q *queue) fill(g *group, from span, room int64, take func(run span) span) {
	for room > 0 {
		run := q.firstWaiting(from)
		run = take(span{run.first, min(run.end, run.first+room)})
		if run.len() == 0 {
			return
		}
		g.members = slices.Grow(g.members, int(run.len()))
		for number := run.first; number < run.end; number++ {
			g.members = append(g.members, member{number: number})
		}
		from.first, q.next[g.route], room = run.end, run.end, room-run.len()
	}
}
