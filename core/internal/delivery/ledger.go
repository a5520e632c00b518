package delivery

import "slices"

// A span is the samples numbered from first up to, but without, end.
type span struct{ first, end int64 }

func (s span) len() int64 { return max(0, s.end-s.first) }

func (s span) has(number int64) bool { return s.first <= number && number < s.end }

func (s span) within(other span) span {
	return span{max(s.first, other.first), min(s.end, other.end)}
}

// A ledger accounts for every sample of a lane: each one is waiting, or was
// either confirmed or lost, once.
//
//	   tail          sent            head
//	done | in flight | still to send |
type ledger struct {
	tail, sent, head int64
	// holes are the lost spans after tail, in order and apart. Neither tail nor sent rests in one.
	holes []span
}

// waiting counts the samples from a number to the head.
func (g *ledger) waiting(from int64) int64 {
	all := span{from, g.head}
	n := all.len()
	for _, hole := range g.holes {
		n -= hole.within(all).len()
	}
	return n
}

// unsent returns the samples that are to be sent next, up to the first hole.
func (g *ledger) unsent() span {
	for _, hole := range g.holes {
		if hole.first > g.sent {
			return span{g.sent, hole.first}
		}
	}
	return span{g.sent, g.head}
}

// send notes that the samples before end are in flight.
func (g *ledger) send(end int64) {
	g.sent = end
	g.skipHoles()
}

// confirm notes that the samples before end are done with.
func (g *ledger) confirm(end int64) {
	g.tail = end
	g.skipHoles()
}

// lose gives up the samples of a span, except those in flight, and returns how many were waiting.
func (g *ledger) lose(lost span) int64 {
	if lost = lost.within(span{g.sent, g.head}); lost.len() == 0 {
		return 0
	}
	before := g.waiting(g.sent)
	from := 0
	for from < len(g.holes) && g.holes[from].end < lost.first {
		from++
	}
	to := from
	for ; to < len(g.holes) && g.holes[to].first <= lost.end; to++ {
		lost = span{min(lost.first, g.holes[to].first), max(lost.end, g.holes[to].end)}
	}
	g.holes = slices.Replace(g.holes, from, to, lost)
	g.skipHoles()
	return before - g.waiting(g.sent)
}

func (g *ledger) skipHoles() {
	for _, hole := range g.holes {
		if hole.has(g.sent) {
			g.sent = hole.end
		}
	}
	for len(g.holes) > 0 && g.holes[0].first <= g.tail {
		g.tail = max(g.tail, g.holes[0].end)
		g.holes = slices.Delete(g.holes, 0, 1)
	}
}

// reopen makes the samples from first, which an earlier process left, wait again. Nothing was sent yet.
func (g *ledger) reopen(first int64) {
	if g.tail > 0 {
		g.holes = slices.Insert(g.holes, 0, span{0, g.tail})
	}
	g.tail, g.sent = first, first
}
