package canbus

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/timing"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// An outbox turns commands and cyclic outputs into frames. Its driver pulls one
// with next, and says with confirm or refuse what became of it.
//
// Only one frame is under way at a time. The kernel's queue is first in, first
// out and cannot be recalled, so this keeps our frames in order of priority, and
// keeps old ones from piling up while no node acknowledges.
type outbox struct {
	*bus
	host core.Host
	in   *inbox

	cycles cycles
	queue  []*core.Command // in the order of service
	// paced keeps commands to a fifth of the bus's time, for the sake of the other nodes' frames.
	paced     bool
	restUntil core.Instant
	lookAt    core.Instant // when the queue may next have something to send
	expiry    core.Instant // no later than the first command in it expires

	flight flight
	// stalled says that a frame was never confirmed and may still be in the controller.
	stalled bool
}

// A flight is the frame that is under way.
type flight struct {
	active   bool
	frame    canframe.Frame
	message  *message      // nil for a call or a request
	command  *core.Command // nil for a cyclic frame
	since    core.Instant  // for a cyclic frame, the start of its period
	deadline core.Instant
}

const (
	maxQueue = 128

	reasonStalled = "no node acknowledges the gateway's frames"
)

func newOutbox(in *inbox) *outbox {
	return &outbox{
		bus: in.bus, host: in.host, in: in, cycles: newCycles(in.bus),
		queue: make([]*core.Command, 0, maxQueue), paced: true, lookAt: core.Never, expiry: core.Never,
	}
}

func (o *outbox) reject(command *core.Command, reason string) {
	o.host.Finish(command, core.Result{Outcome: core.Rejected, Reason: reason})
}

func (o *outbox) deviceOf(command *core.Command) *device {
	if command.Op == core.Call {
		return o.methods[command.Method].device
	}
	return o.targetOf(command.Variable).device
}

// obstacle says why a command cannot be sent at present, or returns "".
func (o *outbox) obstacle(command *core.Command) string {
	switch d := o.deviceOf(command); {
	case o.in.trouble != "":
		return o.in.trouble
	case command.Op == core.Set && !command.Variable.Writable:
		return "the variable is not writable"
	case o.stalled:
		return reasonStalled
	case d.WhenSilent == "reject" && !o.in.nodes[d.index].present:
		return reasonSilent
	default:
		return ""
	}
}

func (o *outbox) submit(now core.Instant, command *core.Command) {
	switch reason := o.obstacle(command); {
	case reason != "":
		o.reject(command, reason)
	case len(o.queue) == maxQueue:
		o.reject(command, "the bus's command queue is full")
	case command.Op == core.Refresh && o.targetOf(command.Variable).request == nil:
		o.in.answers.await(command, now)
	default:
		i := len(o.queue)
		for i > 0 && goesBefore(command, o.queue[i-1]) {
			i--
		}
		o.queue = slices.Insert(o.queue, i, command)
		o.lookAt, o.expiry = now, min(o.expiry, command.Expires)
	}
}

func goesBefore(a, b *core.Command) bool {
	if a.Urgent != b.Urgent {
		return a.Urgent
	}
	return a.Expires < b.Expires
}

// expire gives up on commands that are out of time, and returns when it is next due.
func (o *outbox) expire(now core.Instant) core.Instant {
	if o.flight.active && now >= o.flight.deadline {
		o.flush(now, reasonStalled)
		o.stalled = true
	}
	if now > o.expiry {
		o.expiry = core.Never
		o.queue = slices.DeleteFunc(o.queue, func(command *core.Command) bool {
			if now <= command.Expires {
				o.expiry = min(o.expiry, command.Expires)
				return false
			}
			o.reject(command, "expired before the bus was free")
			return true
		})
	}
	if o.flight.active {
		return min(o.flight.deadline, o.expiry.Add(1))
	}
	return o.expiry.Add(1)
}

// due returns when next may have a frame.
func (o *outbox) due() core.Instant {
	if o.flight.active || o.stalled || o.in.trouble != "" {
		return core.Never
	}
	if o.in.answers.freed && len(o.queue) > 0 {
		o.lookAt = 0
	}
	o.in.answers.freed = false
	return min(o.cycles.due, max(o.lookAt, o.restUntil))
}

// next returns the frame to send now, or nil. Cyclic frames go before commands.
func (o *outbox) next(now core.Instant) *canframe.Frame {
	if o.expire(now); now < o.due() || !o.startCycle(now) && !o.startCommand(now) {
		return nil
	}
	o.flight.active = true
	return &o.flight.frame
}

func (o *outbox) startCycle(now core.Instant) bool {
	for c, since := o.cycles.take(now); c != nil; c, since = o.cycles.take(now) {
		if o.current(c.message, &o.flight.frame, now) {
			o.flight.message, o.flight.command = c.message, nil
			o.flight.since, o.flight.deadline = since, now.Add(c.message.device.Timeout)
			o.counts.missed.Add(c.skipped)
			return true
		}
	}
	return false
}

// current fills in a cyclic message's next page, and is false if none is known.
func (o *outbox) current(m *message, frame *canframe.Frame, now core.Instant) bool {
	s := &o.in.streams[m.index]
	for range m.pages {
		page := m.pages[s.page]
		s.page = (s.page + 1) % len(m.pages)
		if _, err := s.encoder.Encode(frame, page, core.Value{}, now); err == nil {
			return true
		}
	}
	return false
}

func (o *outbox) startCommand(now core.Instant) bool {
	if now < o.restUntil {
		return false
	}
	o.lookAt = core.Never
	for i := 0; i < len(o.queue); {
		command := o.queue[i]
		if free := o.freeAt(command); free > now {
			o.lookAt = min(o.lookAt, free)
			i++
			continue
		}
		o.queue = slices.Delete(o.queue, i, i+1)
		reason := o.obstacle(command)
		if reason == "" {
			reason = o.compose(command, now)
		}
		if reason != "" {
			o.reject(command, reason)
			continue
		}
		o.flight.command, o.flight.since, o.flight.deadline = command, now, now.Add(o.deviceOf(command).Timeout)
		if o.paced {
			rates := timing.CANBus{Bitrate: cmp.Or(o.Bitrate, assumedBitrate), DataBitrate: o.DataBitrate}
			o.restUntil = now.Add(5 * rates.FrameTime(shapeOf(&o.flight.frame)))
		}
		if len(o.queue) > 0 {
			o.lookAt = now
		}
		return true
	}
	return false
}

func (o *outbox) expectsReply(command *core.Command) bool {
	return command.Op == core.Call && o.methods[command.Method].reply != nil
}

func (o *outbox) freeAt(command *core.Command) core.Instant {
	if o.expectsReply(command) {
		return o.in.answers.busyUntil[o.deviceOf(command).index]
	}
	return 0
}

// compose makes the command's frame, or says why there can be none.
func (o *outbox) compose(command *core.Command, now core.Instant) (reason string) {
	f := &o.flight
	f.message = nil
	switch command.Op {
	case core.Call:
		if !o.methods[command.Method].call.fill(&f.frame, command.Value) {
			return cansignal.ErrDoesNotFit.Error()
		}
	case core.Refresh:
		f.frame = *o.targetOf(command.Variable).request
	case core.Set:
		t := o.targetOf(command.Variable)
		missing, err := o.in.streams[t.index].encoder.Encode(&f.frame, t.signal, command.Value, now)
		if errors.Is(err, cansignal.ErrUnknown) {
			return t.unknown[missing]
		}
		if err != nil {
			return err.Error()
		}
		f.message = t.message
	}
	return ""
}

// echoed takes the echo of a frame of ours, which may be one that was given up.
func (o *outbox) echoed(f *canframe.Frame, at core.Instant) {
	o.stalled = false
	if mine := &o.flight.frame; o.flight.active && f.ID == mine.ID && string(f.Payload()) == string(mine.Payload()) {
		o.confirm(at)
	}
}

// heard notes that another node is on the bus, and so acknowledges frames.
func (o *outbox) heard() { o.stalled = false }

// confirm says that the frame from next has been sent.
func (o *outbox) confirm(at core.Instant) {
	f := &o.flight
	f.active = false
	if f.message != nil {
		o.in.own(f.message, &f.frame, at)
	}
	switch {
	case f.command == nil:
		latency := at.Sub(f.since)
		o.counts.worstLatency.Set(max(o.counts.worstLatency.Load(), int64(latency/time.Microsecond)))
	case f.command.Op == core.Refresh, o.expectsReply(f.command):
		o.in.answers.await(f.command, at)
	default:
		o.host.Finish(f.command, core.Result{Outcome: core.OK})
	}
}

// refuse says that the frame from next was not sent, and never will be.
func (o *outbox) refuse(reason string) {
	if o.flight.active = false; o.flight.command != nil {
		o.reject(o.flight.command, reason)
	} else {
		o.counts.missed.Add(1)
	}
}

// flush ends every command, so that none fires when the bus is back.
func (o *outbox) flush(now core.Instant, reason string) {
	if command := o.flight.command; o.flight.active && command != nil {
		if t := o.targetOf(command.Variable); command.Op == core.Set && !t.cyclic {
			// The device may have either value now, and a write of its neighbour must not guess.
			o.in.streams[t.index].encoder.Forget(t.signal)
		} else if o.expectsReply(command) {
			o.in.answers.holdCalls(o.deviceOf(command), now)
		}
		o.host.Finish(command, core.Result{Outcome: core.Timeout, Reason: reason})
	}
	for _, command := range o.queue {
		o.reject(command, reason)
	}
	o.flight.active, o.stalled, o.queue = false, false, o.queue[:0]
	o.lookAt, o.expiry = core.Never, core.Never
	o.cycles.restart()
}
