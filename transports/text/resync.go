package text

import (
	"errors"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

const (
	// probesPerConnection is how many probes may go unanswered before a network connection is made anew.
	probesPerConnection = 10
	// maxAwaited bounds the unanswered requests that are remembered during an outage.
	maxAwaited = 64
	// setupPause is the least time that a device gets for each setup line.
	setupPause = 100 * time.Millisecond

	warningNeverQuiet = "the device keeps sending lines that look like answers; " +
		"if it sends by itself, remove request from its variables"
)

// unanswered describes the requests whose answers a device may still send.
type unanswered struct {
	since    core.Instant // when the oldest of the requests was sent
	deadline core.Instant // when the newest was to be answered
	patterns []*pattern
	// awaited has, for each request in the order of sending, the patterns that no answer has matched yet.
	awaited [][]*pattern
}

func (e *exchange) unanswered() unanswered {
	u := unanswered{since: e.sentAt, deadline: e.deadline, patterns: slices.Clone(e.patterns)}
	u.await(e.patterns)
	return u
}

func (u *unanswered) await(patterns []*pattern) {
	if len(patterns) > 0 {
		u.awaited = append(u.awaited[max(0, len(u.awaited)-maxAwaited):], slices.Clone(patterns))
	}
}

// noteAnswer credits a line to the oldest request that it can answer. Since a device answers
// in order, the requests before that one will get no answer. An error answers any request.
func (u *unanswered) noteAnswer(text string, isError bool) {
	answered := func(p *pattern) bool { return isError || p.matches(text) }
	for i, patterns := range u.awaited {
		if !slices.ContainsFunc(patterns, answered) {
			continue
		}
		u.awaited[i] = slices.DeleteFunc(patterns, answered)
		if len(u.awaited[i]) == 0 {
			i++
		}
		u.awaited = u.awaited[i:]
		return
	}
}

// A resync is the state of a session that cannot tell which request an answer belongs to.
//
// The session sends a harmless request, the probe, until the device answers. Devices answer in
// order, so every late answer comes before the last probe's answer. The session discards them all.
// The resync ends when the device has been quiet for longer than it took to answer. While a request
// is still without an answer, the device may be working on it, and must be quiet for the whole late_limit.
type resync struct {
	unanswered
	opening       *opening // nil unless the connection has just been made
	outbox        [][]byte // setup lines and a probe that are still to be sent
	probes        int
	answered      bool
	firstAnswerAt core.Instant // of the first answer
	gotUnasked    bool         // an unasked value has come since the last probe
	until         core.Instant // before the first answer, when the next probe is due; after it, when the resync ends
}

func (s *session) queueProbe() {
	r, p := s.resync, s.polls[s.probe]
	r.outbox = append(r.outbox, p.wire)
	r.probes++
	r.gotUnasked = false
	if !slices.Contains(r.patterns, p.patterns[0]) {
		r.patterns = append(r.patterns, p.patterns...)
	}
}

func (s *session) probePatterns() []*pattern {
	if len(s.polls) == 0 {
		return nil
	}
	return s.polls[s.probe].patterns
}

func (s *session) stepResync(now core.Instant) (next core.Instant) {
	r := s.resync
	if len(r.outbox) == 0 && now >= r.until {
		if r.answered || len(s.polls) == 0 {
			s.endResync()
			return now
		}
		if r.probes > 0 {
			s.probeFailed()
		}
		s.queueProbe()
	}
	if len(r.outbox) > 0 && now >= s.readyAt && s.err == nil {
		deadline := s.send(now, r.outbox[0])
		r.await(s.probePatterns()) // the answer to a setup line, if it gets one, may look like the probe's
		r.outbox = r.outbox[1:]
		r.deadline = max(r.deadline, deadline)
		r.until = max(r.until, r.deadline)
		if r.answered && len(r.awaited) > 0 {
			r.until = max(r.until, now.Add(s.lateLimit))
		}
		if len(r.outbox) > 0 {
			s.readyAt = now.Add(max(s.Pause, setupPause))
		}
	}
	if len(r.outbox) > 0 {
		return s.readyAt
	}
	return r.until
}

func (s *session) endResync() {
	if o := s.resync.opening; o != nil && o.countable && s.resync.probes == 1 {
		s.habits.OpeningAnswers = int32(o.answers)
	}
	s.host.Warn(&s.Device, warningNeverQuiet, false)
	s.resync = nil
}

func (s *session) probeFailed() {
	r := s.resync
	s.metrics.unanswered.Add(1)
	s.probe = (s.probe + 1) % len(s.polls) // the device may ignore only this request
	if r.gotUnasked {
		return
	}
	reason := reasonNoAnswer
	if s.unmatched > 0 || s.lines.started {
		reason = "no answer that can be read; check baud, terminator and patterns in the frame view"
	}
	s.link(reason)
	r.outbox = slices.Clone(s.setup) // the device may have restarted
	if s.Port == "" && r.probes >= probesPerConnection && len(s.unasked.variables) == 0 {
		s.err = errors.New(reason)
	}
}

// resyncOnAnswer takes note of an answer that came during a resync.
func (s *session) resyncOnAnswer(now core.Instant, l line, text string) {
	r := s.resync
	if !r.answered {
		r.answered, r.firstAnswerAt = true, now
	}
	s.link("")
	if r.opening != nil && s.countOpeningAnswer(l, text) {
		s.endResync()
		s.readyAt = now.Add(s.Pause)
		return
	}
	quiet := min(max(now.Sub(r.since)+s.Timeout/2, s.Timeout), s.lateLimit)
	r.noteAnswer(text, s.errorPattern.matches(text))
	if len(r.awaited) > 0 {
		quiet = s.lateLimit
	}
	r.until = max(now.Add(quiet), r.deadline)
	if now.Sub(r.firstAnswerAt) > 2*s.lateLimit {
		s.host.Warn(&s.Device, warningNeverQuiet, true)
	}
}

// resyncOnUnreadable takes note of a line that may be the probe's answer, or only a greeting.
// Unless a readable answer follows, the resync therefore lasts as long as any answer can take.
func (s *session) resyncOnUnreadable(now core.Instant, reason string) {
	r := s.resync
	if r.answered || len(s.polls) == 0 {
		return
	}
	r.answered, r.firstAnswerAt = true, now
	r.until = now.Add(s.lateLimit)
	s.link("")
	if reason != flawPartial && len(s.setup) == 0 {
		for _, v := range s.polls[s.probe].variables {
			s.host.Bad(v, reason, now)
		}
	}
}
