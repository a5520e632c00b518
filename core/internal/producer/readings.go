package producer

import (
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// This file has both ends of computed variables in a Host: it logs the readings of the
// variables that are inputs, and it takes the results of a bus that is computed.

// An InputBus is a bus whose variables are inputs to a computed bus.
type InputBus struct {
	// ID tells this bus from every other, even from the one that replaces it at a reload.
	ID  int
	Bus *shm.Bus
	// Inputs has the computed bus's inputs, by their indexes on this bus.
	Inputs map[int]Input
}

// An Input is one variable of an InputBus.
type Input struct {
	// Number is the variable's place in the computed bus's core.Plan.Inputs.
	Number int
	// Scaling holds the variable's Type, Scale, Offset and Range.
	Scaling *core.Variable
}

// Wiring returns the wiring in force, or nil. Only the memory that it names may be used.
func (h *Host) Wiring() *Wiring { return h.wiring }

// logReading adds the variable's state to the log of readings, if the variable is an input.
func (w *writer) logReading(s *state, at core.Instant) {
	if s.isInput {
		w.appendReading(s, w.completedWakeUps+1, at)
	}
}

func (w *writer) appendReading(s *state, wakeUp uint64, at core.Instant) {
	entry := s.entry(&w.reasonBuffer)
	entry.Seq, entry.Time = wakeUp, int64(at)
	w.bus.Readings.Append(&entry)
	w.readingsLogged = true
}

// logRestart logs the inputs that an earlier producer left stale. A computed bus that is slow to
// look at the table could otherwise find them good again, and never learn of the gap.
func (h *Host) logRestart() {
	for _, index := range h.wiring.Logged {
		if s := &h.states[index]; s.seq > 0 && s.quality != core.Good {
			h.logReading(s, h.now)
		}
	}
}

// completeReadings hands the readings of this wake-up to the computed buses. A driver
// reports a whole frame within one wake-up, so they never see part of one.
func (h *Host) completeReadings() {
	if !h.readingsLogged {
		return
	}
	h.readingsLogged = false
	h.completedWakeUps++
	h.bus.Readings.Complete()
	for _, bell := range h.wiring.ComputedBells {
		bell.Ring()
	}
}

// repeatReadings gives a computed bus that has just started, or has fallen behind, the state of every input.
// The good ones go through the log, which keeps frames whole. The reader finds the others in the table.
func (h *Host) repeatReadings() {
	if h.wiring == nil || len(h.wiring.Logged) == 0 || !h.bus.Readings.RepeatWanted.Swap(false) {
		return
	}
	for _, index := range h.wiring.Logged {
		s, acquired := &h.states[index], h.now
		if s.quality != core.Good {
			continue
		}
		if s.variable.StaleAfter > 0 { // the entry's own time is by the wall clock, which may have been set since
			acquired = s.staleAt.Add(-s.variable.StaleAfter)
		}
		h.appendReading(s, shm.RepeatedReading, acquired)
	}
	h.bus.Readings.TableChanges.Add(1)
	h.readingsLogged = true
}

// rewireInputs logs the variables that the new wiring names, in place of those that the present one does.
func (h *Host) rewireInputs(wiring *Wiring) {
	if h.wiring != nil {
		for _, index := range h.wiring.Logged {
			h.states[index].isInput = false
		}
	}
	for _, index := range wiring.Logged {
		h.states[index].isInput = true
	}
	h.wiring = wiring
	if len(wiring.Logged) > 0 {
		h.bus.Readings.RepeatWanted.Store(true)
	}
}

// PutStale records a computed value that cannot be fully trusted, such as the peak of a window
// with a gap in it. The value must have passed core.Variable.Conform.
func (vs *variables) PutStale(v *core.Variable, raw core.Value, reason string, at core.Instant) {
	vs.acquire(vs.stateOf(v), raw, core.Stale, reason, at)
}

// StaleFromRestart is like Stale, for a computed variable whose input is stale only because its
// bus is restarting. Followers of the result wait for it as they would for the input itself.
func (vs *variables) StaleFromRestart(v *core.Variable, reason string) {
	vs.turnStale(vs.stateOf(v), reason, true)
}

// SaveComputedState keeps at most shm.MaxComputedState bytes for a computed variable, such as an
// alarm's latch, across a reload or the death of the process.
func (h *Host) SaveComputedState(v *core.Variable, state []byte) {
	state = state[:min(len(state), shm.MaxComputedState)]
	h.bus.ComputedStates.Put(&shm.Entry{ID: h.indexOf(v), Value: core.BytesValue(state)})
}

// ComputedState returns what SaveComputedState last kept for the variable, or nil.
func (h *Host) ComputedState(v *core.Variable) []byte {
	value, _ := h.recall(h.bus.ComputedStates, h.indexOf(v))
	return value.Data
}
