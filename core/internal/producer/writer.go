package producer

import (
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A writer puts the variables' states in the bus's table and sample ring.
//
// It shares both with the supervisor, which publishes overdue variables as stale while the
// producer is stalled. Every change to a state is therefore made between lock and unlock.
// If the supervisor holds the lock, the sample is deferred, just as when the ring is full.
type writer struct {
	bus      *shm.Bus
	states   []state // by the variable's index
	deferred deferredQueue

	epoch  uint32
	locked bool

	// readingsLogged is set if this wake-up has added to the log of readings, and completedWakeUps counts those that did.
	readingsLogged   bool
	completedWakeUps uint64

	scratch      *shm.Scratch
	reasonBuffer [core.MaxReason]byte
}

func newWriter(bus *shm.Bus, variables int) writer {
	return writer{
		bus: bus, states: make([]state, variables), deferred: deferredQueue{states: make([]*state, variables)},
		scratch: shm.NewScratch(),
	}
}

// lock never waits. It sets locked if it got the lock.
func (w *writer) lock() {
	var epoch uint32
	epoch, w.locked = w.bus.Writer.TryLock()
	if w.locked && epoch != w.epoch {
		w.epoch = epoch
		w.adoptSupervisorSamples()
	}
}

func (w *writer) unlock() {
	if w.locked {
		w.bus.Writer.Unlock(w.epoch)
		w.locked = false
	}
}

// adoptSupervisorSamples continues each variable's seq after the stale sample that the supervisor made.
func (w *writer) adoptSupervisorSamples() {
	var stored shm.Entry
	for index := range w.states {
		s := &w.states[index]
		if s.variable.WriteOnly {
			continue
		}
		w.bus.Variables.Get(index, &stored, w.scratch)
		added := stored.Seq - (s.seq - uint64(s.unwritten))
		s.seq += added
		if added > 0 && s.unwritten == 0 { // otherwise the state holds a newer reading, which is deferred
			s.quality, s.deferred, s.reason, s.held = core.Stale, stored.Deferred, shm.ReasonLate, false
			w.logReading(s, 0)
			w.deferred.note(s)
		}
	}
}

// publish makes the state the variable's next sample. A sample that was still deferred is lost.
func (w *writer) publish(s *state, now core.Instant) {
	if s.deferred {
		w.bus.Lost.Add(1)
	}
	s.seq++
	s.unwritten++
	w.offer(s)
	s.noteSent(now)
	w.deferred.note(s)
}

// offer leaves the sample deferred unless it reaches the ring.
func (w *writer) offer(s *state) {
	s.deferred = true
	if w.locked {
		entry := w.entryOf(s)
		w.bus.Offer(&entry)
		s.deferred = entry.Deferred
	}
}

// putUnpublished shows a reading that is no sample, and needs the lock. It first keeps the sample
// that the reading replaces in the table, so that a repeat of that sample can be exact.
func (w *writer) putUnpublished(s *state) {
	if !s.sampleKept && !s.deferred {
		w.bus.Sampled.Put(&shm.Entry{ID: int(s.index), Seq: s.seq, Time: s.sentTime, Value: s.sent()})
		s.sampleKept = true
	}
	entry := w.entryOf(s)
	w.bus.Variables.Put(&entry)
}

// entryOf returns the entry that is about to be written to the table.
func (w *writer) entryOf(s *state) shm.Entry {
	s.unwritten = 0
	return s.entry(&w.reasonBuffer)
}

// A deferredQueue lists, once each and oldest first, the variables that may have a deferred sample.
type deferredQueue struct {
	states      []*state
	head, count int
}

func (q *deferredQueue) note(s *state) {
	if s.deferred && !s.queued {
		s.queued = true
		q.states[(q.head+q.count)%len(q.states)] = s
		q.count++
	}
}

func (q *deferredQueue) first() *state {
	if q.count == 0 {
		return nil
	}
	return q.states[q.head]
}

func (q *deferredQueue) removeFirst() {
	q.first().queued = false
	q.head, q.count = (q.head+1)%len(q.states), q.count-1
}
