package timing

import (
	"slices"
	"time"
)

// A TokenQueue is the outgoing queue of a master that sends one request at each
// visit of a token, as in chapter 7 of the thesis. A request that has reached
// the head can still be overtaken until the token comes.
type TokenQueue struct {
	Policy Policy
	// Rotation is the longest time between two visits of the token.
	Rotation time.Duration
}

// Responses returns each stream's worst time from being queued to the end of its message cycle.
func (q TokenQueue) Responses(streams []Task) []time.Duration {
	return q.responses(newEffort(), streams, q.everyRotation)
}

func (q TokenQueue) everyRotation(n int64) time.Duration { return times(n, q.Rotation) }

// PassesUtilisationTest applies equation 7.3, or 7.4 for EDF. Both are pessimistic.
func (q TokenQueue) PassesUtilisationTest(streams []Task) bool {
	if len(streams) == 0 {
		return true
	}
	visits, _ := ranked(q.asVisits(streams), RM)
	return withinBound(visits, visits[0], q.Policy)
}

// asVisits returns the streams with the cost that they have for one another: a whole rotation.
func (q TokenQueue) asVisits(streams []Task) []Task {
	visits := slices.Clone(streams)
	for i := range visits {
		visits[i].Cost = q.Rotation
	}
	return visits
}

// A supply returns the longest wait for n visits of a token that has just left.
type supply func(n int64) time.Duration

func (q TokenQueue) responses(work *effort, streams []Task, wait supply) []time.Duration {
	var waits []time.Duration
	switch q.Policy {
	case FCFS:
		worst := work.worstArrival(streams, q.busyPeriod(work, streams, wait), func(a time.Duration) time.Duration {
			return wait(requests(streams, a+1))
		})
		waits = slices.Repeat([]time.Duration{worst}, len(streams))
	case EDF:
		waits = q.earliestDeadline(work, streams, wait)
	default:
		sorted, from := ranked(streams, q.Policy)
		waits = unranked(q.fixedPriority(work, sorted, wait), from)
	}
	for i, stream := range streams {
		waits[i] = plus(waits[i], stream.Cost)
	}
	return waits
}

// requests returns the most that the streams can queue before a window ends.
func requests(streams []Task, window time.Duration) int64 {
	var sum time.Duration // for its saturating addition
	for i := range streams {
		sum = plus(sum, time.Duration(streams[i].before(window)))
	}
	return int64(sum)
}

// busyPeriod is equation 7.11.
func (q TokenQueue) busyPeriod(work *effort, streams []Task, wait supply) time.Duration {
	if !restsAtLast(q.asVisits(streams), 0) {
		return Unbounded
	}
	return work.settle(1, len(streams), func(t time.Duration) time.Duration { return wait(requests(streams, t)) })
}

// fixedPriority is equation 7.6, repeated for as long as one request runs into the next.
func (q TokenQueue) fixedPriority(work *effort, streams []Task, wait supply) []time.Duration {
	waits := unbounded(len(streams))
	visits := q.asVisits(streams)
	for i, stream := range streams {
		if !restsAtLast(visits[:i+1], 0) {
			break
		}
		waits[i] = work.busyRequests(stream, i, func(earlier int64, t time.Duration) time.Duration {
			return wait(earlier + 1 + requests(streams[:i], t))
		})
	}
	return waits
}

// earliestDeadline is equation 7.8. The wait for a token that has just left
// counts at every offset, which equation 7.9 wrongly denies.
func (q TokenQueue) earliestDeadline(work *effort, streams []Task, wait supply) []time.Duration {
	busy := q.busyPeriod(work, streams, wait)
	waits := make([]time.Duration, len(streams))
	for i, own := range streams {
		waits[i] = work.worstOffset(streams, i, busy, func(a time.Duration) time.Duration {
			deadline := plus(a, own.deadline())
			return work.settle(0, len(streams), func(t time.Duration) time.Duration {
				n := own.upTo(a)
				for j := range streams {
					if j != i {
						n += min(streams[j].upTo(t), streams[j].dueBy(deadline))
					}
				}
				return wait(n)
			})
		})
	}
	return waits
}
