package delivery

import (
	"math"
	"slices"

	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// newest holds each variable's last sample, which can be queued again without
// upsetting the variable's order. That is how a value that never changes outlasts
// the cap, and how a broker that forgot its retained values gets them back.
type newest struct {
	variables []lastSample // by core.Variable.ID
	count     [standings]int
	next      int // where the search for one to queue goes on
}

type lastSample struct {
	entry    []byte
	number   int64 // in the lane
	standing standing
}

type standing uint8

const (
	settled standing = iota // queued, confirmed or absent
	owed                    // dropped from the queue, so the broker lacks it
	doubted                 // confirmed once, but the broker may no longer show it
	standings
)

// These stand for the number of a variable's sample if it has none, or one that came from the table.
const (
	absent = math.MinInt64 + iota
	unnumbered
)

func newNewest(variables int) newest {
	n := newest{variables: slices.Repeat([]lastSample{{number: absent}}, variables)}
	n.count[settled] = variables
	return n
}

// recall takes on each variable's last sample from an earlier process, which may
// have owed it, or have served another broker under this name.
func (n *newest) recall(source Source) {
	scratch := shm.NewScratch()
	for id := range n.variables {
		if v, e := &n.variables[id], source.LastSample(id, scratch); e.Seq > 0 && !e.Owed {
			v.entry, v.number = make([]byte, e.Size()), unnumbered
			e.Encode(v.entry)
			n.set(v, doubted)
		}
	}
}

func (n *newest) set(v *lastSample, to standing) {
	n.count[v.standing]--
	n.count[to]++
	v.standing = to
}

// note records a queued entry, and reports whether it takes the place of one that was owed.
func (n *newest) note(entry []byte, number int64) (replacesOwed bool) {
	v := &n.variables[shm.IDOf(entry)]
	replacesOwed = v.standing == owed
	v.entry, v.number = append(v.entry[:0], entry...), number
	n.set(v, settled)
	return replacesOwed
}

// mark gives a standing to the settled samples in a span, and returns how many there are.
func (n *newest) mark(numbers span, to standing) (count int64) {
	for id := range n.variables {
		if v := &n.variables[id]; v.standing == settled && numbers.has(v.number) {
			n.set(v, to)
			count++
		}
	}
	return count
}

// take settles one sample of a standing, of which there must be some, and returns its entry.
func (n *newest) take(from standing) []byte {
	for n.variables[n.next].standing != from {
		n.next = (n.next + 1) % len(n.variables)
	}
	v := &n.variables[n.next]
	n.set(v, settled)
	return v.entry
}
