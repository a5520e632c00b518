package canbus

import (
	"cmp"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/hybrid"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/wire"
)

const (
	reasonOmitted    = "its hard frame was missing from its slot"
	reasonListening  = "the gateway is not synchronised with the bus"
	reasonNoSchedule = "the bus has no schedule that works: see fieldbridge check"
)

// A scheduledDriver is the gateway as one node of the protocol. It has the plain
// driver's parts, and lets the node decide when each frame goes and which count.
type scheduledDriver struct {
	*schedule
	host  core.Host
	node  *hybrid.Node
	ports []schedulePort
	in    *inbox
	soft  *outbox

	outputs []*hardOutput // by index in the table; nil for other nodes' messages
	boxes   []*outbox     // soft, and those of the outputs that commands can reach
	stales  [][]*message  // by index in the table

	now    core.Instant // of the Step under way
	echoes []fakeEcho
	joined bool
}

// A schedulePort is one of the parallel buses.
type schedulePort struct {
	*line
	head *reception // read, and not yet taken
	// unanswered is when a frame was written after which the bus has been silent, or 0.
	unanswered core.Instant
}

// A hardOutput is a cyclic frame of the gateway's that has places in the slots.
// Its commands cannot have soft frames of their own, which receivers would take
// for misplaced ones, so each instance carries the next that waits.
type hardOutput struct {
	*message
	commands *outbox
	frame    canframe.Frame
}

// A fakeEcho stands in for the kernel's on a packet socket, where a frame is sent once it is written.
type fakeEcho struct {
	frame canframe.Frame
	bus   int
}

func (s *schedule) open(host core.Host) core.Driver {
	if s.table == nil {
		s.counts.latencyBound.Set(-1)
		plain := newDriver(s.bus, s.lines[0].open(host, 0), host)
		plain.out.cycles = cycles{}
		return listener{plain}
	}
	var lines []*line
	for token, plan := range s.lines {
		lines = append(lines, plan.open(host, token))
	}
	return s.newDriver(lines, host, core.Now())
}

// A listener runs a bus for which the scheduler found no table. It must not send.
type listener struct{ *driver }

// Submit implements core.Driver.
func (l listener) Submit(_ core.Instant, command *core.Command) {
	l.out.reject(command, reasonNoSchedule)
}

func (s *schedule) newDriver(lines []*line, host core.Host, now core.Instant) *scheduledDriver {
	d := &scheduledDriver{schedule: s, host: host, in: newInbox(s.bus, host)}
	d.node = hybrid.NewNode(s.table, s.self, d, now)
	for _, l := range lines {
		d.ports = append(d.ports, schedulePort{line: l})
	}
	d.soft = d.newOutbox(func(c cycle) bool { return s.hard[c.message.ID] != nil })
	d.boxes = []*outbox{d.soft}
	ownFrames, bound := len(lines)+1, time.Duration(0) // with the clock frames and a soft one
	for i, hard := range s.table.Messages {
		var output *hardOutput
		if hard.Sender == s.self {
			output = &hardOutput{message: s.hard[hard.ID], commands: d.newOutbox(func(cycle) bool { return true })}
			if ownFrames += hard.Copies; output.writable {
				d.boxes = append(d.boxes, output.commands)
			}
		}
		d.outputs, d.stales = append(d.outputs, output), append(d.stales, s.match(nil, hard.ID))
		bound = max(bound, s.table.Bounds[i].Latency)
	}
	d.echoes = make([]fakeEcho, 0, ownFrames)
	if s.counts.latencyBound.Set((bound + time.Microsecond - 1).Microseconds()); bound == 0 || len(d.soft.cycles.all) > 0 {
		s.counts.latencyBound.Set(-1) // soft cyclic frames count in the worst latency too
	}
	return d
}

// newOutbox returns one that the slots alone pace, without some of the cyclic timers.
func (d *scheduledDriver) newOutbox(without func(cycle) bool) *outbox {
	out := newOutbox(d.in)
	out.paced, out.cycles.all = false, slices.Clone(slices.DeleteFunc(out.cycles.all, without))
	return out
}

// Readable implements core.Driver. Step does the reading, since it must have seen
// every frame up to its own time before it takes one for missing.
func (d *scheduledDriver) Readable(core.Instant, int) {}

// Submit implements core.Driver.
func (d *scheduledDriver) Submit(now core.Instant, command *core.Command) {
	box, reason, t := d.soft, d.ports[0].trouble, d.targetOf(command.Variable)
	if command.Op == core.Refresh && t.request == nil {
		box.submit(now, command) // it only waits for the next frame
		return
	}
	if command.Op == core.Set {
		if i, hard := d.table.Hard(t.ID); hard && d.outputs[i] != nil {
			box, reason = d.outputs[i].commands, d.in.trouble
		}
	}
	if !d.joined && !d.node.Joining(now) {
		reason = cmp.Or(reason, reasonListening)
	}
	if reason != "" {
		box.reject(command, reason)
	} else {
		box.submit(now, command)
	}
}

// Step implements core.Driver.
func (d *scheduledDriver) Step(now core.Instant) core.Instant {
	d.now = now
	if !d.takeFrames() {
		return now
	}
	next := core.Never
	for i := range d.ports {
		p := &d.ports[i]
		if next = min(next, p.tend(now)); p.head != nil {
			next = now // the host does not know of it
		}
	}
	if d.followLines(); d.in.trouble == "" {
		next = min(next, d.stepNode())
	}
	d.followNode()
	for _, box := range d.boxes {
		next = min(next, box.expire(now))
	}
	if due := d.soft.due(); due > now { // otherwise it waits for the node
		next = min(next, due)
	}
	return min(next, d.in.step(now))
}

// takeFrames passes on the frames of all the buses in the order of their timestamps,
// up to now. It returns false if there are more than one wake-up should take.
func (d *scheduledDriver) takeFrames() (caughtUp bool) {
	for i := range d.ports {
		if p := &d.ports[i]; p.head == nil {
			p.head = p.read()
		}
	}
	for range 4 * wire.Batch {
		bus := -1
		for i := range d.ports {
			if head := d.ports[i].head; head != nil && head.at <= d.now && (bus < 0 || head.at < d.ports[bus].head.at) {
				bus = i
			}
		}
		if bus < 0 {
			return true
		}
		p := &d.ports[bus]
		if d.followLines(); !p.head.Error {
			d.take(hybrid.Reception{Frame: &p.head.Frame, Bus: bus, At: p.head.at, Own: p.head.echo})
		}
		p.head = p.read()
	}
	return false
}

func (d *scheduledDriver) take(r hybrid.Reception) {
	d.ports[r.Bus].unanswered = 0
	news := d.node.Receive(r)
	i, hard := d.table.Hard(r.ID)
	switch {
	case !r.Own:
		if r.Bus == 0 {
			d.soft.heard()
		}
		if news {
			d.in.deliver(r.Frame, r.At)
		}
	case !news:
	case !hard || r.Remote || d.outputs[i] == nil:
		d.soft.echoed(r.Frame, r.At)
	case d.outputs[i].commands.flight.active:
		d.outputs[i].commands.echoed(r.Frame, r.At)
	default:
		d.outputs[i].commands.heard()
		d.in.own(d.outputs[i].message, r.Frame, r.At)
	}
}

// followLines passes on a change in whether the buses can be used. Devices are lost only when all of them are.
func (d *scheduledDriver) followLines() {
	trouble := d.ports[0].trouble
	if trouble != "" {
		d.soft.flush(d.now, trouble)
	}
	if slices.ContainsFunc(d.ports, func(p schedulePort) bool { return p.trouble == "" }) {
		trouble = ""
	}
	if trouble != d.in.trouble {
		d.flush(trouble)
		d.node.Restart(d.now)
		d.in.setTrouble(d.now, trouble)
	}
}

func (d *scheduledDriver) followNode() {
	if d.joined && !d.node.Synchronised() {
		d.flush(reasonListening)
	}
	d.joined = d.node.Synchronised()
	d.gauges.publish(d.node)
	d.counts.worstLatency.Set(max(d.counts.worstLatency.Load(), d.node.WorstLatency.Microseconds()))
}

func (d *scheduledDriver) flush(reason string) {
	for _, box := range d.boxes {
		box.flush(d.now, reason)
	}
}

func (d *scheduledDriver) stepNode() core.Instant {
	const atOnce = 16
	for range atOnce {
		next := d.node.Step(d.now)
		if len(d.echoes) == 0 {
			return next
		}
		for i := range d.echoes {
			d.take(hybrid.Reception{Frame: &d.echoes[i].frame, Bus: d.echoes[i].bus, At: d.now, Own: true})
		}
		d.echoes = d.echoes[:0]
	}
	return d.now
}

// write queues a frame, or says why it could not.
func (d *scheduledDriver) write(bus int, f *canframe.Frame) (reason string) {
	p := &d.ports[bus]
	if errno := p.write(f, d.now); errno != 0 {
		return refusal(errno)
	}
	if p.unanswered = cmp.Or(p.unanswered, d.now); !p.info.Echoes {
		d.echoes = append(d.echoes, fakeEcho{*f, bus})
	}
	return ""
}

// SendClock implements hybrid.Application.
func (d *scheduledDriver) SendClock(bus int, f *canframe.Frame) bool { return d.write(bus, f) == "" }

// SendHard implements hybrid.Application.
func (d *scheduledDriver) SendHard(bus, message int, fresh bool) bool {
	// With no node to acknowledge them, frames would pile up and come out old. Clock frames still probe the bus.
	p, output := &d.ports[bus], d.outputs[message]
	if p.trouble != "" || p.unanswered != 0 && p.unanswered < d.now {
		return false
	}
	if fresh && !output.renew(d.now) {
		return false
	}
	reason := d.write(bus, &output.frame)
	if reason != "" && fresh && output.commands.flight.active {
		output.commands.refuse(reason)
	}
	return reason == ""
}

// renew makes the frame of a new instance, and is false if its signals are not known.
func (o *hardOutput) renew(now core.Instant) bool {
	frame := o.commands.next(now)
	if frame == nil {
		return o.commands.current(o.message, &o.frame, now)
	}
	o.frame = *frame
	o.commands.flight.deadline = o.commands.flight.deadline.Add(o.Period) // the last copy may go that much later
	return true
}

// SendSoft implements hybrid.Application.
func (d *scheduledDriver) SendSoft() bool {
	for d.ports[0].trouble == "" {
		frame := d.soft.next(d.now)
		if frame == nil {
			break
		}
		reason := d.write(0, frame)
		if reason == "" {
			return true
		}
		d.soft.refuse(reason)
	}
	return false
}

// Omitted implements hybrid.Application.
func (d *scheduledDriver) Omitted(message int) {
	if output := d.outputs[message]; output != nil && output.commands.flight.active {
		output.commands.flush(d.now, reasonOmitted)
	}
	for _, m := range d.stales[message] {
		if d.in.nodes[m.device.index].silent {
			continue // its variables are stale for a better reason
		}
		d.counts.missed.Add(1)
		d.in.streams[m.index].heardAt = 0 // or the inbox would count the gap as well
		for _, v := range m.variables {
			if v != nil {
				d.host.Stale(v, reasonOmitted)
			}
		}
	}
}

// Close implements core.Driver.
func (d *scheduledDriver) Close() {
	for i := range d.ports {
		d.ports[i].close()
	}
}
