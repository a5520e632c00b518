package text

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/internal/together"
)

const (
	// maxRecent is how many sent lines are remembered in order to recognize their echoes.
	maxRecent = 64
	// strayLinesWindow is how long after a stray line an unmatched line is not taken for an unreadable answer.
	strayLinesWindow = time.Minute

	warningAmbiguous = "a line fits both an answer and an unasked variable, and was discarded; " +
		"give their patterns more fixed text"
)

// A chunk is the result of one read from a port.
type chunk struct {
	data    []byte
	damaged []byte // characters with a parity or framing error
}

func (s *session) receive(now core.Instant, c chunk) {
	if len(c.damaged) > 0 {
		s.discard(now, c.damaged, flawDamaged)
	}
	lines := s.lines.split(now, c.data, len(c.damaged) > 0)
	if s.UDP {
		lines = s.lines.finish(lines) // no line continues in another datagram
	}
	for _, l := range lines {
		s.receiveLine(now, l)
	}
}

func (s *session) discard(now core.Instant, data []byte, cause string) {
	s.metrics.discarded.Add(int64(len(data)))
	s.host.Discard(&s.Device, data, cause+": "+quote(toUTF8(data)), now)
}

func (s *session) accept(now core.Instant, l line) {
	s.metrics.received.Add(1)
	s.host.Trace(&s.Device, false, l.text, now)
}

// receiveLine decides what a line is: an echo, an unasked value, an answer or none of these.
func (s *session) receiveLine(now core.Instant, l line) {
	// An echo may end in only a part of the terminator, and then shares its line with the answer.
	if end := bytes.IndexAny(l.text, lineEnds); end > 0 && s.takeEcho(l.text[:end]) {
		s.metrics.echoes.Add(1)
		s.discard(now, l.text[:end], "echo")
		l.text = bytes.TrimLeft(l.text[end:], lineEnds)
	}
	if s.takeEcho(l.text) {
		s.metrics.echoes.Add(1)
		s.discard(now, l.text, "echo")
		return
	}
	body, sound := s.checksum.remove(l.text)
	if !sound {
		l.flaw = cmp.Or(l.flaw, flawChecksum)
	}
	text := toUTF8(body)
	if s.ignorePattern.matches(text) {
		s.discard(now, l.text, "it matches ignore_pattern")
		return
	}
	asAnswer, asUnasked := s.answerScore(text), matchScore(s.unasked.patterns, text)
	idle := s.current == nil && s.resync == nil
	switch {
	case l.flaw == flawPartial && s.resync != nil && asAnswer > asUnasked:
		s.receiveAnswer(now, l, text) // which discards the line, and notes that the device answers
	case l.flaw != "":
		s.receiveUnreadable(now, l)
	case asAnswer > asUnasked:
		s.receiveAnswer(now, l, text)
	case asUnasked > asAnswer, asUnasked != noMatch && idle:
		s.receiveUnasked(now, l, text)
	case asUnasked != noMatch:
		s.host.Warn(&s.Device, warningAmbiguous, true)
		s.discard(now, l.text, "it fits both an answer and an unasked variable")
	case s.receiveOnly() && slices.ContainsFunc(s.unasked.patterns, func(p *pattern) bool { return p.matches(text) }):
		s.receiveUnasked(now, l, text) // it holds no value, but can be meant for nothing else
	default:
		s.receiveUnreadable(now, l)
	}
}

// answerScore scores a line against the requests that the device may be answering.
func (s *session) answerScore(text string) int {
	var patterns []*pattern
	switch {
	case s.resync != nil:
		patterns = s.resync.patterns
	case s.current != nil:
		patterns = s.current.patterns
	case s.previous != nil:
		patterns = s.previous.patterns
	}
	if !s.receiveOnly() && s.errorPattern.matches(text) {
		return maxPattern // an error answer outscores every pattern
	}
	return matchScore(patterns, text)
}

func (s *session) receiveUnasked(now core.Instant, l line, text string) {
	s.accept(now, l)
	s.link("")
	if s.resync != nil {
		s.resync.gotUnasked = true
	}
	var found []variableReading
	for i, v := range s.unasked.variables {
		if r, matched := s.unasked.patterns[i].read(text); matched {
			found = append(found, variableReading{v, r})
		}
	}
	s.publish(now, found)
}

type variableReading struct {
	variable *core.Variable
	reading
}

// publish reports the readings of one line.
func (s *session) publish(now core.Instant, found []variableReading) {
	together.Report(s.host, func(table core.Table) {
		for _, r := range found {
			if r.err != nil {
				table.Bad(r.variable, r.err.Error(), now)
			} else {
				table.Put(r.variable, r.value, now)
			}
		}
	})
}

func (s *session) receiveAnswer(now core.Instant, l line, text string) {
	e := s.current
	if e != nil && l.began >= e.sentAt {
		s.accept(now, l)
		s.noteAnswered()
		s.readAnswer(now, text)
		return
	}
	firstAfterConnect := s.resync != nil && !s.resync.answered && s.resync.probes == 1 && s.previous == nil
	if firstAfterConnect {
		s.discard(now, l.text, "the first answer may be owed to an earlier connection")
	} else {
		s.metrics.late.Add(1)
		s.discard(now, l.text, "late answer, or one that may be")
	}
	if e == nil {
		if s.resync == nil { // one answer too many: the last may have been the wrong one, and more may follow
			s.resync = &resync{unanswered: unanswered{since: now}}
			if s.previous != nil {
				s.resync.patterns = slices.Clone(s.previous.patterns)
			}
		}
		s.resyncOnAnswer(now, l, text)
	}
}

// readAnswer takes one line of the open request's answer. A poll's answer may have several.
func (s *session) readAnswer(now core.Instant, text string) {
	e := s.current
	if e.unreadable != nil {
		s.noteStrayLine(now)
	}
	if s.errorPattern.matches(text) {
		reason := "the device answered " + quote(text)
		s.markMissingBad(now, reason)
		s.finish(now, core.Result{Outcome: core.Failed, Reason: reason})
		return
	}
	var found []variableReading
	for i, p := range e.patterns {
		r, matched := p.read(text)
		if !matched || e.found[i] {
			continue
		}
		e.found[i] = true
		if e.poll != nil {
			found = append(found, variableReading{e.poll.variables[i], r})
		}
		if e.job != nil && (e.poll == nil || e.poll.variables[i] == e.job.command.Variable) {
			e.job.take(r)
		}
	}
	s.publish(now, found)
	if !slices.Contains(e.found, false) {
		s.finish(now, core.Result{Outcome: core.OK})
	}
}

// receiveUnreadable takes a line that is flawed or matches nothing. It may be the answer to the open
// request, but the exchange stays open: if the real answer followed, the next request would get it.
func (s *session) receiveUnreadable(now core.Instant, l line) {
	if l.flaw == "" {
		s.metrics.unmatched.Add(1)
	} else {
		s.metrics.bad.Add(1)
	}
	s.discard(now, l.text, cmp.Or(l.flaw, "no pattern matches"))
	s.unmatched++
	e := s.current
	duringRequest := e != nil && l.began >= e.sentAt
	if l.flaw == "" && s.resync == nil && (s.unmatched > 1 || !duringRequest) {
		s.noteStrayLine(now)
	}
	if l.flaw != "" && l.flaw != flawPartial && s.resync != nil && s.resync.opening != nil {
		s.resync.opening.countable = false // the line may have been an answer
	}
	switch reason := cmp.Or(l.flaw, reasonUnreadable); {
	case now < s.strayLinesUntil:
	case s.resync != nil:
		s.resyncOnUnreadable(now, reason)
	case duringRequest && !slices.Contains(e.found, true):
		e.unreadable = &l
		s.markMissingBad(now, reason)
	}
}

func (s *session) noteStrayLine(now core.Instant) {
	s.strayLinesUntil, s.habits.StrayLines = now.Add(strayLinesWindow), true
}

// dropPrompt discards a prompt such as "> ", which no terminator follows and which would spoil the next line.
func (s *session) dropPrompt(now core.Instant) {
	if s.lines.started && s.ignorePattern.matches(toUTF8(bytes.Trim(s.lines.pending, lineEnds))) {
		for _, l := range s.lines.finish(nil) {
			s.discard(now, l.text, "it matches ignore_pattern")
		}
	}
}

// A sentLine is a line whose echo may still come.
type sentLine struct {
	wire []byte
	text []byte // without the terminator
}

func (s *session) remember(wire []byte) {
	if s.Echo != nil && !*s.Echo {
		return
	}
	if s.Echo == nil {
		s.recent = slices.DeleteFunc(s.recent, func(old sentLine) bool { return bytes.Equal(old.wire, wire) })
	}
	if len(s.recent) == maxRecent {
		s.recent = slices.Delete(s.recent, 0, 1)
	}
	s.recent = append(s.recent, sentLine{wire, bytes.Trim(wire[:len(wire)-len(s.requestTerminator)], lineEnds)})
}

// isWholeEcho reports whether the bytes of an unfinished line are exactly a line that was sent.
func (s *session) isWholeEcho(pending []byte) bool {
	if len(s.requestTerminator) == 0 && s.Echo == nil {
		return false // an answer may well begin with the letters of its request
	}
	return slices.ContainsFunc(s.recent, func(sent sentLine) bool { return bytes.Equal(sent.wire, pending) })
}

// takeEcho reports whether a line is an echo, in any letter case. With echo: true, a second copy is the device's own.
func (s *session) takeEcho(text []byte) bool {
	i := slices.IndexFunc(s.recent, func(sent sentLine) bool {
		return bytes.EqualFold(sent.text, text) || bytes.Equal(sent.wire, text)
	})
	if i >= 0 && s.Echo != nil {
		s.recent = slices.Delete(s.recent, 0, i+1)
	}
	return i >= 0
}
