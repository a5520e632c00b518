package producer

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A follower keeps a variable on this bus equal to its source, which any bus may produce.
// It has at most one write under way, and always writes the source's newest value.
type follower struct {
	variable *core.Variable
	fallback core.Value // raw; null if there is none
	source   Source
	// seen is the source's version in the table that was last dealt with, or unseen.
	seen uint64
	// fallbackAt is when a source that is not good counts as failed. It is 0 while the source is good.
	fallbackAt core.Instant

	written    core.Value // raw: the last write
	isFallback bool       // the last write was the fallback
	confirmed  bool       // the device has confirmed the last write
	reported   bool       // and has since reported that it holds the value
	busy       bool
	retryAt    core.Instant // only a new fallback is written before this
	repeatAt   core.Instant // when write_repeat has the value written again, or Never
	failures   int
	refusal    string // the last reason that was logged for not writing
}

// unseen is no version that a table entry can reach.
const unseen = 1<<64 - 1

type followers struct {
	all []*follower
	// due is when a follower next needs attention although no source has changed.
	due     core.Instant
	writing int
	scratch *shm.Scratch
}

const (
	// maxFollowerWrites is the part of core.MaxCommands that the uplink process leaves to followers.
	maxFollowerWrites = core.MaxCommands - shm.MaxRequests
	// followerWriteExpiry is how long a write waits for the bus before a newer value takes its place.
	followerWriteExpiry   = 2 * time.Second
	firstRetry, lastRetry = 100 * time.Millisecond, 5 * time.Second
	// fallbackDelay is how long the bus of a source without stale_after may be down before followers fall back.
	fallbackDelay = 5 * time.Second
)

func backoff(failures int) time.Duration { return min(firstRetry<<min(failures, 8), lastRetry) }

func (fs *followers) add(v *core.Variable) *follower {
	fallback, _ := v.RawFallback() // Config.Link has checked it
	f := &follower{variable: v, fallback: fallback, repeatAt: core.Never}
	f.written.Data = make([]byte, 0, v.Size)
	if fs.scratch == nil {
		fs.scratch = shm.NewScratch()
	}
	fs.all = append(fs.all, f)
	return f
}

// connect points the follower at its source. A source on a new bus gets its whole time to
// give a value, unless the follower has already given up on the old one.
func (f *follower) connect(source Source, now core.Instant) {
	if source.Bus != f.source.Bus && f.fallbackAt > now {
		f.fallbackAt = 0
	}
	f.source, f.seen = source, unseen
}

// rewrite has followers write again, as their device may have restarted.
func (fs *followers) rewrite(some []*follower, now core.Instant) {
	for _, f := range some {
		f.confirmed, f.seen, f.retryAt, f.failures = false, unseen, now, 0
		fs.due = now
	}
}

// compare has the value written again if the device held it and no longer does, because a
// device can restart too quickly to count as lost. A device that never reports the value
// as it was written, because it clamps or rounds it, is not written again.
func (f *follower) compare(s *state) {
	hasReading := s.quality == core.Good || s.notValid // after a restart, a device may report "no value"
	switch {
	case f.busy || !f.confirmed || !hasReading:
	case s.value().Equal(f.written):
		f.reported = true
	case f.reported:
		f.confirmed, f.seen = false, unseen
	}
}

func (h *Host) feedFollowers() {
	fs := &h.followers
	fs.due = core.Never
	for _, f := range fs.all {
		f.compare(h.stateOf(f.variable))
		if f.repeatAt <= h.now {
			f.confirmed, f.seen, f.repeatAt = false, unseen, core.Never
		}
		fs.due = min(fs.due, f.repeatAt)
		switch {
		case f.busy || f.source.version() == f.seen:
		case fs.writing == maxFollowerWrites:
			return // the next result sets due
		case len(h.free) == 0:
			fs.due = h.now.Add(firstRetry)
			return
		default:
			h.feed(f)
		}
	}
}

// sourceFailed reports whether a source that is not good has earned the fallback. A source
// that is only StaleFromRestart, as after a start or a reload, first gets its whole stale_after.
func (f *follower) sourceFailed(source *shm.Entry, version uint64, now core.Instant) bool {
	if f.source.disabled() {
		f.fallbackAt = now
		return true
	}
	staleAfter := f.source.Bus.StaleAfter(f.source.Index)
	switch {
	case version > 0 && !source.StaleFromRestart:
		f.fallbackAt = now
	case f.fallbackAt == 0 && staleAfter > 0:
		f.fallbackAt = now.Add(staleAfter)
	case f.fallbackAt == 0:
		f.fallbackAt = now.Add(fallbackDelay)
	case staleAfter == 0 && f.fallbackAt <= now && !f.isFallback && f.source.Bus.Running.Load():
		f.fallbackAt = now.Add(fallbackDelay) // such a source may be silent for as long as it likes
	}
	return f.fallbackAt <= now
}

func (h *Host) feed(f *follower) {
	fs, v := &h.followers, f.variable
	var source shm.Entry
	version := f.source.read(&source, fs.scratch)
	raw, isFallback := f.fallback, source.Quality != core.Good
	if isFallback && !f.sourceFailed(&source, version, h.now) {
		fs.due = min(fs.due, f.fallbackAt)
		return
	}
	if !isFallback {
		f.fallbackAt = 0
		var err error
		raw, err = v.Raw(f.source.Scaling.Published(source.Value))
		if err != nil {
			f.seen = version
			h.reportRefusal(f, core.Result{Outcome: core.Rejected, Reason: err.Error()}, core.Value{})
			return
		}
	}
	// A fallback that has not been tried yet does not wait out the pause after other failed writes.
	if f.retryAt > h.now && (!isFallback || f.isFallback) {
		fs.due = min(fs.due, f.retryAt)
		return
	}
	f.seen = version
	if raw.Kind == core.KindNull || f.confirmed && raw.Equal(f.written) {
		return
	}
	raw.Data = append(f.written.Data[:0], raw.Data...)
	if isFallback != f.isFallback {
		f.refusal = "" // a fallback that is rejected gets its own line in the log
	}
	f.written, f.isFallback, f.reported, f.busy = raw, isFallback, false, true
	f.repeatAt = core.Never
	fs.writing++
	if h.links[shm.DeviceIndex(v.Device)].lost == "" { // a write to a lost device does not leave
		h.reportWrite(shm.FollowerWriting, f, core.Result{}, raw)
	}
	h.submit(core.Command{
		Op: core.Set, Device: v.Device, Variable: v, Value: raw, Urgent: isFallback, Expires: h.now.Add(followerWriteExpiry),
	}, issuer{follower: f})
}

func (h *Host) followerWrote(f *follower, result core.Result) {
	h.followers.writing--
	h.followers.due = h.now
	f.busy, f.confirmed = false, result.Outcome == core.OK
	if f.confirmed {
		f.failures, f.retryAt, f.refusal = 0, h.now.Add(f.variable.WriteInterval), ""
		if repeat := f.variable.WriteRepeat; repeat != 0 && !f.isFallback {
			f.repeatAt = h.now.Add(repeat)
		}
		h.reportWrite(shm.FollowerWrote, f, result, f.written)
		return
	}
	f.seen, f.retryAt = unseen, h.now.Add(backoff(f.failures))
	if result.Outcome == core.Timeout && !f.isFallback { // the device may have stored it
		f.retryAt = max(f.retryAt, h.now.Add(f.variable.WriteInterval))
	}
	f.failures++
	portStillOpening := result.Outcome == core.Rejected && !h.links[shm.DeviceIndex(f.variable.Device)].known
	if !portStillOpening {
		h.reportRefusal(f, result, f.written)
	}
}

// reportRefusal logs a write that failed, unless nothing was sent and the reason is the same as last time.
func (h *Host) reportRefusal(f *follower, result core.Result, value core.Value) {
	if result.Outcome != core.Rejected || result.Reason != f.refusal {
		h.reportWrite(shm.FollowerWrote, f, result, value)
	}
	f.refusal = result.Reason
}

func (h *Host) reportWrite(kind shm.MessageKind, f *follower, result core.Result, value core.Value) {
	h.report(h.bus.Events, &shm.Message{
		Kind: kind, Target: h.indexOf(f.variable), Outcome: result.Outcome, Value: value,
		Fallback: f.isFallback && value.Kind != core.KindNull,
	}, result.Reason)
}
