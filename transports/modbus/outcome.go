package modbus

import (
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/modbuswire"
)

// This file acts on the end of an exchange: a reply, an exception, or a failure.

// reconnectAfter is how many timeouts in a row show that a connection is dead, if no unit on it is healthy.
const reconnectAfter = 3

// takeReply acts on the reply to the open exchange, which is data or else an exception.
func (m *master) takeReply(now core.Instant, data []byte, exception modbuswire.Exception, refused bool) {
	x, u := &m.exchange, m.exchange.unit
	m.noteEcho()
	m.everHeard, u.latency = true, now.Sub(u.lastSent)
	u.outstanding.clear()
	var refusal string
	if m.framing == rtuFraming || u.misses > 0 {
		m.saveReplyReceived(u)
	}
	if refused {
		m.awaitSecondReply(u)
		u.metrics.exceptions.Add(1)
		refusal = m.reasons.exception(exception)
	}
	if exception == modbuswire.NoPath || exception == modbuswire.TargetSilent { // a converter answers for the unit
		m.noteSilence()
		m.fail(now, refusal, false)
		return
	}
	if u.latency > u.ResponseTime {
		u.metrics.slow.Add(1)
	}
	if exception == modbuswire.Busy || exception == modbuswire.Acknowledge {
		u.metrics.busy.Add(1)
	}
	x.part.noteAnswer()
	m.noteAlive(now, u)
	switch {
	case x.command != nil:
		m.endCommand(now, data, exception, refusal)
	case x.poll != nil:
		m.endPart(now, data, exception, refusal)
	default:
		m.endExchange(now)
	}
}

// awaitSecondReply keeps an RTU line silent for the rest of the unit's response time, which the schedule allows for.
// An exception or a damaged frame may be followed by the real reply, which would pass for that to the next request.
func (m *master) awaitSecondReply(u *unit) {
	if m.framing == rtuFraming {
		m.restUntil = max(m.restUntil, u.lastSent.Add(u.ResponseTime))
	}
}

// noteAlive ends any doubt about a unit that has answered.
func (m *master) noteAlive(now core.Instant, u *unit) {
	if p := u.suspect; p != nil && p.refusedBySilence(u.suspectPart) {
		m.refuse(now, p, u.suspectPart, reasonSilentAddress, true)
	}
	if u.gate.Lost() != "" {
		for i := range u.states {
			u.states[i].misses = 0 // the whole unit was away, so no address is to blame
		}
	}
	u.misses, u.suspect, u.sawLate = 0, nil, false
	u.gate.AnswerClock.Stop()
	u.gate.Heard(now)
	u.gate.ReportUp()
	u.gate.ProbeTime = u.probeTime
}

func (m *master) refuse(now core.Instant, p *poll, refused part, reason string, silently bool) {
	longestRetry := lastRetry
	if silently {
		longestRetry = lastSilentRetry
	}
	p.refuse(refused, reason, longestRetry, now)
	if u := p.unit; u.warning == "" {
		e := refused.extent()
		u.warning = m.reasons.format("the device refused function # for the addresses # to #; "+
			"such requests are now read in parts, and only a variable that it refuses by itself is bad",
			int(e.table.Read()), e.start, e.end()-1)
		u.monitor.Warn(u.warning, true)
	}
}

// endPart acts on the reply to a part of a poll.
func (m *master) endPart(now core.Instant, data []byte, exception modbuswire.Exception, refusal string) {
	x, p := &m.exchange, m.exchange.poll
	switch {
	case refusal == "":
		m.publish(now, data)
		p.accept(x.part)
	case exception == modbuswire.IllegalAddress || exception == modbuswire.IllegalValue:
		m.refuse(now, p, x.part, refusal, false)
	case exception == modbuswire.Busy || exception == modbuswire.Acknowledge:
		p.next += len(x.part) // the values stay as they are, and age
	default:
		x.part.markBad(m.host, refusal, now)
		p.next += len(x.part)
	}
	m.continuePoll(now)
}

// continuePoll closes the exchange of a part. The poll's other parts wait for free time, since
// the schedule has time for one request. A line without a proof has none, so they follow at once.
func (m *master) continuePoll(now core.Instant) {
	p, u := m.exchange.poll, m.exchange.unit
	switch {
	case p.nextPart(m.host, now) == nil:
		if u.warning != "" && len(m.exchange.part) == len(p.spans) && !divided(u.states) {
			u.monitor.Warn(u.warning, false)
			u.warning = ""
		}
	case !m.proved:
		m.openPoll(now, p, m.exchange.scheduled)
		return
	default:
		m.enqueue(p)
	}
	m.endExchange(now)
}

// publish gives each variable of the exchange's part its value.
func (m *master) publish(now core.Instant, data []byte) {
	x := &m.exchange
	for i := range x.part {
		for _, v := range x.part[i].variables {
			if value, fault := v.value(data, int(x.request.Address), m.buffers.data[:]); fault != "" {
				m.host.Bad(&v.Variable, fault, now)
			} else {
				m.host.Put(&v.Variable, value, now)
			}
		}
	}
}

func (m *master) endCommand(now core.Instant, data []byte, exception modbuswire.Exception, refusal string) {
	x, u := &m.exchange, m.exchange.unit
	v, start := u.variableOf(x.command.Variable), int(x.request.Address)
	result := core.Result{Outcome: core.OK}
	switch {
	case exception == modbuswire.Acknowledge && !x.request.Function.Reads():
		result = core.Result{Outcome: core.Timeout, Reason: refusal}
	case refusal != "":
		result = core.Result{Outcome: core.Failed, Reason: refusal}
		if x.command.Op == core.Refresh && exception != modbuswire.Busy {
			m.host.Bad(&v.Variable, refusal, now)
		}
	case x.command.Op == core.Refresh:
		m.publish(now, data)
		result = refreshed(v, data, start, m.buffers.data[:])
	case x.request.Function.Reads(): // the write follows its read with nothing in between
		request := u.write(&v.field, x.command.Value, v.field.registers(data, start), m.buffers.data[:])
		*x = exchange{unit: u, request: request, command: x.command, scheduled: true, replyTimeout: u.timeout, opened: now}
		return
	}
	m.host.Finish(x.command, result)
	m.endExchange(now)
}

// refreshed returns the result of a refresh that has read the data.
func refreshed(v *variable, data []byte, start int, scratch []byte) core.Result {
	value, fault := v.value(data, start, scratch)
	if fault == "" {
		if _, err := v.Conform(value); err != nil {
			fault = err.Error()
		}
	}
	if fault != "" {
		return core.Result{Outcome: core.Failed, Reason: fault}
	}
	return core.Result{Outcome: core.OK, Value: value}
}

// timeOut ends an exchange whose reply has not come in time.
func (m *master) timeOut(now core.Instant) {
	if m.framing == rtuFraming {
		m.parseInput(now, true) // the reply may stand behind noise that looks like the start of a longer frame
	}
	x, u := &m.exchange, m.exchange.unit
	if x.frame == nil {
		return
	}
	if x.wrongLength {
		m.takeWrongLength(now)
		return
	}
	u.metrics.Unanswered.Add(1)
	m.unanswered++
	m.restUntil = now.Add(u.rest())
	wrote := !x.request.Function.Reads()
	if u.misses > 0 {
		u.latency = 0 // a probe has waited that long in vain, and the next need not
	}
	m.noteSilence()
	m.fail(now, m.whyUnanswered(), true)

	// A raw converter may hold a late reply for this connection, and a write that the kernel
	// still holds could reach the device at any time.
	dead := m.unanswered >= reconnectAfter || m.framing == rtuFraming
	if dead && !slices.ContainsFunc(m.allUnits, (*unit).healthy) || wrote && m.wire.unsent() {
		m.reconnect(now, reasonNoAnswer)
	}
}

// takeWrongLength ends a read that has had only a reply of the wrong length.
// The unit is alive, but its data is not usable.
func (m *master) takeWrongLength(now core.Instant) {
	x := &m.exchange
	x.part.noteMiss()
	x.unit.outstanding.clear()
	m.noteAlive(now, x.unit)
	if x.poll != nil {
		x.part.markBad(m.host, x.symptom, now)
		x.poll.next += len(x.part)
		m.continuePoll(now)
		return
	}
	if x.command != nil {
		m.host.Finish(x.command, core.Result{Outcome: core.Failed, Reason: x.symptom})
	}
	m.endExchange(now)
}

func (m *master) whyUnanswered() string {
	switch x := &m.exchange; {
	case x.symptom != "":
		return x.symptom
	case x.unit.sawLate:
		return reasonTooLate
	case x.echoed && !m.echoConfigured && !m.echoDetected:
		return reasonOnlyEcho
	case m.everHeard:
		return reasonNoAnswer
	case m.port != "":
		return reasonNoAnswerWire
	case m.udp:
		return reasonNoAnswer
	case m.framing == rtuFraming:
		return reasonNoAnswerRTU
	default:
		return reasonNoAnswerTCP
	}
}

// noteSilence remembers the addresses of a read that the unit has not answered, in case they are the cause.
func (m *master) noteSilence() {
	x := &m.exchange
	x.part.noteMiss()
	if x.poll != nil {
		x.unit.suspect, x.unit.suspectPart = x.poll, x.part
	}
}

// fail ends an exchange that has had no usable reply, and puts its unit in doubt.
// A write is never sent again, since the device may have taken it.
func (m *master) fail(now core.Instant, reason string, mayComeLate bool) {
	x, u := &m.exchange, m.exchange.unit
	if mayComeLate && m.framing == rtuFraming {
		u.outstanding.add(x.request.ReplySize())
	}
	if m.framing == tcpFraming {
		m.saveMissedReply(u)
	}
	if x.command != nil {
		outcome := core.Timeout
		if x.frame == nil || x.command.Op == core.Set && x.request.Function.Reads() {
			outcome = core.Rejected
		}
		m.host.Finish(x.command, core.Result{Outcome: outcome, Reason: reason})
	}
	if x.poll != nil {
		m.enqueue(x.poll)
	}
	m.endExchange(now)

	u.misses++
	u.gate.RequireAnswer(now)
	u.gate.ScheduleProbe(now)
	if !m.shared() {
		u.gate.ProbeTime = 0 // no poll runs that a probe could delay
	}
	if u.misses >= lostAfter {
		u.gate.ScheduleProbe(now.Add(u.ProbeInterval))
		m.lose(u, reason)
	}
}

// lose reports a unit lost. Its polls start from their beginning when it is back.
func (m *master) lose(u *unit, reason string) {
	if u.gate.Lost() == reason {
		return
	}
	u.gate.ReportLost(reason)
	u.suspect = nil
	for _, p := range m.polls {
		if p.unit == u {
			p.next = 0
			m.dequeue(p)
		}
	}
}
