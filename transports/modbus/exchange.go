package modbus

import (
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/modbuswire"
)

// An exchange is one request and the wait for its reply.
type exchange struct {
	unit    *unit // nil if no exchange is open
	request modbuswire.Request
	// The request is for a command, for a part of a poll, or else for a probe. A read also has its part.
	command *core.Command
	poll    *poll
	part    part
	// scheduled says that the arbiter waits for the end of the exchange.
	scheduled bool
	// replyTimeout is how long to wait for the reply, apart from the wire's time.
	replyTimeout time.Duration
	// shortTimeout, unless it is zero, takes the place of replyTimeout when other work is waiting.
	shortTimeout time.Duration
	opened       core.Instant

	// These are set once the request is sent.

	frame       []byte
	deadline    core.Instant
	echoed      bool
	symptom     string // what has come in place of the reply
	wrongLength bool   // a reply has come that was right but for its length
}

// openPoll opens the exchange for a poll's next part, and reports false if it has none.
func (m *master) openPoll(now core.Instant, p *poll, scheduled bool) bool {
	m.dequeue(p)
	next := p.nextPart(m.host, now)
	if next == nil {
		return false
	}
	u := p.unit
	m.exchange = exchange{
		unit: u, request: next.extent().read(), poll: p, part: next, scheduled: scheduled,
		replyTimeout: u.timeout, opened: now,
	}
	if p.refusedBySilence(next) {
		m.shortenTimeout(now)
	}
	return true
}

func (m *master) openProbe(now core.Instant, u *unit) {
	if u.outstanding.quietAt != 0 && now >= u.outstanding.quietAt {
		u.outstanding.clear()
	}
	probe := u.probePart()
	m.exchange = exchange{unit: u, request: probe.extent().read(), part: probe, replyTimeout: u.timeout, opened: now}
	if u.misses > 0 && slices.ContainsFunc(m.allUnits, func(other *unit) bool { return other.misses == 0 }) {
		m.shortenTimeout(now)
	}
}

// shortenTimeout is for an exchange whose reply is not expected to come. It waits for as long as
// the unit is known to need, and beyond that only while the line has nothing else to do.
func (m *master) shortenTimeout(now core.Instant) {
	x, u := &m.exchange, m.exchange.unit
	needed := u.ResponseTime
	if u.latency > u.ResponseTime {
		needed = u.latency + u.latency/4
	}
	x.shortTimeout = min(needed, u.timeout)
	x.replyTimeout = x.shortTimeout
	if !x.scheduled && !slices.ContainsFunc(m.queue, func(p *poll) bool { return p.unit.misses == 0 }) {
		free := m.scheduler.Room(now) - u.silenceBefore() - u.transfer(x.request) - u.rest() - m.margin
		x.replyTimeout = min(max(x.replyTimeout, free), u.timeout)
	}
}

// endExtraWait ends the extra wait that shortenTimeout has allowed, because a command has come.
func (x *exchange) endExtraWait() {
	if x.shortTimeout != 0 {
		x.deadline = x.deadline.Add(x.shortTimeout - x.replyTimeout)
		x.replyTimeout = x.shortTimeout
	}
}

func (m *master) openCommand(now core.Instant, c *core.Command) {
	u := m.unitOf[c.Device]
	v := u.variableOf(c.Variable)
	x := &m.exchange
	*x = exchange{unit: u, command: c, scheduled: true, replyTimeout: u.timeout, opened: now}
	if c.Op == core.Refresh || u.readsBeforeWriting(&v.field) {
		x.part = u.states[v.span : v.span+1]
		x.request = x.part.extent().read()
	} else {
		x.request = u.write(&v.field, c.Value, nil, m.buffers.data[:])
	}
}

// sendAt returns when the line will have been silent for long enough.
func (m *master) sendAt() core.Instant { return m.lastByte.Add(m.exchange.unit.silenceBefore()) }

func (m *master) sendWhenSilent(now core.Instant) {
	x, u := &m.exchange, m.exchange.unit
	switch {
	case x.command != nil && now > x.command.Expires:
		m.host.Finish(x.command, core.Result{Outcome: core.Rejected, Reason: reasonExpired})
		m.endExchange(now)
	case now >= m.sendAt():
		m.send(now)
	case m.lastByte > x.opened.Add(u.timeout):
		m.fail(now, reasonNeverSilent, false)
	}
}

func (m *master) send(now core.Instant) {
	x, u := &m.exchange, m.exchange.unit
	if m.framing == rtuFraming {
		m.parseInput(now, true) // no byte from before the request may become part of its reply
	}
	m.lastID++
	frame := modbuswire.Frame{Transaction: m.lastID, Unit: u.UnitID, PDU: x.request.Append(m.buffers.pdu[:0])}
	x.frame = m.framing.append(m.buffers.frame[:0], frame)
	m.last, u.lastSent = u, now.Add(u.transfer(x.request))
	x.deadline = u.lastSent.Add(x.replyTimeout)
	if m.framing == rtuFraming {
		m.lastByte = now.Add(u.wireTime(len(frame.PDU)))
		m.saveRequestSent(u, x.request.ReplySize())
	}
	u.gate.AnswerClock.Start(now)
	u.metrics.Sent.Add(1)
	u.monitor.Sent(x.frame, now)
	if !m.wire.write(x.frame) {
		u.metrics.WriteErrors.Add(1)
		m.reconnect(now, reasonClosed)
	}
}

// reconnect replaces a network connection that can no longer be trusted.
func (m *master) reconnect(now core.Instant, reason string) {
	if m.connected && m.wire.reconnect() {
		m.interrupt(now, reason)
	}
}

// endExchange ends the open exchange.
func (m *master) endExchange(now core.Instant) {
	if m.exchange.scheduled {
		m.scheduler.Done(now)
	}
	m.exchange = exchange{}
}
