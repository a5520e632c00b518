package sources

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// executeGrace is how long after its expiry a command may still get its result from Execute.
const executeGrace = 10 * time.Second

// A commandDriver is the core.Driver that the Host sees. It gives each device's commands to
// Source.Execute one at a time, urgent ones first. Its methods are called under the bus's mutex.
type commandDriver struct {
	bus    *bus
	queues map[*core.Device]*commandQueue
}

type commandQueue struct {
	waiting []*core.Command
	lost    string
	// executing is set until Execute returns, even if its command has already timed out.
	// Starting the next one sooner could let an older write arrive after a newer.
	executing bool
}

func newCommandDriver(b *bus) *commandDriver {
	d := &commandDriver{bus: b, queues: map[*core.Device]*commandQueue{}}
	for _, device := range b.plan.Devices {
		d.queues[device] = new(commandQueue)
	}
	return d
}

// Submit implements core.Driver.
func (d *commandDriver) Submit(_ core.Instant, command *core.Command) {
	q := d.queues[command.Device]
	if q.lost != "" {
		d.reject(command, q.lost)
		return
	}
	place := len(q.waiting)
	if command.Urgent {
		d.rejectWaiting(q, "superseded by a newer write to the same variable", func(older *core.Command) bool {
			return command.Op == core.Set && older.Op == core.Set && older.Variable == command.Variable && !older.Urgent
		})
		place = 0
		for place < len(q.waiting) && q.waiting[place].Urgent {
			place++
		}
	}
	q.waiting = slices.Insert(q.waiting, place, command)
}

// Step implements core.Driver.
func (d *commandDriver) Step(now core.Instant) (next core.Instant) {
	next = core.Never
	if inputs := d.bus.inputs; inputs != nil {
		next = inputs.step(d.bus.host.Wiring(), now)
	}
	for _, q := range d.queues {
		d.rejectWaiting(q, "expired before it could be sent", func(c *core.Command) bool { return c.Expires < now })
		if !q.executing && len(q.waiting) > 0 {
			d.execute(q, q.waiting[0], now)
			q.waiting = slices.Delete(q.waiting, 0, 1)
		}
		for _, c := range q.waiting {
			next = min(next, c.Expires.Add(1))
		}
	}
	return next
}

func (d *commandDriver) execute(q *commandQueue, command *core.Command, now core.Instant) {
	b := d.bus
	q.executing = true
	// Execute gets a copy, since the Host reuses the command's memory once it has timed out.
	own := *command
	own.Value.Data = bytes.Clone(command.Value.Data)
	ctx, cancel := context.WithTimeout(b.running, command.Expires.Sub(now)+executeGrace)
	cancelTimeout := context.AfterFunc(ctx, func() {
		b.withHost(func() {
			b.host.Finish(command, core.Result{Outcome: core.Timeout, Reason: "the source gave no result in time"})
		})
	})
	go func() {
		defer cancel()
		result := b.source.Execute(ctx, &own)
		inTime := cancelTimeout()
		b.withHost(func() {
			if inTime {
				b.host.Finish(command, result)
			}
			q.executing = false
			b.shared.Bell.Ring()
		})
	}()
}

// idle reports whether no command is waiting or being executed.
func (d *commandDriver) idle() bool {
	for _, q := range d.queues {
		if q.executing || len(q.waiting) > 0 {
			return false
		}
	}
	return true
}

func (d *commandDriver) setLink(device *core.Device, lostReason string) {
	q := d.queues[device]
	q.lost = lostReason
	d.rejectWaiting(q, lostReason, func(*core.Command) bool { return lostReason != "" })
}

func (d *commandDriver) rejectWaiting(q *commandQueue, reason string, which func(*core.Command) bool) {
	q.waiting = slices.DeleteFunc(q.waiting, func(c *core.Command) bool {
		if !which(c) {
			return false
		}
		d.reject(c, reason)
		return true
	})
}

func (d *commandDriver) reject(command *core.Command, reason string) {
	d.bus.host.Finish(command, core.Result{Outcome: core.Rejected, Reason: reason})
}

// Readable implements core.Driver. A source has no watched descriptors.
func (*commandDriver) Readable(core.Instant, int) {}

// Close implements core.Driver. A source releases its connections when Run returns.
func (*commandDriver) Close() {}
