package timing

import "time"

// A lane is the polls of a table that share a period and a cost. They are
// released together and take turns, so releasing any number of them is one step.
type lane struct {
	period, cost time.Duration
	polls        []int32
	rank         int // the place in rate-monotonic order

	deadline time.Duration // the end of the present period, and so the next release
	owed     int           // the polls still to be made in this period
	cursor   int           // whose turn it is
	pass     time.Duration // the service received while the walker is behind
}

func (l *lane) release() time.Duration { return l.deadline - l.period }

func byRank(a, b *lane) bool { return a.rank < b.rank }

// byDeadline gives a tie to the oldest request, which has the longer period.
func byDeadline(a, b *lane) bool {
	if a.deadline != b.deadline {
		return a.deadline < b.deadline
	}
	if a.period != b.period {
		return a.period > b.period
	}
	return a.rank < b.rank
}

func byPass(a, b *lane) bool {
	if a.pass != b.pass {
		return a.pass < b.pass
	}
	return a.rank < b.rank
}

// laneHeap implements heap.Interface within the capacity that it was made with.
type laneHeap struct {
	lanes  []*lane
	before func(a, b *lane) bool
}

func (h *laneHeap) Len() int           { return len(h.lanes) }
func (h *laneHeap) Less(i, j int) bool { return h.before(h.lanes[i], h.lanes[j]) }
func (h *laneHeap) Swap(i, j int)      { h.lanes[i], h.lanes[j] = h.lanes[j], h.lanes[i] }
func (h *laneHeap) Push(l any)         { h.lanes = append(h.lanes, l.(*lane)) }

func (h *laneHeap) Pop() any {
	last := h.lanes[len(h.lanes)-1]
	h.lanes = h.lanes[:len(h.lanes)-1]
	return last
}
