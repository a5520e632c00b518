package hybrid

import (
	"cmp"
	"time"

	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
)

// Limits of one schedule.
const (
	MaxMasters  = 16 // a clock frame names one in four bits
	MaxMessages = 512
	MaxSlots    = 16384
	MaxFrames   = 100_000 // hard frames in a round
	MaxRound    = 10 * time.Minute
)

// A Redundancy says where the copies of a message go.
type Redundancy string

// The kinds of redundancy.
const (
	InSlot  Redundancy = "slot"
	InSlots Redundancy = "slots"
	OnBuses Redundancy = "buses"
)

// A Message is a hard message. An instance of it is released Offset into each
// Period, and all its copies have arrived within Deadline of that.
type Message struct {
	Name   string
	ID     canframe.ID
	Sender int // an index in Spec.Nodes
	// Time is the longest that one frame of it takes.
	Time time.Duration
	// Offset plus Deadline is at most Period.
	Period, Offset, Deadline time.Duration
	// Copies is at least 1, and with OnBuses at most Spec.Buses.
	Copies     int
	Redundancy Redundancy
}

// A Spec is what the scheduler is asked for.
type Spec struct {
	Nodes []string
	// Masters are indexes in Nodes, in the order of their turns. There is at least one.
	Masters  []int
	Messages []Message
	// Buses counts the parallel buses. Soft frames and single copies use the first.
	Buses int

	// Precision is the most by which two good clocks differ: the paper's δ.
	Precision time.Duration
	// Tolerance is the largest skew that a node accepts: the paper's δmax.
	Tolerance time.Duration
	// Drift bounds every oscillator's error, in parts per million. It is at least 1.
	Drift int
	// Margin is how late a node may wake and still send its hard frames. It is more than 0.
	Margin time.Duration

	// ClockID is the ID of the first master's clock frames; the others' follow it.
	ClockID canframe.ID
	// ClockTime and SoftTime are the longest that a clock frame and a soft frame take.
	ClockTime, SoftTime time.Duration
	// HoldSoft keeps soft frames out of a slot that lacks a hard frame.
	HoldSoft bool

	// These are derived where they are zero.
	Zone1, Zone2, Zone4, LongestSlot time.Duration
}

// LeastZone4 returns the precision plus one frame for each node. The paper needs
// only one frame, since it can disable a controller. SocketCAN cannot, so the
// soft frame that each node has queued when zone 3 ends must still fit.
func (s *Spec) LeastZone4() time.Duration {
	return s.Precision + max(s.longestFrame(), time.Duration(len(s.Nodes))*s.SoftTime)
}

func (s *Spec) longestFrame() time.Duration {
	longest := max(s.ClockTime, s.SoftTime)
	for _, m := range s.Messages {
		longest = max(longest, m.Time)
	}
	return longest
}

func (s *Spec) fillDefaults() {
	const usualSlot = 100 * time.Millisecond // longer ones make joining slow
	s.Tolerance = cmp.Or(s.Tolerance, s.Precision/2)
	s.Zone1 = cmp.Or(s.Zone1, s.Precision)
	s.Zone2 = cmp.Or(s.Zone2, s.Precision)
	s.Zone4 = cmp.Or(s.Zone4, s.LeastZone4())
	if s.LongestSlot == 0 {
		var allHard time.Duration
		for _, m := range s.Messages {
			allHard += time.Duration(m.Copies) * m.Time
		}
		s.LongestSlot = max(usualSlot, 4*s.slotFor(s.ClockTime+allHard))
	}
	s.LongestSlot = min(s.LongestSlot, s.driftLimit())
}

// slotFor returns the least slot that holds hard frames of the given total time.
func (s *Spec) slotFor(load time.Duration) time.Duration {
	return s.Zone1 + s.Zone2 + s.Margin + load + s.Zone4
}

// hardEnd returns how far into a slot hard frames of the given total time have
// arrived at the latest, by any good clock.
func (s *Spec) hardEnd(load time.Duration) time.Duration {
	return s.Zone1 + s.Zone2 + s.Margin + load + s.Precision
}

// softReserve returns the spare time that lets every node queue a soft frame
// even after waiting in vain for a dead one, and waking late.
func (s *Spec) softReserve() time.Duration { return 2*s.Precision + s.Margin + 1 }

// driftLimit returns the longest slot with which drift uses no more than a quarter
// of the tolerance, even when only one master is left.
func (s *Spec) driftLimit() time.Duration {
	return s.timeToDrift(s.Tolerance/4) / time.Duration(len(s.Masters))
}

// timeToDrift returns how soon two clocks that err opposite ways differ by skew.
func (s *Spec) timeToDrift(skew time.Duration) time.Duration {
	return skew * 1_000_000 / time.Duration(2*s.Drift)
}
