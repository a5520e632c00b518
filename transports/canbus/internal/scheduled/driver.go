package scheduled

import (
	"cmp"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/driver"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/hybrid"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/model"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/wire"
)

const (
	reasonOmitted    = "its hard frame was missing from its slot"
	reasonListening  = "the gateway is not synchronised with the bus"
	reasonNoSchedule = "the bus has no schedule that works: see fieldbridge check"
)

// A gateway is the driver of a scheduled bus. It is made of the plain driver's parts, but lets
// a hybrid.Node decide when each frame is sent and which received frames count.
type gateway struct {
	*Schedule
	node  *hybrid.Node
	ports []busPort
	in    *driver.Inbox
	soft  *driver.Outbox

	// outputs and carried are indexed like the table's Messages.
	outputs  []*hardOutput      // nil for another node's message
	carried  [][]*model.Message // the messages that are read from each hard frame
	outboxes []*driver.Outbox   // soft, and those of the writable outputs

	now core.Instant // the time of the Step that is running
	// written holds the frames that were just written to packet sockets. Those sockets give no
	// confirmations, so the gateway confirms the frames itself when the node's Step has returned.
	written []writtenFrame
	joined  bool // the node was synchronised after the last Step

	handover core.Handover
	// inherited is the state of the node that a reload has replaced, until the bus is first usable. It may be nil.
	inherited *hybrid.State
}

// A busPort is the gateway's end of one of the parallel buses.
type busPort struct {
	*driver.Line
	head *driver.Reception // read, and not yet given to the node
	// silentSince is when the gateway wrote a frame after which the bus has carried none, or 0.
	silentSince core.Instant
	// lastSlot is the node's count of slots when the gateway last wrote a frame.
	lastSlot int64
}

// A hardOutput is a cyclic frame of the gateway's that has places in the slots. A write to it
// cannot have a soft frame of its own, which receivers would take for a misplaced hard frame.
// So each instance of the frame carries the next write that is waiting.
type hardOutput struct {
	*model.Message
	commands *driver.Outbox
	frame    canframe.Frame // the present instance
}

type writtenFrame struct {
	driver.Reception
	bus int
}

func (s *Schedule) open(host core.Host) core.Driver {
	if s.table == nil {
		return driver.OpenListener(s.lines[0], host, reasonNoSchedule)
	}
	g := s.newGateway(host, core.Now())
	for _, p := range g.ports {
		p.Start()
	}
	return g
}

func (s *Schedule) newGateway(host core.Host, now core.Instant) *gateway {
	g := &gateway{Schedule: s, in: driver.NewInbox(s.Bus, host), handover: core.HandoverOf(host)}
	g.node = hybrid.NewNode(s.table, s.self, g, now)
	g.inherited = g.takeState()
	for token, plan := range s.lines {
		g.ports = append(g.ports, busPort{Line: driver.NewLine(plan, g.in, token)})
	}
	softCyclic := slices.DeleteFunc(s.CyclicMessages(), func(m *model.Message) bool { return s.hard[m.ID] != nil })
	g.soft = driver.NewOutbox(g.in, softCyclic)
	g.soft.ServeProtocols()
	g.outboxes = []*driver.Outbox{g.soft}
	framesPerStep := len(s.lines) + 1 // a clock frame on each bus, and a soft frame
	var bound time.Duration
	for i, hard := range s.table.Messages {
		var output *hardOutput
		if hard.Sender == s.self {
			output = &hardOutput{Message: s.hard[hard.ID], commands: driver.NewOutbox(g.in, nil)}
			framesPerStep += hard.Copies
			if output.Writable {
				g.outboxes = append(g.outboxes, output.commands)
			}
		}
		g.outputs, g.carried = append(g.outputs, output), append(g.carried, s.Match(nil, hard.ID))
		bound = max(bound, s.table.Bounds[i].Latency)
	}
	g.written = make([]writtenFrame, 0, framesPerStep)
	s.Metrics.LatencyBound.Set((bound + time.Microsecond - 1).Microseconds())
	if bound == 0 || len(softCyclic) > 0 {
		s.Metrics.LatencyBound.Set(-1) // soft cyclic frames have no bound, but count in the worst latency
	}
	return g
}

// Readable implements core.Driver. Step does the reading, since it must have seen
// every frame up to its own time before it declares one missing.
func (g *gateway) Readable(core.Instant, int) {}

// Submit implements core.Driver.
func (g *gateway) Submit(now core.Instant, command *core.Command) {
	outbox, reason, target := g.soft, g.ports[0].Fault, g.TargetOf(command.Variable)
	if outbox.OnlyWaits(command) {
		outbox.Submit(now, command) // it sends nothing, and only waits for the next frame
		return
	}
	if command.Op == core.Set && target.Message != nil {
		if output := g.outputFor(target.ID); output != nil {
			outbox, reason = output.commands, g.in.Fault
		}
	}
	if !g.joined && !g.node.Joining(now) {
		reason = cmp.Or(reason, reasonListening)
	}
	if reason != "" {
		outbox.Reject(command, reason)
	} else {
		outbox.Submit(now, command)
	}
}

// outputFor returns nil unless the id is that of one of the gateway's hard frames.
func (g *gateway) outputFor(id canframe.ID) *hardOutput {
	if i, hard := g.table.Hard(id); hard {
		return g.outputs[i]
	}
	return nil
}

// Step implements core.Driver.
func (g *gateway) Step(now core.Instant) core.Instant {
	g.now = now
	if !g.readFrames() {
		return now
	}
	next := core.Never
	for i := range g.ports {
		p := &g.ports[i]
		next = min(next, p.Step(now))
		if p.head != nil {
			next = now // the frame has left the socket, so the host will not wake the thread for it
		}
	}
	g.passOnFaults()
	if g.in.Fault == "" {
		next = min(next, g.stepNode())
	}
	g.passOnNodeState()
	for _, outbox := range g.outboxes {
		next = min(next, outbox.Expire(now))
	}
	next = min(next, g.in.Step(now))
	if due := g.soft.Due(); due > now { // a soft frame that is already due waits for the node
		next = min(next, due)
	}
	return next
}

// readFrames passes on the frames of all the buses in the order of their timestamps,
// up to g.now. It returns false if there are more than one wake-up should take.
func (g *gateway) readFrames() (caughtUp bool) {
	for i := range g.ports {
		if p := &g.ports[i]; p.head == nil {
			p.head = p.Read()
		}
	}
	for range 4 * wire.Batch {
		bus := g.busWithOldestFrame()
		if bus < 0 {
			return true
		}
		g.passOnFaults()
		p := &g.ports[bus]
		if !p.head.Error {
			g.receive(bus, p.head)
		}
		p.head = p.Read()
	}
	return false
}

// busWithOldestFrame returns -1 if no bus has a frame from g.now or earlier.
func (g *gateway) busWithOldestFrame() int {
	oldest := -1
	for i := range g.ports {
		head := g.ports[i].head
		if head != nil && head.At <= g.now && (oldest < 0 || head.At < g.ports[oldest].head.At) {
			oldest = i
		}
	}
	return oldest
}

// receive takes another node's frame, or the confirmation of one of the gateway's.
func (g *gateway) receive(bus int, r *driver.Reception) {
	g.ports[bus].silentSince = 0
	misplaced, foreignClocks := g.node.Misplaced, g.node.ForeignClocks
	isNew := g.node.Receive(hybrid.Reception{Frame: &r.Frame, Bus: bus, At: r.At, Own: r.Confirmation})
	switch {
	case r.Confirmation:
		g.confirm(r, isNew)
	case isNew:
		g.in.Deliver(r)
	case g.node.ForeignClocks > foreignClocks:
		g.in.Discard(r, "has a clock frame's id, but is not a clock frame of this schedule")
	case g.node.Misplaced > misplaced:
		g.in.Discard(r, "came outside its place in the schedule")
	default:
		g.in.Trace(r) // a clock frame, or a further copy of a hard frame
	}
}

// confirm takes the confirmation of a frame. isNew says that the frame was in its place, and is no further copy.
func (g *gateway) confirm(r *driver.Reception, isNew bool) {
	output := g.outputFor(r.ID)
	if output == nil || r.Remote {
		g.soft.Confirm(r)
		return
	}
	// A write counts even outside its slot. It has been on the wire, so the older value must not follow it.
	if !output.commands.Confirm(r) && isNew {
		g.in.RecordSent(output.Message, r)
	}
}

// passOnFaults tells the inbox and the outboxes when buses have failed or recovered.
// Soft frames need the first bus, but the devices are lost only when every bus has failed.
func (g *gateway) passOnFaults() {
	fault := g.ports[0].Fault
	if fault != "" {
		g.soft.Flush(g.now, fault)
	}
	if slices.ContainsFunc(g.ports, func(p busPort) bool { return p.Fault == "" }) {
		fault = ""
	}
	if fault != g.in.Fault {
		g.flush(fault)
		g.node.Restart(g.now)
		if fault == "" && g.inherited != nil {
			g.node.Resume(g.now, *g.inherited)
			g.inherited = nil
		}
		g.in.SetFault(g.now, fault)
	}
}

// passOnNodeState ends the commands if the node has lost the bus's time, and publishes the node's counts.
func (g *gateway) passOnNodeState() {
	if g.joined && !g.node.Synchronised() {
		g.flush(reasonListening)
	}
	g.joined = g.node.Synchronised()
	g.nodeMetrics.publish(g.node)
	g.Metrics.WorstLatency.Set(max(g.Metrics.WorstLatency.Load(), g.node.WorstLatency.Microseconds()))
}

func (g *gateway) flush(reason string) {
	for _, outbox := range g.outboxes {
		outbox.Flush(g.now, reason)
	}
}

// stepNode lets the node send, and returns when it is next due.
func (g *gateway) stepNode() core.Instant {
	const maxSteps = 16 // in one wake-up
	for range maxSteps {
		next := g.node.Step(g.now)
		if len(g.written) == 0 {
			return next
		}
		for i := range g.written {
			g.receive(g.written[i].bus, &g.written[i].Reception)
		}
		g.written = g.written[:0]
	}
	return g.now
}

// Close implements core.Driver.
func (g *gateway) Close() {
	g.saveState()
	var lines []*driver.Line
	for _, p := range g.ports {
		lines = append(lines, p.Line)
	}
	driver.CloseLines(lines...)
}
