package timing

// Proof bounds every poll of a channel whose transactions may end early, and so
// has a Bound for each of the table's tasks, in their order.
func (t *Table) Proof() Proof {
	p := Proof{Feasible: t.obstacle == none, Utilisation: Utilisation(t.polls)}
	for i, poll := range t.polls {
		b := Bound{Name: poll.Name, Period: poll.Period, Deadline: poll.Period, Latency: Unbounded, Jitter: Unbounded}
		if t.obstacle == none {
			seen := t.survey.polls[i]
			b.Latency, b.Jitter = seen.latest, seen.latest-seen.earliest
		}
		p.Bounds = append(p.Bounds, b)
	}
	return p
}
