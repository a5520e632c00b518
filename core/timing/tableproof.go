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
