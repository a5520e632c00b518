package modbus

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/modbuswire"
	"github.com/fieldbridge/fieldbridge/transports/internal/poller"
)

const (
	// maxKnownGap is the most addresses that a request reads across because variables with other periods
	// show that they exist. On a slow line, a further request costs about as much as so many registers.
	maxKnownGap = 16
	// probeSize is the most bytes that a probe reads, unless the unit has no variable so small.
	probeSize = 8
)

// A span is addresses that are always read together, and the variables that they give a value. It is what one
// variable needs, or a block that the user has fixed. Spans may overlap.
type span struct {
	extent
	period    time.Duration // zero if only a refresh or a probe reads it
	fixed     bool
	probe     bool // it is suitable for a probe
	pairs     bool // and so is its union with the next span
	variables []*variable
}

// A block is the spans that one poll reads: those from first to before last, among its unit's.
type block struct {
	extent
	period      time.Duration
	first, last int
}

// makeSpans gives each variable a span, and sorts the spans so that those that can be joined are neighbours.
func (u *unitPlan) makeSpans(problems *core.Problems) {
	type spanKey struct {
		extent
		period time.Duration
	}
	fixed := u.fixedSpans(problems)
	all, known := slices.Clone(fixed), map[spanKey]*span{}
	for _, v := range u.usable {
		s := u.fixedSpanFor(v, fixed, problems)
		if s == nil {
			key := spanKey{v.needs(), v.Period}
			if known[key] == nil {
				known[key] = &span{extent: key.extent}
				all = append(all, known[key])
			}
			s = known[key]
		}
		s.variables = append(s.variables, v)
		if v.Period != 0 {
			s.period = min(cmp.Or(s.period, v.Period), v.Period)
		}
	}
	u.spans = slices.DeleteFunc(all, func(s *span) bool { return len(s.variables) == 0 })
	slices.SortStableFunc(u.spans, func(a, b *span) int {
		return cmp.Or(cmp.Compare(a.period, b.period), cmp.Compare(a.table, b.table),
			cmp.Compare(a.start, b.start), cmp.Compare(b.count, a.count))
	})
	for i, s := range u.spans {
		for _, v := range s.variables {
			v.span = int32(i)
		}
	}
	u.markProbes()
}

func (u *unitPlan) fixedSpans(problems *core.Problems) (spans []*span) {
	for _, b := range u.Blocks {
		rules := poller.Rules{Problems: problems, At: b.At, Name: u.Name + ": a block"}
		e, key, err := b.resolve()
		e.count = b.Count
		switch {
		case err != nil:
			rules.Refuse(true, key, err.Error())
		case e.count > e.table.MaxRead():
			rules.Refuse(true, "count", fmt.Sprintf("one request reads at most %d registers", e.table.MaxRead()))
		case e.end() > addresses:
			rules.Refuse(true, "count", "it would end beyond address 65535")
		default:
			spans = append(spans, &span{extent: e, fixed: true})
		}
	}
	return spans
}

// fixedSpanFor returns the fixed block that contains the variable, or nil.
func (u *unitPlan) fixedSpanFor(v *variable, fixed []*span, problems *core.Problems) *span {
	if i := slices.IndexFunc(fixed, func(s *span) bool { return s.contains(v.needs()) }); i >= 0 {
		return fixed[i]
	}
	if i := slices.IndexFunc(fixed, func(s *span) bool { return s.overlaps(v.needs()) }); i >= 0 {
		problems.Errorf(v.At, "%s needs %s, which lies partly outside the block %s; one value must come in one request",
			v.Path, v.needs(), fixed[i].extent)
	}
	return nil
}

// markProbes chooses the spans that probes may read. Reading a register can change a device, so the spans
// that are polled anyway are preferred. A unit with no variables is asked for holding register 0.
func (u *unitPlan) markProbes() {
	if len(u.spans) == 0 {
		u.spans = []*span{{extent: extent{modbuswire.Holding, 0, 1}}}
	}
	candidates := u.spans
	if i := slices.IndexFunc(u.spans, func(s *span) bool { return s.period != 0 }); i >= 0 {
		candidates = u.spans[i:]
	}
	smallest := slices.MinFunc(candidates, func(a, b *span) int { return cmp.Compare(a.size(), b.size()) })
	for i, s := range candidates {
		s.probe = s.size() <= max(probeSize, smallest.size())
		if next := candidates[min(i+1, len(candidates)-1)]; next.table == s.table && next.start == s.end() {
			both := s.union(next.extent)
			s.pairs = !s.fixed && !next.fixed && both.size() <= probeSize && both.count <= u.limit(s.table)
		}
	}
}

// join gathers the polled spans into blocks that read across at most maxGap unused addresses at a time.
func (u *unitPlan) join(maxGap int) (blocks []block) {
	type address struct {
		table  modbuswire.Table
		number int
	}
	polled := map[address]bool{}
	for _, s := range u.spans {
		for i := s.start; i < s.end() && s.period != 0; i++ {
			polled[address{s.table, i}] = true
		}
	}
	crosses := func(table modbuswire.Table, from, to int) bool {
		known := to-from <= maxKnownGap
		for i := from; i < to && known; i++ {
			known = polled[address{table, i}]
		}
		return known || to-from <= maxGap
	}
	for i, s := range u.spans {
		if s.period == 0 {
			continue
		}
		if len(blocks) > 0 && !s.fixed && !u.spans[i-1].fixed {
			b := &blocks[len(blocks)-1]
			joined := b.union(s.extent)
			if b.period == s.period && b.table == s.table && joined.count <= u.limit(s.table) &&
				crosses(s.table, b.end(), s.start) {
				b.extent, b.last = joined, i+1
				continue
			}
		}
		blocks = append(blocks, block{extent: s.extent, period: s.period, first: i, last: i + 1})
	}
	return blocks
}

// limit returns the most entries of a table that the unit gives in one reply.
func (u *unitPlan) limit(table modbuswire.Table) int {
	if table.Bits() {
		return u.MaxBits
	}
	return u.MaxRegisters
}

// variablesOf returns the variables that a block's poll gives a value.
func (u *unitPlan) variablesOf(b block) (variables []*variable) {
	for _, s := range u.spans[b.first:b.last] {
		for _, v := range s.variables {
			if !v.WriteOnly {
				variables = append(variables, v)
			}
		}
	}
	return variables
}
