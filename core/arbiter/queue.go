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

// admit takes the next command if it fits in room. Commands keep their order,
// except that one which may never fit holds up only those for its own target.
func (a *Arbiter) admit(room time.Duration) *core.Command {
	for i, w := range a.queue {
		switch fits := a.need(w.slot) <= room; {
		case fits && !a.heldUp(i):
			a.slot = w.slot
			return a.remove(i)
		case !fits && w.slot <= a.widest:
			return nil
		}
	}
	return nil
}

// need returns the room that a command must have. That is its whole slot, unless
// the schedule has failed its proof and can never promise so much. Worst cases
// are often far above what a device takes, and going by them would then refuse
// every command on an idle line, so twice the recent pace is allowed instead.
func (a *Arbiter) need(slot time.Duration) time.Duration {
	if a.proved || slot <= a.widest || a.jobs == 0 {
		return slot
	}
	expected := 2 * slices.Max(a.paces[:]) * float64(slot)
	return min(slot, a.schedule.slot(time.Duration(min(expected, float64(slot)))))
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
