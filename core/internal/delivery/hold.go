package delivery

import (
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A hold is a lane's claim on the part of the rings that it has copied, but
// could not get back after a crash.
type hold struct {
	rings []heldRing
	marks []mark // in the lane's order, from marks[oldest]
	// oldest spares a long list being moved for each mark that leaves it.
	oldest int
}

type heldRing struct {
	*shm.Ring
	held, read uint64
}

// A mark says that the lane's samples before end cover a ring up to position.
type mark struct {
	end      int64
	ring     *heldRing
	position uint64
	at       core.Instant
}

func newHold(rings []*shm.Ring) hold {
	h := hold{rings: make([]heldRing, len(rings))}
	for i, ring := range rings {
		h.rings[i] = heldRing{Ring: ring, held: ring.Released(), read: ring.Released()}
	}
	return h
}

func (h *hold) empty() bool { return h.oldest == len(h.marks) }

// since returns when the oldest held sample was copied.
func (h *hold) since() core.Instant { return h.marks[h.oldest].at }

// share returns the largest part of any ring that is held, from 0 to 1.
func (h *hold) share() (largest float64) {
	for i := range h.rings {
		r := &h.rings[i]
		largest = max(largest, float64(r.read-r.held)/float64(r.Size()))
	}
	return largest
}

// endBefore lets go of the samples before a number.
func (h *hold) endBefore(safe int64) {
	for !h.empty() && h.marks[h.oldest].end <= safe {
		h.endOldest()
	}
}

// shrink lets go of the oldest samples until no more than a share of any ring is held.
func (h *hold) shrink(share float64) {
	for h.share() > share {
		h.endOldest()
	}
}

func (h *hold) endOldest() {
	m := h.marks[h.oldest]
	m.ring.held = m.position
	if h.oldest++; h.oldest > len(h.marks)/2 {
		h.marks, h.oldest = h.marks[:copy(h.marks, h.marks[h.oldest:])], 0
	}
}
