package producer

import (
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// readBacks lists the variables that had a write of unknown outcome. The next reading of
// each goes to the log, so that a user learns where the write left the device. A poll may
// bring that reading; meanwhile the Host asks for one, a variable at a time.
type readBacks struct {
	waiting  []*state
	due      core.Instant // when to ask next
	asking   bool
	failures int
}

// readBackExpiry is how long a request for a read-back may wait for the bus.
const readBackExpiry = 2 * time.Second

// restoreReadBacks takes over the writes that an earlier producer left without an outcome.
func (h *Host) restoreReadBacks() {
	writable := 0
	for i := range h.states {
		if h.states[i].variable.Writable {
			writable++
		}
	}
	h.readBacks = readBacks{waiting: make([]*state, 0, writable), due: core.Never}
	for i := range h.states {
		if s := &h.states[i]; s.variable.Writable && h.bus.UnconfirmedWrites[i].Swap(0) > 0 {
			h.startReadBack(s)
		}
	}
}

func (h *Host) startReadBack(s *state) {
	switch {
	case s.variable.WriteOnly:
		h.reportReadBack(s, core.Value{}, "the variable is only written, never read")
	case !s.readBackWanted:
		s.readBackWanted = true
		h.bus.UnconfirmedWrites[s.index].Add(1) // until the reading comes, so that a successor asks too
		h.readBacks.waiting = append(h.readBacks.waiting, s)
		h.readBacks.due = min(h.readBacks.due, h.now.Add(firstRetry))
	}
}

// retryNow ends the pause between requests, because a device has come back.
func (r *readBacks) retryNow(now core.Instant) {
	if len(r.waiting) > 0 {
		r.due, r.failures = now, 0
	}
}

func (h *Host) requestReadBacks() {
	r := &h.readBacks
	if r.due > h.now {
		return
	}
	r.due = core.Never
	reachable := func(s *state) bool { return h.links[shm.DeviceIndex(s.variable.Device)].lost == "" }
	i := slices.IndexFunc(r.waiting, reachable)
	switch {
	case i < 0 || r.asking: // the device's return, or the end of the request, sets due again
	case len(h.free) == 0:
		r.due = h.now.Add(firstRetry)
	default:
		s := r.waiting[i]
		r.waiting = append(slices.Delete(r.waiting, i, i+1), s) // so that one unreadable variable holds up no other
		r.asking = true
		v := s.variable
		h.submit(core.Command{Op: core.Refresh, Device: v.Device, Variable: v, Expires: h.now.Add(readBackExpiry)},
			issuer{})
	}
}

func (h *Host) readBackEnded(v *core.Variable, result core.Result) {
	r, s := &h.readBacks, h.stateOf(v)
	r.asking = false
	if result.Outcome == core.OK || result.Outcome == core.Failed {
		h.readBack(s, result.Value, result.Reason)
		r.retryNow(h.now)
		return
	}
	r.due = h.now.Add(backoff(r.failures))
	r.failures++
}

// readBack logs a reading, or why there is none, if the variable waits for one.
func (h *Host) readBack(s *state, raw core.Value, failure string) {
	if !s.readBackWanted {
		return
	}
	s.readBackWanted = false
	h.bus.UnconfirmedWrites[s.index].Add(-1)
	i := slices.Index(h.readBacks.waiting, s)
	h.readBacks.waiting = slices.Delete(h.readBacks.waiting, i, i+1)
	h.reportReadBack(s, raw, failure)
}

func (h *Host) reportReadBack(s *state, raw core.Value, failure string) {
	h.report(h.bus.Events, &shm.Message{Kind: shm.ReadBack, Target: h.indexOf(s.variable), Value: raw}, failure)
}
