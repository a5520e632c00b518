// Package overdue keeps commands from waiting for a device that has gone silent.
//
// A protocol takes seconds of resending to call a device lost, and a command that
// waited through them would fire when the device came back. So a device is overdue
// much sooner. While it is, no command waits for it, and one that has left gets
// no more than the single resend that makes up for a frame lost to noise.
package overdue

import (
	"cmp"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// Reason is why a command for an overdue device is rejected.
const Reason = "the device is overdue with an answer"

// A Setting is the key that every polled device has. A transport embeds it.
type Setting struct {
	OverdueAfter time.Duration `key:"overdue_after" min:"100ms" max:"1m" help:"Reject commands while the device has owed an answer for this long. Default: 1s, or twice its longest normal exchange."`
}

// Clock returns a stopped Clock for a device whose exchanges normally take at most so long.
func (s Setting) Clock(normal time.Duration) Clock {
	return Clock{limit: cmp.Or(s.OverdueAfter, max(time.Second, 2*normal)), due: core.Never}
}

// A Clock runs while a device owes an answer.
type Clock struct {
	limit time.Duration
	due   core.Instant
}

// Start notes that an answer is owed. A running clock runs on, since the oldest debt counts.
func (c *Clock) Start(now core.Instant) { c.due = min(c.due, now.Add(c.limit)) }

// Stop notes that nothing is owed.
func (c *Clock) Stop() { c.due = core.Never }

// Due returns when the device is or became overdue, or Never.
func (c *Clock) Due() core.Instant { return c.due }

// Overdue reports whether that time has come.
func (c *Clock) Overdue(now core.Instant) bool { return now >= c.due }

// Wake returns that time if it is still to come, or else Never.
func (c *Clock) Wake(now core.Instant) core.Instant {
	if c.Overdue(now) {
		return core.Never
	}
	return c.due
}
