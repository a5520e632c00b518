package field

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A follower is a consumer: it keeps a variable on this bus equal to one that any
// bus produces. It has one write under way at most, and always writes the newest value.
type follower struct {
	variable *core.Variable
	fallback core.Value // raw; null if there is none
	// inherited is the version that an earlier field process left in the table.
	// Acting on it would send the fallback just before the first good value.
	inherited uint64
	seen      uint64 // the source's version that was last dealt with

	written    core.Value // raw: the last write, which the device holds if confirmed
	isFallback bool
	confirmed  bool
	readBack   bool // and has since reported
	busy       bool
	retryAt    core.Instant
	failures   int
	complaint  string // the last refusal that was reported
}

type followers struct {
	all     []*follower
	due     core.Instant // when any of them next needs a look without being rung for
	writing int
	scratch *shm.Scratch
}

const (
	// followerPatience is how long a write waits for its window before a newer value takes its place.
	followerPatience      = 2 * time.Second
	firstRetry, lastRetry = 100 * time.Millisecond, 5 * time.Second
)

func (fs *followers) add(v *core.Variable, table shm.Table) *follower {
	fallback, _ := v.RawFallback() // Config.Link has checked it
	f := &follower{variable: v, fallback: fallback, inherited: table.Version(v.Source.ID)}
	f.written.Data = make([]byte, 0, v.Size)
	if fs.scratch == nil {
		fs.scratch = shm.NewScratch()
	}
	fs.all = append(fs.all, f)
	return f
}

// connectFollowers has a bus woken when a follower's source changes, or its own reading does.
func connectFollowers(hosts []*host) {
	for _, h := range hosts {
		for _, f := range h.followers.all {
			source := f.variable.Source
			hosts[source.Device.Plan.Index].addConsumer(source, h.bus.Bell)
			h.addConsumer(f.variable, h.bus.Bell)
		}
	}
}

// rewrite has followers write again, as their device may have restarted.
func (fs *followers) rewrite(some []*follower, now core.Instant) {
	for _, f := range some {
		f.confirmed, f.seen, f.retryAt, f.failures = false, 0, now, 0
		fs.due = now
	}
}

// compare has the value written again if the device held it and no longer does: a
// quick restart does not lose the link. A device that never reports the value as
// it was written, because it clamps or rounds it, is left in peace.
func (f *follower) compare(reading *shm.Entry) {
	switch {
	case f.busy || !f.confirmed || reading.Quality != core.Good:
	case reading.Value.Equal(f.written):
		f.readBack = true
	case f.readBack:
		f.confirmed, f.seen = false, 0
	}
}

func (h *host) feedFollowers() {
	fs := &h.followers
	fs.due = core.Never
	for _, f := range fs.all {
		f.compare(&h.stateOf(f.variable).entry)
		version := h.table.Version(f.variable.Source.ID)
		switch {
		case f.busy || version == f.seen || version == f.inherited:
		case fs.writing == maxFollowerWrites:
			return // the next result brings us back
		case len(h.free) == 0:
			fs.due = h.now.Add(firstRetry)
			return
		default:
			h.feed(f)
		}
	}
}

func (h *host) feed(f *follower) {
	fs, v := &h.followers, f.variable
	var source shm.Entry
	version := h.table.Get(v.Source.ID, &source, fs.scratch)
	raw, isFallback := f.fallback, source.Quality != core.Good
	if !isFallback {
		var err error
		if raw, err = v.Raw(v.Source.Published(source.Value)); err != nil {
			f.seen = version
			h.complain(f, core.Result{Outcome: core.Rejected, Reason: err.Error()}, core.Value{})
			return
		}
	}
	// A fallback that was not yet tried does not wait out the failures of other values.
	if f.retryAt > h.now && (!isFallback || f.isFallback) {
		fs.due = min(fs.due, f.retryAt)
		return
	}
	f.seen = version
	if raw.Kind == core.KindNull || f.confirmed && raw.Equal(f.written) {
		return
	}
	raw.Data = append(f.written.Data[:0], raw.Data...)
	f.written, f.isFallback, f.readBack, f.busy = raw, isFallback, false, true
	fs.writing++
	h.submit(core.Command{
		Op: core.Set, Device: v.Device, Variable: v, Value: raw, Urgent: isFallback, Expires: h.now.Add(followerPatience),
	}, 0, f)
}

func (h *host) followed(f *follower, result core.Result) {
	h.followers.writing--
	h.followers.due = h.now
	f.busy, f.confirmed = false, result.Outcome == core.OK
	if f.confirmed {
		f.failures, f.retryAt, f.complaint = 0, 0, ""
		h.reportWrite(f, result, f.written)
		return
	}
	f.seen, f.retryAt = 0, h.now.Add(min(firstRetry<<f.failures, lastRetry))
	f.failures = min(f.failures+1, 8)
	if result.Outcome != core.Rejected || h.links[f.variable.Device].known { // else its port is still opening
		h.complain(f, result, f.written)
	}
}

// complain reports a refusal, unless it repeats the last one and nothing was sent.
func (h *host) complain(f *follower, result core.Result, value core.Value) {
	if result.Outcome != core.Rejected || result.Reason != f.complaint {
		h.reportWrite(f, result, value)
	}
	f.complaint = result.Reason
}

func (h *host) reportWrite(f *follower, result core.Result, value core.Value) {
	h.report(h.bus.Events, &shm.Message{
		Kind: shm.Followed, Target: f.variable.ID, Outcome: result.Outcome, Value: value,
		Flag: f.isFallback && value.Kind != core.KindNull,
	}, result.Reason)
}
