package timing

import (
	"container/heap"
	"slices"
	"time"
)

// maxAside is how many lanes that do not fit are passed over in search of one
// that does, before a microcycle counts as full.
const maxAside = 32

// maxRehearsed bounds the work of CatchesUp, which runs on a bus thread.
const maxRehearsed = 256

// A Walker produces a Table's rows one poll at a time, in memory that does not
// depend on the macrocycle. The same walker makes the proof and drives the
// channel, so the two cannot differ. Times count from the table's start, and
// no method allocates.
//
// A caller that keeps within the polls' costs gets the table exactly. One that
// is late finds each poll waiting once, however many of its periods have passed.
// From the moment that a poll has waited a whole period until none waits, all
// periods are stretched alike, so that no poll starves.
type Walker struct {
	lanes      []lane
	microcycle time.Duration // zero when there is no table to keep to
	order      func(a, b *lane) bool
	understudy *Walker // walks ahead for CatchesUp

	// While proving, a missed poll is dropped and changes no order.
	proving bool
	onMiss  func(*lane)
	stirred int // the highest rank released or served since the survey last looked

	releases laneHeap // every lane
	ready    laneHeap // the lanes that owe polls, but for those set aside
	aside    []*lane  // too long for what is left of this microcycle
	cheapest time.Duration

	cycle, load time.Duration // this microcycle's start, and the cost of its polls so far
	behind      bool
	pass        time.Duration // of the lane last served while behind
	missed      int64
}

// A Turn is one poll's place in the table.
type Turn struct {
	// Poll is an index in the tasks that made the table.
	Poll int
	// Release and Deadline are the ends of the period that the turn belongs to.
	Release, Deadline time.Duration
}

func newWalker(lanes []lane, microcycle time.Duration, policy Policy) *Walker {
	w := &Walker{lanes: slices.Clone(lanes), microcycle: microcycle, order: byRank, cheapest: Unbounded}
	if policy == EDF {
		w.order = byDeadline
	}
	w.releases = laneHeap{make([]*lane, len(lanes)), func(a, b *lane) bool { return a.deadline < b.deadline }}
	w.ready.lanes = make([]*lane, 0, len(lanes))
	w.aside = make([]*lane, 0, min(len(lanes), maxAside))
	for i := range w.lanes {
		w.releases.lanes[i] = &w.lanes[i]
		w.cheapest = min(w.cheapest, w.lanes[i].cost)
	}
	w.Rewind()
	return w
}

// Rewind returns to time zero, where every poll is due.
func (w *Walker) Rewind() {
	for i := range w.lanes {
		l := &w.lanes[i]
		l.deadline, l.owed, l.cursor = 0, 0, 0
	}
	w.ready, w.aside = laneHeap{w.ready.lanes[:0], w.order}, w.aside[:0]
	w.cycle, w.load, w.behind = 0, 0, false
}

// Next returns the poll to start now, if there is one. Time must not run backwards.
func (w *Walker) Next(now time.Duration) (Turn, bool) {
	w.advance(now)
	l := w.head()
	if l == nil {
		return Turn{}, false
	}
	turn := Turn{Poll: int(l.polls[l.cursor]), Release: l.release(), Deadline: l.deadline}
	w.take(l, 1)
	return turn, true
}

// Due returns the start of the next microcycle that has work, or Unbounded.
// It holds after Next has returned nothing.
func (w *Walker) Due() time.Duration {
	switch {
	case len(w.lanes) == 0:
		return Unbounded
	case w.owing():
		return w.cycle + w.microcycle
	default:
		return w.releases.lanes[0].deadline
	}
}

// CatchesUp says whether every poll would still end within its period, if the
// next could not start before resume and each took as long as cost says. It is
// false for a feasible table, which must not be put off, and if catching up takes
// more than 256 polls. It holds after Next has returned nothing.
func (w *Walker) CatchesUp(resume time.Duration, cost func(poll int) time.Duration) bool {
	ahead := w.understudy
	if ahead == nil {
		return false
	}
	ahead.follow(w)
	now := resume
	for range maxRehearsed {
		turn, ok := ahead.Next(now)
		switch {
		case ahead.missed > 0:
			return false
		case ok:
			if now = plus(now, cost(turn.Poll)); now > turn.Deadline {
				return false
			}
		case ahead.owing():
			now = ahead.Due()
		default:
			return true
		}
	}
	return false
}

// follow takes the place of another walker of the same table.
func (w *Walker) follow(other *Walker) {
	copy(w.lanes, other.lanes)
	alike := func(own, others []*lane) []*lane {
		own = own[:0]
		for _, l := range others {
			own = append(own, &w.lanes[l.rank])
		}
		return own
	}
	w.releases.lanes = alike(w.releases.lanes, other.releases.lanes)
	w.ready = laneHeap{alike(w.ready.lanes, other.ready.lanes), other.ready.before}
	w.aside = alike(w.aside, other.aside)
	w.cycle, w.load, w.behind, w.pass, w.missed = other.cycle, other.load, other.behind, other.pass, 0
}

// Missed returns how many polls have lost their turn since it was last called.
func (w *Walker) Missed() int64 {
	missed := w.missed
	w.missed = 0
	return missed
}

func (w *Walker) owing() bool { return len(w.ready.lanes)+len(w.aside) > 0 }

// advance enters the microcycle that holds now, and releases what is due.
func (w *Walker) advance(now time.Duration) {
	if w.microcycle > 0 && now-w.cycle >= w.microcycle {
		w.cycle, w.load = now-now%w.microcycle, 0
		for _, l := range w.aside {
			heap.Push(&w.ready, l)
		}
		w.aside = w.aside[:0]
	}
	overrun := false
	for len(w.lanes) > 0 && w.releases.lanes[0].deadline <= now {
		l := w.releases.lanes[0]
		overrun = overrun || l.owed > 0
		w.release(l, now)
		heap.Fix(&w.releases, 0)
	}
	if !overrun {
		return
	}
	if !w.proving && !w.behind {
		w.fallBehind()
	}
	heap.Init(&w.ready) // deadlines have moved, or the order has
}

func (w *Walker) release(l *lane, now time.Duration) {
	skipped := floorDiv(now-l.deadline, l.period)
	w.missed += int64(l.owed) + skipped*int64(len(l.polls))
	l.deadline += times(skipped+1, l.period)
	if l.owed == 0 {
		l.pass = max(l.pass, w.pass)
		heap.Push(&w.ready, l)
	} else if w.proving {
		w.onMiss(l)
		l.cursor = 0
	}
	l.owed, w.stirred = len(l.polls), max(w.stirred, l.rank)
}

// fallBehind turns to stride scheduling, which shares the channel in proportion to the rates asked for.
func (w *Walker) fallBehind() {
	w.behind, w.pass, w.ready.before = true, 0, byPass
	for i := range w.lanes {
		w.lanes[i].pass = 0
	}
}

// head returns the first lane in order whose poll fits in this microcycle, or nil.
func (w *Walker) head() *lane {
	room := w.microcycle - w.load
	if w.microcycle == 0 || w.behind {
		room = Unbounded
	}
	for len(w.ready.lanes) > 0 && room >= w.cheapest && len(w.aside) < maxAside {
		if l := w.ready.lanes[0]; l.cost <= room {
			return l
		}
		w.aside = append(w.aside, heap.Pop(&w.ready).(*lane))
	}
	return nil
}

// take makes the next n polls of the head lane.
func (w *Walker) take(l *lane, n int) {
	w.load = plus(w.load, times(n, l.cost))
	l.owed, w.stirred = l.owed-n, max(w.stirred, l.rank)
	l.cursor = (l.cursor + n) % len(l.polls)
	if w.behind {
		w.pass = l.pass
		l.pass += max(l.period/time.Duration(len(l.polls)), 1)
	}
	if l.owed == 0 {
		heap.Pop(&w.ready)
	} else if w.behind {
		heap.Fix(&w.ready, 0)
	}
	if w.behind && !w.owing() {
		w.behind, w.ready.before = false, w.order
	}
}
