package producer

import (
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
)

// timers holds, for each variable, when it turns stale or is due a sample.
//
// It is a binary tree in which node i has the children 2i and 2i+1. The root is node 1, and the leaves are the
// variables' times. No other node is later than its children. Readings postpone a time far more often than it is
// reached, so postponing changes only the leaf, and the nodes above it are corrected when their own time comes.
type timers []core.Instant

// maxTimerSteps bounds the nodes that one search visits.
const maxTimerSteps = 4096

func newTimers(variables int) timers {
	return slices.Repeat(timers{core.Never}, 2*max(variables, 1))
}

// next returns a time before which no timer expires.
func (t timers) next() core.Instant { return t[1] }

func (t timers) set(index int, at core.Instant) {
	node := len(t)/2 + index
	t[node] = at
	for node /= 2; node > 0 && t[node] > at; node /= 2 {
		t[node] = at
	}
}

// expired returns the index of a variable whose time has come. If it finds
// none, next is later than now, unless the search has run out of steps.
func (t timers) expired(now core.Instant) (index int, found bool) {
	firstLeaf := len(t) / 2
	for node, steps := 1, 0; t.next() <= now && steps < maxTimerSteps; steps++ {
		if node >= firstLeaf {
			return node - firstLeaf, true
		}
		earlier := 2 * node
		if t[earlier+1] < t[earlier] {
			earlier++
		}
		t[node] = t[earlier]
		if t[node] <= now {
			node = earlier
		} else {
			node /= 2
		}
	}
	return 0, false
}
