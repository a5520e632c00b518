package text

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
)

// A device knows nothing of a reload or a new connection, and still answers the requests from before it.
// A runner keeps those from one connection to the next. For the process that follows a
// reload or a crash, the runner keeps a savedState in the core.Handover.

type savedState struct {
	// Unanswered counts the requests whose answers may still come, and Deadline is that of the newest.
	Unanswered int32
	Deadline   core.Instant
	// Drained says that the session sends nothing more, and that the device owes no answer but to OpenPoll.
	Drained bool
	// OpenPoll is the checksum (poll.sum) of the poll that is waiting for its answer, or 0.
	OpenPoll uint32
	// Opening is the checksum (device.openingSum) of the settings under which Habits were observed.
	Opening uint32
	Habits  habits
}

// sum returns a checksum of the poll's request and patterns, by which the next process recognizes the same poll.
func (p *poll) sum() uint32 {
	return crc32.ChecksumIEEE(fmt.Appendf(nil, "%q%q", p.wire, expressions(p.patterns)))
}

// openingSum covers every setting that decides what an opening sends, and which lines it takes for answers.
func (d *device) openingSum() uint32 {
	if len(d.polls) == 0 {
		return 0
	}
	sum := crc32.NewIEEE()
	fmt.Fprintln(sum, d.Port, d.Address, d.UDP, d.Baud, string(d.terminator), d.Checksum)
	fmt.Fprintln(sum, d.Echo == nil, d.Echo != nil && *d.Echo)
	fmt.Fprintln(sum, d.setup, d.polls[0].sum(), d.ErrorPattern, d.IgnorePattern, expressions(d.unasked.patterns))
	for _, p := range d.polls[0].patterns {
		fmt.Fprintln(sum, p.spelling)
	}
	return sum.Sum32()
}

func expressions(patterns []*pattern) (texts []string) {
	for _, p := range patterns {
		texts = append(texts, p.expression.String())
	}
	return texts
}

// save records the session's state for the next process, if it has changed.
func (r *runner) save(s *session) {
	state := savedState{Opening: r.saved.Opening, Habits: s.habits}
	switch e := s.current; {
	case e != nil:
		state.Unanswered, state.Deadline = 1, e.deadline
		if s.draining && e.poll != nil {
			state.Drained, state.OpenPoll = true, e.poll.sum()
		}
	case s.resync == nil:
		state.Drained = s.draining
	case len(s.resync.awaited) > 0:
		state.Unanswered, state.Deadline = int32(len(s.resync.awaited)), s.resync.deadline
	}
	r.store(state)
}

func (r *runner) store(state savedState) {
	if state != r.saved {
		r.saved = state
		encoded, _ := binary.Append(nil, binary.LittleEndian, state) // its size is fixed
		r.handover.SaveState(&r.Device, encoded)
	}
}

// inherit takes over from the process before this one.
func (r *runner) inherit(now core.Instant) {
	encoded, _ := r.handover.SavedState(&r.Device)
	_, _ = binary.Decode(encoded, binary.LittleEndian, &r.saved) // without a state, nothing is known
	old, sum := r.saved, r.openingSum()
	if old.Opening == sum {
		r.past.habits = old.Habits
	}
	r.past.drained = old.Drained
	if old.Unanswered > 0 {
		r.past.pending = &unanswered{since: now, deadline: old.Deadline}
		r.inheritRequests(old)
	}
	// If this process dies, its successor must not believe that the device is still drained.
	r.store(savedState{Unanswered: old.Unanswered, Deadline: old.Deadline, Opening: sum, Habits: r.past.habits})
}

// inheritRequests awaits the answers that the device still owes. Unless the open request is
// a poll of this configuration too, the answers are assumed to look like that of the first poll.
func (r *runner) inheritRequests(old savedState) {
	for _, p := range r.polls {
		if old.Drained && p.sum() == old.OpenPoll {
			r.past.open, r.past.pending.patterns = p, slices.Clone(p.patterns)
			r.past.pending.await(p.patterns)
			return
		}
	}
	r.past.drained = false
	if len(r.polls) == 0 {
		return
	}
	for range old.Unanswered {
		r.past.pending.await(r.polls[0].patterns)
	}
}

// A history is what earlier connections to a device tell a new session.
type history struct {
	// pending is what those connections left unanswered, or nil.
	pending *unanswered
	// drained says that the device owes no answer, except to the poll in the field open, if that is not nil.
	drained bool
	open    *poll
	habits  habits
}

// historyAt returns the runner's history, without the requests to which no answer can come any more.
func (r *runner) historyAt(now core.Instant) history {
	past := r.past
	if past.pending != nil && now >= past.pending.deadline.Add(r.lateLimit) {
		past.pending, past.open = nil, nil
	}
	return past
}
