package producer

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// variables is the part of a Host that keeps the table current, decides which
// readings become samples, and turns neglected variables stale.
type variables struct {
	writer
	firstID    int // the core.Variable.ID of states[0]
	timers     timers
	followedBy map[int][]*shm.Bell
	// onReading sees the readings of variables whose readBackWanted is set.
	onReading func(s *state, raw core.Value, failure string)

	now        core.Instant
	wallOffset int64
}

const (
	reasonWritten = "written since it was last read"

	// A variable gets between these times for its first value before a sample says
	// that there is none, so that a port can open.
	shortestGrace, longestGrace = time.Second, 5 * time.Second

	// maxTimersAtOnce bounds the timers and deferred samples that one wake-up deals with.
	maxTimersAtOnce = 128
	// A timer that would fire within timerLookAhead and find nothing to do is corrected at once, to save a wake-up.
	timerLookAhead = 10 * time.Millisecond
	// deferredRetry is how often a full ring is tried again.
	deferredRetry = 10 * time.Millisecond
)

func newVariables(plan *core.Plan, bus *shm.Bus, now core.Instant) *variables {
	all := shm.VariablesOf(plan)
	vs := &variables{writer: newWriter(bus, len(all)), timers: newTimers(len(all))}
	vs.Begin(now)
	for i, v := range all {
		vs.firstID = v.ID - i
		vs.states[i].variable, vs.states[i].index = v, int32(i)
		if !v.WriteOnly {
			vs.restore(i)
		}
	}
	return vs
}

// restore continues from what an earlier producer, or the supervisor, left in the table.
func (vs *variables) restore(index int) {
	s := &vs.states[index]
	if size := s.variable.Size; size > 0 {
		s.data = &stateData{latest: make([]byte, 0, size), sent: make([]byte, 0, size)}
	}
	var e shm.Entry
	vs.bus.Variables.Get(index, &e, vs.scratch)
	s.setValue(e.Value)
	s.quality, s.deferred, s.staleFromRestart, s.seq, s.time = e.Quality, e.Deferred, e.StaleFromRestart, e.Seq, e.Time
	s.reason = vs.states[max(0, index-1)].reason // after a restart, all variables share one reason
	if s.reason != string(e.Reason) {
		s.reason = string(e.Reason)
	}
	s.sentAt, s.staleAt = vs.now, core.Never
	if s.time == 0 {
		vs.awaitValue(s, neverRead)
	} else {
		vs.awaitValue(s, notSinceRestart)
	}
	vs.deferred.note(s)
}

func (vs *variables) indexOf(v *core.Variable) int    { return v.ID - vs.firstID }
func (vs *variables) stateOf(v *core.Variable) *state { return &vs.states[vs.indexOf(v)] }

// Begin starts a wake-up.
func (vs *variables) Begin(now core.Instant) { vs.now, vs.wallOffset = now, now.UnixNano()-int64(now) }

// Put implements core.Table.
func (vs *variables) Put(v *core.Variable, raw core.Value, at core.Instant) {
	raw, err := v.Conform(raw)
	if err != nil {
		vs.Bad(v, err.Error(), at)
		return
	}
	if err := v.CheckReading(raw); err != nil {
		vs.Bad(v, err.Error(), at)
		vs.stateOf(v).notValid = true
		return
	}
	vs.acquire(vs.stateOf(v), raw, core.Good, "", at)
}

// Bad implements core.Table.
func (vs *variables) Bad(v *core.Variable, reason string, at core.Instant) {
	vs.acquire(vs.stateOf(v), core.Value{}, core.Bad, reason, at)
}

func (vs *variables) acquire(s *state, raw core.Value, quality core.Quality, reason string, at core.Instant) {
	v := s.variable
	if v.WriteOnly {
		return
	}
	if s.readBackWanted {
		vs.onReading(s, raw, reason)
	}
	vs.lock()
	newQuality := quality != s.quality || reason != s.reason
	differs := newQuality || !raw.Equal(s.value())
	s.setValue(raw)
	s.quality, s.staleFromRestart, s.time, s.reason = quality, false, int64(at)+vs.wallOffset, reason
	s.staleAt, s.staleCause, s.notValid = core.Never, late, false
	if v.StaleAfter > 0 {
		s.staleAt = at.Add(v.StaleAfter)
	}
	s.held = v.Publish == "always" || s.moved()
	if newQuality || s.held && vs.now >= s.earliestSample() || !vs.locked {
		vs.publish(s, vs.now)
	} else {
		vs.putUnpublished(s)
	}
	vs.unlock()
	vs.logReading(s, at)
	vs.setTimer(s)
	if differs {
		vs.wakeFollowers(s)
	}
}

// Stale implements core.Table.
func (vs *variables) Stale(v *core.Variable, reason string) {
	vs.turnStale(vs.stateOf(v), reason, false)
}

// turnStale publishes the variable as stale. See shm.Entry for fromRestart.
func (vs *variables) turnStale(s *state, reason string, fromRestart bool) {
	s.staleAt = core.Never
	if s.variable.WriteOnly {
		return
	}
	vs.lock()
	changed := s.quality != core.Stale || s.reason != reason
	if changed {
		s.quality, s.staleFromRestart, s.reason = core.Stale, fromRestart, reason
		vs.publish(s, vs.now)
	}
	vs.unlock()
	if changed {
		vs.logReading(s, vs.now)
		vs.setTimer(s)
		vs.wakeFollowers(s)
	}
}

// awaitValue gives a stale variable some time to be refreshed, and then a reason that is up to date.
func (vs *variables) awaitValue(s *state, cause staleCause) {
	if s.variable.WriteOnly || s.quality != core.Stale {
		return
	}
	grace := longestGrace
	if after := s.variable.StaleAfter; after > 0 {
		grace = min(max(after, shortestGrace), longestGrace)
	}
	s.staleAt, s.staleCause = vs.now.Add(grace), cause
	vs.setTimer(s)
}

// wakeFollowers rings the buses that follow the variable. A follower also watches
// its own readings, in order to notice a device that has forgotten the value.
func (vs *variables) wakeFollowers(s *state) {
	if s.variable.Follows != "" {
		vs.bus.Bell.Ring()
	}
	if s.followed {
		for _, bell := range vs.followedBy[int(s.index)] {
			bell.Ring()
		}
	}
}

// republish makes a sample of the variable's present state, without a new reading.
func (vs *variables) republish(s *state) {
	vs.lock()
	vs.publish(s, vs.now)
	vs.unlock()
}

func (vs *variables) applyRule(rule *Rule) {
	s := &vs.states[rule.Index]
	s.variable.Publishing = rule.Publishing
	if s.variable.WriteOnly {
		return
	}
	if rule.Republish && s.seq > 0 {
		vs.republish(s)
	}
	s.held = s.quality == core.Good && s.moved() // a smaller deadband may let the last reading through
	vs.setTimer(s)
}

func (vs *variables) setTimer(s *state) { vs.timers.set(int(s.index), s.due()) }

// runTimers does what time alone brings about, and returns when there is more.
func (vs *variables) runTimers() (next core.Instant) {
	for range maxTimersAtOnce {
		index, found := vs.timers.expired(vs.now)
		if !found {
			break
		}
		s := &vs.states[index]
		if s.staleAt <= vs.now {
			vs.turnStale(s, s.staleCause.reason(), s.staleCause == neverRead || s.staleCause == notSinceRestart)
		} else if s.sampleDue() <= vs.now {
			vs.republish(s)
		}
		vs.setTimer(s)
	}
	// The result is not needed. The search corrects postponed timers, which would wake the thread for nothing.
	vs.timers.expired(vs.now.Add(timerLookAhead))
	return min(vs.timers.next(), vs.offerDeferred())
}

// offerDeferred publishes the newest value of variables whose last sample did not reach the ring.
func (vs *variables) offerDeferred() (next core.Instant) {
	for range maxTimersAtOnce {
		s := vs.deferred.first()
		if s == nil {
			return core.Never
		}
		if s.deferred {
			vs.lock()
			vs.offer(s)
			vs.unlock()
			if s.deferred {
				return vs.now.Add(deferredRetry)
			}
			s.noteSent(vs.now)
			vs.wakeFollowers(s)
		}
		vs.deferred.removeFirst()
	}
	return vs.now
}
