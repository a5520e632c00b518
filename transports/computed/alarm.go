package computed

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// An alarm applies the delays and the latch to a bool. Without them it passes the bool on as it is.
type alarm struct {
	onDelay, offDelay time.Duration
	hasLatch          bool

	// active is the expression's value after the delays.
	active  bool
	latched bool
	// changeAt is when active changes, unless the expression changes back first. It is Never while they agree.
	changeAt core.Instant
}

func newAlarm(v *variableSettings) *alarm {
	return &alarm{onDelay: v.OnDelay, offDelay: v.OffDelay, hasLatch: v.Latch, changeAt: core.Never}
}

// on returns the value that is published.
func (a *alarm) on() bool { return a.active || a.latched }

// update takes the expression's value, and reports whether active has changed.
func (a *alarm) update(condition bool, at core.Instant) (changed bool) {
	switch {
	case condition == a.active:
		a.cancelDelay()
	case a.changeAt != core.Never: // the delay is running already
	case condition:
		a.changeAt = at.Add(a.onDelay)
	default:
		a.changeAt = at.Add(a.offDelay)
	}
	if a.changeAt > at {
		return false
	}
	a.active, a.changeAt = condition, core.Never
	a.latched = a.latched || a.hasLatch && a.active
	return true
}

func (a *alarm) cancelDelay() { a.changeAt = core.Never }

// An alarm's saved state is one byte.
const (
	savedActive = 1 << iota
	savedLatched
)

func (a *alarm) appendState(b []byte) []byte {
	var flags byte
	if a.active {
		flags |= savedActive
	}
	if a.latched {
		flags |= savedLatched
	}
	return append(b, flags)
}

// restore ignores what is not an alarm's state. A reload may have added or removed the latch.
func (a *alarm) restore(state []byte) {
	if len(state) == 1 {
		a.active = state[0]&savedActive != 0
		a.latched = a.hasLatch && (a.active || state[0]&savedLatched != 0)
	}
}
