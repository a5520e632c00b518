package timing

import (
	"fmt"
	"time"
)

// Proof has a Bound for each of the table's polls, in their order. The bounds
// hold for a Walker whose transactions take anything up to their costs.
func (t *Table) Proof() Proof {
	p := Proof{Feasible: t.Feasible(), Utilisation: utilisation(t.polls), Timeline: t.timeline("commands")}
	p.Bounds = make([]Bound, len(t.polls))
	for i, poll := range t.polls {
		b := Bound{Name: poll.Name, Period: poll.Period, Deadline: poll.Period, Latency: Unbounded, Jitter: Unbounded}
		if t.obstacle == none && poll.Period > 0 {
			seen := t.survey.polls[i]
			b.Latency, b.Jitter = seen.latest, seen.latest-poll.Cost-seen.earliest
		}
		p.Bounds[i] = b
	}
	t.noteCycles(&p)
	if t.command > 0 {
		p.note("longest command", "%s", atMost(t.command))
		p.note("command response", "%s", atMost(t.commandResponse()))
	}
	if t.obstacle != none {
		p.note("runs", "without a table, earliest deadline first, with no bound proved")
	} else if !p.Feasible {
		p.note("runs", "by the table, but a command may put polls off, so the bounds hold only while none is sent")
	}
	if !p.Feasible {
		p.Advice, _ = t.advise((*Table).Feasible)
	}
	return p
}

// Remedy returns the period that the Proof advises for each poll. Polls that
// share a period still do. It is nil if the table is feasible, or nothing fits.
func (t *Table) Remedy() (periods []time.Duration) {
	if t.Feasible() {
		return nil
	}
	if changed := t.remedy((*Table).Feasible); changed != nil {
		for _, poll := range changed.polls {
			periods = append(periods, poll.Period)
		}
	}
	return periods
}

func (t *Table) noteCycles(p *Proof) {
	if len(t.lanes) == 0 {
		return
	}
	p.note("policy", "%s", t.policy)
	p.note("microcycle", "%s", Format(t.microcycle))
	p.note("macrocycle", "%s", t.macrocycleText())
}

func (t *Table) macrocycleText() string {
	switch t.macrocycle {
	case Unbounded:
		return "over 292 years"
	case t.microcycle:
		return Format(t.macrocycle)
	default:
		return fmt.Sprintf("%s (%d microcycles)", Format(t.macrocycle), floorDiv(t.macrocycle, t.microcycle))
	}
}

// advise says why fits refuses the table and what to change. It also returns the table with the periods advised, if it found any.
func (t *Table) advise(fits func(*Table) bool) (advice []string, changed *Table) {
	advice = []string{t.diagnosis()}
	if changed = t.remedy(fits); changed != nil {
		advice = append(advice, changes(t.polls, changed.polls))
	} else {
		advice = append(advice, "No periods of up to a day were found that fit: make the transactions fewer or shorter.")
	}
	other, keyword := EDF, "edf"
	if t.policy == EDF {
		other, keyword = RM, "rm"
	}
	if (t.obstacle == crowded || t.obstacle == none) && fits(NewTable(t.polls, other, t.command)) {
		advice = append(advice, fmt.Sprintf("Or keep the periods, and set policy to %s.", keyword))
	}
	return advice, changed
}

func (t *Table) diagnosis() string {
	switch t.obstacle {
	case overloaded:
		heaviest := t.greatest(func(poll Task) float64 { return utilisation([]Task{poll}) })
		return fmt.Sprintf("The polls need %s of the channel's time. The heaviest is %s, which takes %s every %s.",
			percent(utilisation(t.polls)), heaviest.Name, atMost(heaviest.Cost), Format(heaviest.Period))
	case shortMicrocycle:
		longest := t.greatest(func(poll Task) float64 { return float64(poll.Cost) })
		return fmt.Sprintf("The microcycle, which must divide every period, is %s: too short for %s, which takes %s.",
			Format(t.microcycle), longest.Name, atMost(longest.Cost))
	case longMacrocycle:
		return fmt.Sprintf("The macrocycle, after which the periods repeat, is %s: too long to prove.", t.macrocycleText())
	case crowded:
		var names []string
		for i, seen := range t.survey.polls {
			if seen.latest == Unbounded && t.polls[i].Period > 0 {
				names = append(names, t.polls[i].Name)
			}
		}
		return fmt.Sprintf("The %s table has no room before the deadline for %s.", t.policy, some(names))
	default:
		return fmt.Sprintf("The polls meet their deadlines, but leave no room for commands: the longest takes %s, and the widest window is %s.",
			atMost(t.command), Format(t.survey.widest.Truncate(time.Microsecond)))
	}
}

func (t *Table) greatest(measure func(Task) float64) Task {
	var found Task
	for _, poll := range t.polls {
		if poll.Period > 0 && (found.Period == 0 || measure(poll) > measure(found)) {
			found = poll
		}
	}
	return found
}

// A timeline ends with the microcycle in which it reaches maxSpans. With more
// than maxNamed polls, those of one period share a lane.
const (
	maxSpans = 600
	maxNamed = 32
)

// timeline returns nil if no table was built.
func (t *Table) timeline(spare string) *Timeline {
	if t.survey == nil || len(t.lanes) == 0 {
		return nil
	}
	line := &Timeline{}
	names := t.periodNames()
	w := t.prover(func(*lane) {})
	for line.Length < t.macrocycle && len(line.Spans) < maxSpans {
		now := line.Length
		line.Marks = append(line.Marks, now)
		w.fill(now, func(b batch) {
			if names != nil {
				line.Spans = append(line.Spans, Span{Lane: names[b.lane.period], Start: b.start, Length: times(len(b.polls), b.lane.cost)})
				return
			}
			for i, poll := range b.polls {
				line.Spans = append(line.Spans, Span{Lane: t.polls[poll].Name, Start: b.start + times(i, b.lane.cost), Length: b.lane.cost})
			}
		})
		line.Length = w.Due()
		if end := now + w.load; end < line.Length {
			line.Spans = append(line.Spans, Span{Lane: spare, Start: end, Length: line.Length - end, Spare: true})
		}
	}
	if line.Length < t.macrocycle {
		line.Round = t.macrocycle
	}
	if n := floorDiv(line.Length, t.microcycle); n <= maxSpans { // the empty microcycles too
		line.Marks = line.Marks[:0]
		for i := range n {
			line.Marks = append(line.Marks, times(i, t.microcycle))
		}
	}
	return line
}

// periodNames returns nil if every poll can have a lane of its own.
func (t *Table) periodNames() map[time.Duration]string {
	if len(t.polls) <= maxNamed {
		return nil
	}
	counts, names := map[time.Duration]int{}, map[time.Duration]string{}
	for _, l := range t.lanes {
		counts[l.period] += len(l.polls)
		names[l.period] = t.polls[l.polls[0]].Name
		if counts[l.period] > 1 {
			names[l.period] = fmt.Sprintf("%d polls every %s", counts[l.period], Format(l.period))
		}
	}
	return names
}
