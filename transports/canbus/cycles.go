package canbus

import (
	"cmp"
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
)

// cycles are the timers of the cyclic messages, in order of priority.
type cycles struct {
	all []cycle
	due core.Instant // no later than the first of them
}

type cycle struct {
	message *message
	due     core.Instant // 0 for at once
	skipped int64        // the periods that passed unserved before the one last taken
}

func newCycles(b *bus) cycles {
	var c cycles
	for _, m := range b.messages {
		if m.cyclic {
			c.all = append(c.all, cycle{message: m})
		}
	}
	slices.SortFunc(c.all, func(a, b cycle) int { return cmp.Compare(a.message.ID.Rank(), b.message.ID.Rank()) })
	return c
}

// restart has every message sent at the next chance, and its periods counted from then.
func (c *cycles) restart() {
	c.due = 0
	for i := range c.all {
		c.all[i].due = 0
	}
}

// take returns the most urgent message that is due, and the start of its period.
// Periods keep to absolute time, and those that were missed are not made up.
func (c *cycles) take(now core.Instant) (*cycle, core.Instant) {
	if now < c.due {
		return nil, 0
	}
	earliest := core.Never
	for i := range c.all {
		one := &c.all[i]
		if one.due > now {
			earliest = min(earliest, one.due)
			continue
		}
		since, period := cmp.Or(one.due, now), one.message.Period
		late := now.Sub(since)
		one.skipped, one.due = int64(late/period), now.Add(period-late%period)
		return one, since
	}
	c.due = earliest
	return nil, 0
}
