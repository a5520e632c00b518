package hybrid

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// maxAbsence is how long a stopped node may be away, beyond the time for which a running node waits for a master.
// It is short because the masters may start the bus's time anew while nobody is listening for the node.
const maxAbsence = 500 * time.Millisecond

// A State is what a node that stops leaves to a successor with the same table and the same clock.
// The successor then need not listen for the bus's time.
type State struct {
	// Offset is the bus's time minus the node's own.
	Offset time.Duration
	// Heard is when the latest clock frame came, and Corrected when Offset was last known to be right.
	Heard, Corrected core.Instant
	// Sequence is the number of a master's latest clock frame.
	Sequence uint8
}

// State returns false if the node does not have the bus's time, or if most masters disagree with it.
func (n *Node) State(now core.Instant) (s State, ok bool) {
	s = State{Offset: n.clock.offset, Heard: n.heard, Corrected: n.clock.corrected, Sequence: n.sequence}
	if n.clock.self >= 0 {
		s.Corrected = max(s.Corrected, n.heard) // a master that is alone is never corrected, and the others follow it
	}
	return s, n.synchronised && !n.clock.outvoted(now)
}

// Resume has a listening node take part from the first slot that has not begun, in which its predecessor
// cannot have sent anything. If the state is too old to be trusted, the node goes on listening.
func (n *Node) Resume(now core.Instant, s State) {
	if now.Sub(s.Heard) > 2*n.table.Rotation()+maxAbsence || now.Sub(s.Corrected) > n.table.Holdover() {
		return
	}
	n.clock.offset, n.clock.corrected = s.Offset, s.Corrected
	n.heard, n.sequence = s.Heard, s.Sequence
	n.join(now)
}

// CanPause reports whether the node, which has just had a Step, can stop without missing a slot: it has had its
// turn in this slot, and the next is at least the given time away. In a short slot, half the slot is enough.
func (n *Node) CanPause(now core.Instant, length time.Duration) bool {
	if !n.synchronised {
		return true
	}
	at, slot := n.inRound(now), n.slot
	return at >= slot.Send && slot.End-at >= min(length, (slot.End-slot.Send)/2)
}
