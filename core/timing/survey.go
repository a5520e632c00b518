package timing

import (
	"container/heap"
	"time"
)

// A survey gives up after this much work, so that any table gets a prompt answer.
const (
	baseSteps    = 200_000
	stepsPerPoll = 200
	pollsPerStep = 16 // neighbours in a lane are far cheaper than a turn of the heaps
)

func (t *Table) allowedSteps() int { return baseSteps + stepsPerPoll*len(t.polls) }

// A survey is what one walk through a macrocycle found.
type survey struct {
	polls  []sighting
	missed bool

	widest time.Duration // of the aperiodic windows
	// Of the windows that hold the longest command: where the first starts, where
	// the last ends, and the longest time between two.
	roomy                     bool
	firstStart, lastEnd, wait time.Duration
}

// A sighting is where a poll fell, counted from its release.
type sighting struct {
	earliest time.Duration // the start of its microcycle
	latest   time.Duration // the end of its transaction
}

// A batch is neighbours in a lane that are polled one after another.
type batch struct {
	lane  *lane
	polls []int32
	start time.Duration
}

// prover returns a walker that keeps strictly to the table's rule.
func (t *Table) prover(onMiss func(*lane)) *Walker {
	w := newWalker(t.lanes, t.microcycle, t.policy)
	w.proving, w.onMiss = true, onMiss
	return w
}

// fill yields the polls of the microcycle that starts at the given time, each at its full cost.
func (w *Walker) fill(start time.Duration, yield func(batch)) {
	w.advance(start)
	for l := w.head(); l != nil; l = w.head() {
		n := int(min(int64(l.owed), floorDiv(w.microcycle-w.load, l.cost)))
		yield(batch{l, l.polls[l.cursor : l.cursor+n], start + w.load})
		w.take(l, n)
	}
}

// surveyOf returns nil if the macrocycle is too long to walk.
func surveyOf(t *Table, trial bool) *survey {
	s := &survey{polls: make([]sighting, len(t.polls))}
	if len(t.lanes) == 0 {
		s.widest = Unbounded
		return s
	}
	for i := range s.polls {
		s.polls[i].earliest = Unbounded
	}
	steps := t.allowedSteps()
	w := t.prover(func(l *lane) {
		s.missed = true
		steps -= l.owed / pollsPerStep
		for _, poll := range l.polls[l.cursor:] {
			s.polls[poll].latest = Unbounded
		}
	})
	repeats := repeatsOf(t.lanes)
	for now := time.Duration(0); now < t.macrocycle; {
		if trial && s.missed {
			return s
		}
		w.stirred = 0
		w.fill(now, func(b batch) {
			s.sight(b, now)
			steps -= 1 + len(b.polls)/pollsPerStep
		})
		if steps -= len(w.aside); steps < 0 {
			return nil
		}
		s.window(now+w.load, w.Due(), t.command)
		now = repeats.skip(w, s, w.Due())
	}
	w.advance(t.macrocycle) // whatever is still owed is missed
	return s
}

func (s *survey) sight(b batch, cycle time.Duration) {
	earliest, end := cycle-b.lane.release(), b.start-b.lane.release()
	for _, poll := range b.polls {
		end += b.lane.cost
		seen := &s.polls[poll]
		seen.earliest, seen.latest = min(seen.earliest, earliest), max(seen.latest, end)
	}
}

func (s *survey) window(start, end, command time.Duration) {
	s.widest = max(s.widest, end-start)
	if end-start < max(command, 1) {
		return
	}
	if s.roomy {
		s.wait = max(s.wait, start-s.lastEnd)
	} else {
		s.roomy, s.firstStart = true, start
	}
	s.lastEnd = end
}

// commandResponse takes the worst arrival: just after another command has begun
// so late in a window that this one no longer fits behind it.
func (s *survey) commandResponse(t *Table) time.Duration {
	switch {
	case len(t.lanes) == 0 || t.command == 0:
		return times(2, t.command)
	case !s.roomy:
		return Unbounded
	default:
		return plus(max(s.wait, t.macrocycle-s.lastEnd+s.firstStart), times(3, t.command))
	}
}

// A repeat is the pattern that the faster lanes make while the slower ones rest.
// Once it has been seen twice, further rounds of it show nothing new. Skipping
// them lets a table with periods of 1 ms and of a day be proved in a moment.
type repeat struct {
	lanes  int           // how many of the fastest lanes take part
	length time.Duration // their common multiple
	since  time.Duration // from when no other lane has been released or served
}

type repeats []repeat

// roundsWalked counts the round that a slower lane disturbs, and the two after it.
const roundsWalked = 3

// repeatsOf lists the patterns that are short beside the next slower period.
func repeatsOf(lanes []lane) repeats {
	var found repeats
	length := lanes[0].period
	for i, l := range lanes {
		if l.period > times(roundsWalked, length) {
			found = append(found, repeat{lanes: i, length: length})
		}
		length = lcm(length, l.period)
	}
	return found
}

// skip moves the walker past rounds that repeat, and returns the time that it reaches.
func (all repeats) skip(w *Walker, s *survey, now time.Duration) time.Duration {
	for i := range all {
		r := &all[i]
		if w.stirred >= r.lanes {
			r.since = now
		} else if now%r.length == 0 && now-r.since >= 2*r.length {
			// The leap may end a round of the next longer pattern, which can then leap too.
			leap := r.leap(w, now)
			if s.roomy && s.lastEnd > now-r.length {
				s.lastEnd += leap
			}
			now += leap
		}
	}
	return now
}

// leap moves the pattern's lanes on by all the rounds that end before a slower lane is released.
func (r *repeat) leap(w *Walker, now time.Duration) time.Duration {
	resume := Unbounded
	for i := r.lanes; i < len(w.lanes); i++ {
		resume = min(resume, w.lanes[i].deadline)
	}
	if w.owing() { // under EDF, a lane that waits moves ahead in the last round before its deadline
		resume = max(now, resume-r.length)
	}
	leap := times(floorDiv(resume-now, r.length), r.length)
	if leap > 0 {
		for i := range r.lanes {
			w.lanes[i].deadline += leap
		}
		heap.Init(&w.releases)
	}
	return leap
}
