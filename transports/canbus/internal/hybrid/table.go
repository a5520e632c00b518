package hybrid

import (
	"fmt"
	"hash/crc32"
	"time"

	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
)

// A Table is the static schedule that every node of a bus runs. It repeats each Round.
type Table struct {
	Spec  // with its defaults filled in
	Round time.Duration
	Slots []Slot
	// Bounds has an element for each of Messages.
	Bounds []Bound
	// Fingerprint travels in clock frames, so that nodes with different tables do not join.
	Fingerprint uint16
	// Checksum is the whole of the sum of which Fingerprint is a part.
	Checksum uint32

	longest time.Duration // the length of the longest slot
	pause   time.Duration // frames that end further apart than this had an idle bus between them
	byID    map[canframe.ID]int
}

// A Slot is one bus slot. Its times count from the start of the round.
type Slot struct {
	Start  time.Duration // zone 1: the bus is silent
	Listen time.Duration // zone 2: frames are received
	Send   time.Duration // zone 3: frames are sent
	Stop   time.Duration // zone 4: those under way finish
	End    time.Duration
	// HardEnd is when every hard frame has arrived at the latest, by any good clock.
	HardEnd time.Duration
	// Load is the time that the hard frames take on the first bus, with the clock frame.
	Load   time.Duration
	Frames []Entry
}

// An Entry is one hard frame of a slot: a copy of a message, on a bus.
type Entry struct {
	Message, Bus int
	// Copy counts the copies of one instance from 0.
	Copy int
}

// A Bound is the worst case of a hard message, from a release until a copy has arrived.
type Bound struct {
	Latency, Jitter time.Duration
}

// Spare returns the part of the slot's zone 3 that hard frames never need.
func (t *Table) Spare(s *Slot) time.Duration { return s.Stop - s.Send - t.Margin - s.Load }

// SoftWait returns the longest time until a node's most urgent soft frame has
// been sent, whatever the others send and even if some are dead, unless HoldSoft
// is set. It returns false if no slot has that much room.
func (t *Table) SoftWait() (wait time.Duration, ok bool) {
	var missed time.Duration // the latest moment at which a frame is sure of the slot before
	for i := range 2 * len(t.Slots) {
		s := &t.Slots[i%len(t.Slots)]
		if t.Spare(s) < t.softReserve() {
			continue
		}
		round := time.Duration(i/len(t.Slots)) * t.Round
		if ok {
			wait = max(wait, round+s.End-missed)
		}
		// Later than this, a less urgent frame of the same node may have the controller.
		missed, ok = round+s.Send-t.Precision, true
	}
	return wait, ok
}

// Longest returns the length of the longest slot.
func (t *Table) Longest() time.Duration { return t.longest }

// Rotation returns the longest time between two turns of one master.
func (t *Table) Rotation() time.Duration { return time.Duration(len(t.Masters)) * t.longest }

// Cycle returns the time after which both the slots and the masters' turns
// repeat. Clock frames give the bus's time modulo this.
func (t *Table) Cycle() time.Duration { return time.Duration(len(t.Masters)) * t.Round }

// Holdover returns how long a node that is no master goes on without a correction.
func (t *Table) Holdover() time.Duration { return max(t.timeToDrift(t.Precision/2), 2*t.Rotation()) }

// Master returns whose clock frames have the given ID, as an index in Masters.
func (t *Table) Master(id canframe.ID) (master int, ok bool) {
	if turn := id - t.ClockID; turn < canframe.ID(len(t.Masters)) {
		return int(turn), true
	}
	return 0, false
}

// Hard returns the index in Messages of the given ID.
func (t *Table) Hard(id canframe.ID) (message int, ok bool) {
	message, ok = t.byID[id]
	return message, ok
}

func newTable(spec Spec, round time.Duration, slots []Slot) *Table {
	t := &Table{Spec: spec, Round: round, Slots: slots, pause: spec.longestFrame() + spec.Precision,
		byID: map[canframe.ID]int{}}
	sum := crc32.NewIEEE()
	fmt.Fprintln(sum, layoutVersion, t.Masters, t.Buses, t.Precision, t.Margin, t.HoldSoft)
	for i, m := range t.Messages {
		t.byID[m.ID] = i
		fmt.Fprintln(sum, m.ID, m.Sender, m.Time)
	}
	for _, s := range slots {
		t.longest = max(t.longest, s.End-s.Start)
		fmt.Fprintln(sum, s)
	}
	t.Checksum = sum.Sum32()
	t.Fingerprint = uint16(t.Checksum) & fingerprintMask
	t.fillBounds()
	return t
}

// releaseBefore returns the release of the instance that a slot carries.
func (m *Message) releaseBefore(s *Slot) time.Duration { return s.Start - (s.Start-m.Offset)%m.Period }

func (t *Table) fillBounds() {
	t.Bounds = make([]Bound, len(t.Messages))
	soonest := make([]time.Duration, len(t.Messages))
	for i, m := range t.Messages {
		soonest[i] = m.Deadline
	}
	for _, s := range t.Slots {
		for _, e := range s.Frames {
			m, bound := &t.Messages[e.Message], &t.Bounds[e.Message]
			release := m.releaseBefore(&s)
			soonest[e.Message] = min(soonest[e.Message], s.Send-t.Precision-release)
			bound.Latency = max(bound.Latency, s.HardEnd-release)
			bound.Jitter = bound.Latency - soonest[e.Message]
		}
	}
}
