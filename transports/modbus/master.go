package modbus

import (
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/modbuswire"
	"github.com/fieldbridge/fieldbridge/transports/internal/poller"
)

const (
	// maxTurns bounds the polls that one step passes over because their units are in doubt.
	maxTurns = 64
	// A probe goes ahead of the polls of other units when it has found no free time for this long. That
	// happens on a line that fails its proof, or whose devices are slower than their response_time.
	maxProbeDelay, maxProbeDelayUnproved = 5 * time.Second, 500 * time.Millisecond
)

// A wire carries a master's frames. None of its methods waits.
type wire interface {
	// write reports whether the whole frame was taken.
	write(frame []byte) bool
	// unsent reports whether the kernel holds bytes that it may yet deliver at any later time.
	unsent() bool
	// reconnect discards a network connection with everything in it, and has a new one made.
	// It reports false for a serial port, which stays as it is.
	reconnect() bool
}

// A master runs one line: it chooses each request, and judges what comes back. It is a
// state machine over bytes and a given time, which does no I/O and never allocates.
type master struct {
	*linePlan
	host      core.Host
	wire      wire
	scheduler *poller.Line
	proved    bool

	handover core.Handover

	allUnits []*unit
	unitOf   map[*core.Device]*unit
	polls    []*poll // in the order of the schedule's
	queue    []*poll // those that wait for free time

	exchange exchange
	last     *unit // the unit of the last exchange, to which stray bytes are attributed

	connected    bool
	restUntil    core.Instant // no exchange starts before this
	lastByte     core.Instant // when the line was last busy
	unanswered   int          // timeouts since the last valid frame
	everHeard    bool         // some unit has answered
	echoDetected bool         // the reply to the last read came after an echo
	lastID       uint16

	input   []byte // received, and not yet understood
	reasons reasonCache
	buffers struct {
		input     [4 * modbuswire.MaxTCP]byte
		frame     [modbuswire.MaxTCP]byte
		pdu, data [modbuswire.MaxPDU]byte
		state     [savedStateSize]byte
	}
}

func newMaster(plan *linePlan, host core.Host, wire wire) *master {
	m := &master{
		linePlan: plan, host: host, wire: wire, scheduler: poller.NewLine(host, plan.schedule),
		proved: plan.schedule.Proof().Feasible, unitOf: map[*core.Device]*unit{}, reasons: newReasonCache(),
	}
	m.input, m.handover = m.buffers.input[:0], core.HandoverOf(host)
	for _, p := range plan.units {
		u := &unit{unitPlan: p, monitor: poller.NewMonitor(host, &p.Device, &p.metrics.Counters)}
		u.gate = m.scheduler.AddDevice(&p.Device, m.gateOptions(p))
		u.states = make([]spanState, len(p.spans))
		longest := p.freeTimeNeeded()
		for i, s := range p.spans {
			u.states[i].span = s
		}
		for _, b := range p.blocks {
			m.polls = append(m.polls, &poll{unit: u, spans: u.states[b.first:b.last]})
			longest = max(longest, p.cost(b.read()))
		}
		u.gate.AnswerClock, u.probeTime = p.Clock(longest), u.gate.ProbeTime
		p.metrics.refused.Set(0)
		m.inheritUnanswered(u)
		m.allUnits, m.unitOf[&p.Device] = append(m.allUnits, u), u
	}
	m.queue, m.last = make([]*poll, 0, len(m.polls)), m.allUnits[0]
	return m
}

func (m *master) gateOptions(u *unitPlan) poller.GateOptions {
	options := poller.GateOptions{Keepalive: u.Keepalive, LostInterval: u.ProbeInterval}
	switch {
	case !m.proved:
		options.MaxProbeDelay = maxProbeDelayUnproved
	case m.shared():
		options.ProbeTime, options.MaxProbeDelay = u.probeCost()+u.rest(), maxProbeDelay
	default:
		options.ProbeTime = u.probeCost()
	}
	return options
}

// connect starts work on a port that has just opened.
func (m *master) connect(now core.Instant) {
	m.connected, m.unanswered, m.input = true, 0, m.input[:0]
	m.lastByte, m.restUntil = now, max(m.restUntil, now.Add(m.connectDelay))
	for _, u := range m.allUnits {
		if !u.gate.Up() && (u.misses == 0 || u.gate.Lost() == "") {
			u.gate.ScheduleProbe(now)
		}
	}
}

// disconnect reports every unit lost, because the port cannot be used.
func (m *master) disconnect(now core.Instant, reason string) {
	m.interrupt(now, reason)
	for _, u := range m.allUnits {
		m.lose(u, reason)
		u.misses = 0 // no fault of the unit's is known, so it is polled as soon as the port is back
		if u.outstanding.count > 0 {
			u.misses = lostAfter
		}
	}
}

// interrupt ends the open exchange, because the port has gone. The units are not lost if it comes back at once.
func (m *master) interrupt(now core.Instant, reason string) {
	m.connected = false
	m.parseInput(now, true)
	if m.exchange.unit != nil {
		m.fail(now, reason, m.exchange.frame != nil)
	}
}

func (m *master) submit(now core.Instant, c *core.Command) {
	u := m.unitOf[c.Device]
	if u.healthy() {
		m.exchange.endExtraWait()
	}
	switch v := u.variableOf(c.Variable); {
	case c.Op == core.Refresh:
		u.gate.Submit(now, c, u.cost(u.spans[v.span].read()))
	case !v.field.holds(c.Value):
		u.gate.Refuse(c, reasonTooBigForBCD)
	default:
		u.gate.Submit(now, c, u.writeCost(v))
	}
}

// drain starts no more exchanges, and reports whether none is open to a unit that is likely to answer.
func (m *master) drain() bool {
	m.scheduler.Drain()
	return m.exchange.unit == nil || m.exchange.unit.misses > 0
}

// step does what is due, and returns when there is more to do.
func (m *master) step(now core.Instant) core.Instant {
	x := &m.exchange
	if x.frame != nil && now >= x.deadline {
		m.timeOut(now)
	}
	more := true
	for turn := 0; turn < maxTurns && more && x.unit == nil && m.connected && now >= m.restUntil; turn++ {
		more = m.choose(now)
	}
	if x.unit != nil && x.frame == nil {
		m.sendWhenSilent(now)
	}
	m.scheduler.Expire(now)

	next := m.scheduler.Due()
	switch {
	case x.frame != nil:
		next = earliest(now, x.deadline, next)
	case x.unit != nil:
		next = earliest(now, m.sendAt(), next)
	case now < m.restUntil:
		next = earliest(now, m.restUntil, next)
	case more:
		return now
	}
	for _, u := range m.allUnits {
		next = min(next, u.gate.AnswerClock.Wake(now))
	}
	return next
}

// earliest returns the end of a wait, or the other time if that falls within the wait.
func earliest(now, end, other core.Instant) core.Instant {
	if other > now {
		return min(end, other)
	}
	return end
}

// choose takes the line's next turn, which may open an exchange. It reports false if there is none.
func (m *master) choose(now core.Instant) bool {
	turn, ok := m.scheduler.Next(now)
	switch {
	case !ok:
		return !m.scheduler.Draining() && m.useFreeTime(now)
	case turn.Probe != nil:
		m.openProbe(now, m.unitOf[turn.Probe.Device()])
	case turn.Command != nil:
		m.openCommand(now, turn.Command)
	default:
		p := m.polls[turn.Poll]
		if p.unit.misses > 0 {
			m.enqueue(p)
		}
		if p.unit.misses > 0 || !m.openPoll(now, p, true) {
			m.scheduler.Done(now)
		}
	}
	return true
}

// useFreeTime goes on with a poll that is unfinished, if its next part fits before the schedule's next poll.
func (m *master) useFreeTime(now core.Instant) bool {
	room := m.scheduler.Room(now)
	for _, p := range m.queue {
		if p.unit.misses > 0 {
			continue
		}
		next := p.nextPart(m.host, now)
		if next == nil {
			m.dequeue(p)
			return true
		}
		if !m.proved || p.unit.cost(next.extent().read())+m.margin <= room {
			return m.openPoll(now, p, false)
		}
	}
	return false
}

func (m *master) enqueue(p *poll) {
	if !p.queued {
		p.queued, m.queue = true, append(m.queue, p)
	}
}

func (m *master) dequeue(p *poll) {
	if p.queued {
		i := slices.Index(m.queue, p)
		p.queued, m.queue = false, slices.Delete(m.queue, i, i+1)
	}
}
