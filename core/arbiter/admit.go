package arbiter

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// admit takes the next command if there is room. Commands keep their order,
// except that one which is longer than planned and than any usual window waits
// aside, and holds up only those for its own target.
func (a *Arbiter) admit(now core.Instant) *core.Command {
	room := a.instant(a.walker.Due()).Sub(now)
	a.pace.windows.note(now, room)
	a.putOff = false
	if a.held != "" {
		return nil
	}
	usual := max(a.sure, a.pace.windows.value(now))
	for i, w := range a.queue {
		need := w.slot
		if a.goesByPace(w.slot) {
			need = a.pace.ofCommand(now, w.slot)
		}
		if need > room && need <= usual {
			return nil
		}
		fits := need <= room || a.canPutOffPolls(now.Add(need))
		if fits && !a.heldUp(i) {
			a.slot, a.putOff = w.slot, need > room
			return a.remove(i)
		}
		if a.queue[i].passedOver = !fits; !fits && a.schedule.plansFor(w.slot) {
			return nil
		}
	}
	return nil
}

// goesByPace says that a command is judged by what transactions really take.
// On a channel that fails its proof, the worst case could refuse it for ever.
func (a *Arbiter) goesByPace(slot time.Duration) bool { return !a.proved && slot > a.sure }

// canPutOffPolls says that every poll will still end within its period if a
// command holds the channel until end. A proved table is never put off.
func (a *Arbiter) canPutOffPolls(end core.Instant) bool {
	if a.proved || end >= a.tooLate {
		return false
	}
	if !a.walker.CatchesUp(end.Sub(a.origin), a.pace.ofPoll) {
		a.tooLate = end
	}
	return end < a.tooLate
}

// hopeless says that a command would not fit even if every poll took the least that it ever has.
func (a *Arbiter) hopeless(slot time.Duration) bool {
	switch {
	case slot <= a.sure:
		return false
	case a.proved:
		return slot > a.pace.left
	default:
		// The longest gap has the fastest polls at the start of one period and the end of the next.
		return a.pace.load >= fullLoad || a.pace.atBest(slot) > 2*a.pace.left
	}
}

func (a *Arbiter) heldUp(i int) bool {
	c := a.queue[i].command
	for _, ahead := range a.queue[:i] {
		if ahead.command.Variable == c.Variable && ahead.command.Method == c.Method {
			return true
		}
	}
	return false
}
