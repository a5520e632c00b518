package text

import (
	"cmp"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

const (
	reasonNoAnswer   = "no answer"
	reasonUnreadable = "the answer does not match the pattern; the frame view shows it"

	// maxBackoff is the longest that a request which is never answered is left out.
	maxBackoff = 10 * time.Minute
)

// A session is the protocol on one connection. It has no clock, port or goroutine of its own.
type session struct {
	*device
	host  core.SourceHost
	port  sender
	lines splitter
	// err is why the connection must be closed. Nothing is sent once it is set.
	err error

	schedule []pollState // by the index in polls
	waiting  *job        // a command that has not been sent yet
	current  *exchange   // the open request
	previous *exchange
	resync   *resync      // nil while answers can be trusted
	readyAt  core.Instant // the end of the pause before the next request
	// probe is the index of the poll with which to resynchronize: the last one that was answered.
	probe int
	lost  bool
	// draining says that the bus is about to stop. The session only listens from then on.
	draining bool
	habits   habits

	recent []sentLine
	// unmatched counts the lines that no pattern has claimed since the last request.
	unmatched int
	// Until strayLinesUntil, the device is known to send lines that answer nothing. An unmatched
	// line is then not taken for an unreadable answer.
	strayLinesUntil core.Instant
}

// A sender is the sending side of a connection.
type sender interface {
	write(wire []byte) error
	// stuck reports whether bytes that were written have still not left, or not been acknowledged.
	stuck() bool
}

type pollState struct {
	due    core.Instant
	misses int // unanswered requests in a row
}

// An exchange is a request and the wait for its answer.
type exchange struct {
	poll     *poll // nil for a write or a call
	job      *job  // nil for a periodic poll
	patterns []*pattern
	found    []bool // by the index in patterns

	sentAt, deadline core.Instant
	// unreadable is a line that came in place of the answer.
	unreadable *line
}

// newSession starts out resynchronizing, since the device may owe an answer to an earlier connection.
func newSession(d *device, host core.SourceHost, port sender, now core.Instant, past history) *session {
	s := &session{device: d, host: host, port: port, schedule: make([]pollState, len(d.polls)), habits: past.habits}
	s.lines = splitter{terminator: d.terminator, maxLine: d.MaxLine, maxGap: d.Timeout, isEcho: s.isWholeEcho}
	if !d.UDP {
		s.lines.partialUntil = now.Add(d.Timeout)
	}
	pending := cmp.Or(past.pending, &unanswered{since: now})
	s.resync = &resync{
		unanswered: *pending, until: max(now.Add(d.Timeout), pending.deadline), outbox: slices.Clone(d.setup),
		opening: newOpening(past),
	}
	if past.open != nil {
		s.remember(past.open.wire) // its echo may be late too
	}
	for range int(past.habits.OpeningAnswers) - len(d.setup) - len(s.probePatterns()) {
		s.resync.await(s.probePatterns()) // a greeting, which must not count as the probe's answer
	}
	if len(d.polls) > 0 {
		s.queueProbe()
	} else {
		s.link("")
	}
	return s
}

func (s *session) link(lostReason string) {
	if s.lost && lostReason == "" {
		s.resetSchedule() // every variable is stale, including those that are read only once
	}
	s.lost = lostReason != ""
	s.host.Link(&s.Device, lostReason)
	if s.lost {
		s.rejectWaiting(lostReason)
	}
}

// resetSchedule makes every poll due, and forgets which went unanswered.
func (s *session) resetSchedule() {
	clear(s.schedule)
	for _, p := range s.polls {
		s.host.Warn(&s.Device, neverAnswered(p), false)
	}
}

// step does what is due, and returns when it must be called again at the latest.
func (s *session) step(now core.Instant) (next core.Instant) {
	if s.waiting != nil && now > s.waiting.command.Expires {
		s.rejectWaiting(reasonExpired)
	}
	if s.current != nil && now >= s.current.deadline {
		s.timeOut(now)
	}
	if s.draining {
		s.rejectWaiting(errStopped.Error())
		next = core.Never
	}
	if !s.draining && s.resync != nil {
		next = s.stepResync(now)
	}
	if !s.draining && s.resync == nil && s.current == nil {
		next = s.startNext(now)
	}
	if s.current != nil {
		next = s.current.deadline
	}
	if s.waiting != nil {
		next = min(next, s.waiting.command.Expires.Add(1))
	}
	return next
}

// startNext sends the next request if one is due. Commands and polls take turns, so that neither starves.
func (s *session) startNext(now core.Instant) (next core.Instant) {
	first, due := 0, core.Never
	for i, state := range s.schedule {
		if state.due < due {
			first, due = i, state.due
		}
	}
	pollsTurn := due <= now && s.previous != nil && s.previous.job != nil
	switch {
	case s.err != nil:
		return core.Never
	case now < s.readyAt:
		return s.readyAt
	case s.waiting != nil && !pollsTurn:
		j := s.waiting
		s.waiting = nil
		s.start(now, j.wire, &exchange{poll: j.poll, job: j, patterns: j.patterns})
	case due <= now:
		p := s.polls[first]
		s.schedule[first].due = nextDue(due, now, p.period)
		s.start(now, p.wire, &exchange{poll: p, patterns: p.patterns})
	}
	return due
}

// nextDue keeps a poll to its period, without catching up on those that it has missed.
func nextDue(due, now core.Instant, period time.Duration) core.Instant {
	switch {
	case period == 0:
		return core.Never
	case due.Add(period) > now:
		return due.Add(period)
	default:
		return now.Add(period)
	}
}

func (s *session) start(now core.Instant, wire []byte, e *exchange) {
	e.found, e.sentAt = make([]bool, len(e.patterns)), now
	e.deadline = s.send(now, wire)
	s.current = e
}

// send writes a line, and returns the deadline for its answer.
func (s *session) send(now core.Instant, wire []byte) (deadline core.Instant) {
	s.dropPrompt(now)
	s.remember(wire)
	s.unmatched = 0
	s.host.Trace(&s.Device, true, wire, now)
	s.metrics.sent.Add(1)
	s.err = s.port.write(wire)
	if s.Port != "" {
		now = now.Add(s.WireTime(len(wire)))
	}
	return now.Add(s.Timeout)
}

// finish ends the open exchange. The result matters only if the exchange is a command's.
func (s *session) finish(now core.Instant, result core.Result) {
	e := s.current
	s.current, s.previous = nil, e
	s.readyAt = now.Add(s.Pause)
	if e.job != nil {
		e.job.finish(result)
	}
}

// noteAnswered records that the device has answered the open request in some way.
func (s *session) noteAnswered() {
	s.link("")
	if p := s.current.poll; p != nil {
		s.probe = slices.Index(s.polls, p)
		if s.schedule[s.probe].misses > 1 {
			s.host.Warn(&s.Device, neverAnswered(p), false)
		}
		s.schedule[s.probe].misses = 0
	}
}

func neverAnswered(p *poll) string {
	return "the request " + quote(p.request) + " gets no answer, and is now sent less often"
}

// timeOut ends an exchange that has not had its whole answer.
func (s *session) timeOut(now core.Instant) {
	e := s.current
	answered := slices.Contains(e.found, true) || e.unreadable != nil && now >= s.strayLinesUntil
	switch {
	case !answered && s.port.stuck():
		// Closing the connection discards the request, which could otherwise leave long after it has expired.
		s.err = errStuck
	case len(e.patterns) == 0:
		s.finish(now, core.Result{Outcome: core.OK})
	case answered && e.poll != nil:
		s.noteAnswered()
		s.markMissingBad(now, reasonUnreadable)
		s.finish(now, core.Result{Outcome: core.Failed, Reason: reasonUnreadable})
	case answered && e.unreadable.flaw == "":
		s.finish(now, core.Result{Outcome: core.Failed, Reason: "unexpected reply " + quote(toUTF8(e.unreadable.text))})
	default:
		s.metrics.unanswered.Add(1)
		s.resync = &resync{unanswered: e.unanswered(), until: now}
		if len(s.polls) == 0 {
			s.resync.until = e.sentAt.Add(s.lateLimit)
		}
		if e.poll != nil {
			s.noteMiss(now, e.poll)
		}
		s.finish(now, core.Result{Outcome: core.Timeout, Reason: reasonNoAnswer})
	}
}

// noteMiss sends a request less often if it keeps going unanswered, as a mistyped SCPI query does.
// Each miss holds up the device's other variables.
func (s *session) noteMiss(now core.Instant, p *poll) {
	for _, v := range p.variables {
		s.host.Stale(v, reasonNoAnswer)
	}
	state := &s.schedule[slices.Index(s.polls, p)]
	state.misses++
	if p.period == 0 {
		state.due = now
	}
	if state.misses > 1 && len(s.polls) > 1 {
		state.due = max(state.due, now.Add(min(s.Timeout<<min(state.misses+1, 16), maxBackoff)))
		s.host.Warn(&s.Device, neverAnswered(p), true)
	}
}

// markMissingBad makes the variables bad for which the open request has brought no value.
func (s *session) markMissingBad(now core.Instant, reason string) {
	if e := s.current; e.poll != nil {
		for i, v := range e.poll.variables {
			if !e.found[i] {
				s.host.Bad(v, reason, now)
			}
		}
	}
}

// close ends the session, and returns what the next session must know.
func (s *session) close(now core.Instant, reason string) history {
	past := history{habits: s.habits}
	s.rejectWaiting(reason)
	s.resetSchedule()
	s.host.Warn(&s.Device, warningNeverQuiet, false)
	s.host.Warn(&s.Device, warningAmbiguous, false)
	switch {
	case s.current != nil:
		past.pending = new(s.current.unanswered())
		s.finish(now, core.Result{Outcome: core.Timeout, Reason: reason})
	case s.resync != nil:
		past.pending = &s.resync.unanswered
	}
	return past
}
