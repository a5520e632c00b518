package arbiter

import (
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

const (
	// maxWaiting leaves half of a bus's commands to its other channels.
	maxWaiting = core.MaxCommands / 2
	// urgentPlaces are kept for urgent commands, so that a flood cannot shut them out.
	urgentPlaces = 16
)

// Why a command was never sent.
const (
	reasonFull    = "the device's command queue is full"
	reasonExpired = "expired before it could be sent"
	reasonNoRoom  = "expired: the schedule left no room for it between the polls"
	reasonTooLong = "expired: the schedule has no room for it, as it is longer than any gap between the polls"
)

type waiting struct {
	command *core.Command
	slot    time.Duration
}

// Submit queues a command that takes at most cost, or rejects it at once if the queue is full.
func (a *Arbiter) Submit(now core.Instant, c *core.Command, cost time.Duration) {
	if now > c.Expires {
		a.reject(c, reasonExpired)
		return
	}
	a.Expire(now)
	if len(a.queue) >= maxWaiting || !c.Urgent && len(a.queue) >= maxWaiting-urgentPlaces {
		a.schedule.crowdedOut.Add(1)
		a.reject(c, reasonFull)
		return
	}
	place := len(a.queue)
	for place > 0 && precedes(c, a.queue[place-1].command) {
		place--
	}
	a.queue = slices.Insert(a.queue, place, waiting{c, a.schedule.slot(cost)})
	a.due = min(a.due, now)
}

func precedes(c, other *core.Command) bool {
	if c.Urgent != other.Urgent {
		return c.Urgent
	}
	return c.Expires < other.Expires
}

// Flush rejects every waiting command. Call it when the device is lost.
func (a *Arbiter) Flush(reason string) {
	for len(a.queue) > 0 {
		a.reject(a.remove(0), reason)
	}
}

// admit takes the next command if there is room. Commands keep their order,
// except that one which may never fit holds up only those for its own target.
func (a *Arbiter) admit(now core.Instant) *core.Command {
	for i, w := range a.queue {
		switch fits := a.fits(now, w.slot); {
		case fits && !a.heldUp(i):
			a.slot = w.slot
			return a.remove(i)
		case !fits && w.slot <= a.widest:
			return nil
		}
	}
	return nil
}

// fits reports whether a command may start now. Its whole slot must end inside the
// window, unless the schedule has failed its proof and can never promise so much.
// Keeping to the rule there would refuse every command for ever.
func (a *Arbiter) fits(now core.Instant, slot time.Duration) bool {
	room := a.instant(a.walker.WindowEnd()).Sub(now)
	if slot <= room || a.proved || slot <= a.widest || a.jobs == 0 {
		return slot <= room
	}
	// Worst cases are often far above what a device takes, so allow twice the recent pace.
	expected := 2 * slices.Max(a.paces[:]) * float64(slot)
	need := min(slot, a.schedule.slot(time.Duration(min(expected, float64(slot)))))
	// The first command in a window may put off the next polls, if the last of them
	// will still start within its period, taking the next window to be like this one.
	window := a.instant(a.walker.Due()).Sub(now)
	return need <= room || a.lastPoll > 0 && need-window < window+a.lastPoll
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

// Expire rejects the commands whose time is up. Next does so too, so only a
// driver that holds the line for something else, and skips Next, needs it.
func (a *Arbiter) Expire(now core.Instant) {
	for i := 0; i < len(a.queue); {
		w := a.queue[i]
		if now <= w.command.Expires {
			i++
			continue
		}
		reason := reasonNoRoom
		if w.slot > a.widest {
			reason = reasonTooLong
		}
		a.schedule.crowdedOut.Add(1)
		a.reject(a.remove(i), reason)
	}
}

func (a *Arbiter) remove(i int) *core.Command {
	c := a.queue[i].command
	a.queue = slices.Delete(a.queue, i, i+1)
	return c
}

func (a *Arbiter) reject(c *core.Command, reason string) {
	a.host.Finish(c, core.Result{Outcome: core.Rejected, Reason: reason})
}
