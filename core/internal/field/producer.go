package field

import (
	"math"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A producer is the one writer of a bus's variables. It keeps the table current,
// decides which readings become samples, and turns neglected variables stale.
type producer struct {
	table, sampled shm.Table
	bus            *shm.Bus
	states         []state // by core.Variable.ID, from first
	first          int
	timers         timers
	owed           owedQueue
	consumers      map[*state][]*shm.Bell // the buses that follow a variable

	now        core.Instant
	wallOffset int64
	reason     [core.MaxReason]byte
}

// A state is what the producer remembers of one variable beside its table entry.
type state struct {
	variable *core.Variable
	entry    shm.Entry // Value.Data is the state's own; Reason is set only while it is written
	reason   string
	sent     core.Value // the last sample's value, which a deadband is measured from
	sentAt   core.Instant
	sentTime int64 // the last sample's time of acquisition
	// staleAt is when the variable turns stale for staleReason, unless it is refreshed.
	staleAt     core.Instant
	staleReason string
	timer       int32 // the place in timers
	held        bool  // a change waits for min_interval
	kept        bool  // the last sample is in the sampled table
	queued      bool  // it is in owedQueue
	followed    bool  // it has consumers
}

const (
	reasonLate       = "not refreshed in time"
	reasonNeverRead  = "no value has arrived yet"
	reasonNotAfresh  = "not refreshed since the link came back"
	reasonWritten    = "written since it was last read"
	reasonNotRestart = "not refreshed since the field process restarted"

	// A variable gets between these times for its first value, so that a port can open.
	shortestGrace, longestGrace = time.Second, 5 * time.Second

	// tendLimit bounds the timers and owed samples that one wake-up deals with.
	tendLimit = 128
	// owedRetry is how often a full ring is tried again.
	owedRetry = 10 * time.Millisecond
)

// newProducer takes over from whatever an earlier field process left in the table.
func newProducer(region *shm.Region, plan *core.Plan, now core.Instant) *producer {
	p := &producer{table: region.Variables, sampled: region.Sampled, bus: region.Buses[plan.Index], consumers: map[*state][]*shm.Bell{}}
	count := 0
	for _, d := range plan.Devices {
		count += len(d.AllVariables)
	}
	p.states, p.timers, p.owed.states = make([]state, 0, count), make(timers, 0, count), make([]*state, count)
	p.begin(now)
	scratch := shm.NewScratch()
	for _, d := range plan.Devices {
		for _, v := range d.AllVariables {
			p.first = v.ID - len(p.states)
			p.states = append(p.states, state{variable: v})
			if !v.WriteOnly {
				p.restore(p.stateOf(v), scratch)
			}
		}
	}
	return p
}

func (p *producer) restore(s *state, scratch *shm.Scratch) {
	v := s.variable
	p.table.Get(v.ID, &s.entry, scratch)
	s.entry.Value.Data = append(make([]byte, 0, v.Size), s.entry.Value.Data...)
	s.reason, s.entry.Reason = string(s.entry.Reason), nil
	s.sent.Data, s.sentAt = make([]byte, 0, v.Size), p.now
	s.staleAt = core.Never
	p.timers.add(s)
	if s.entry.Time == 0 {
		p.expect(s, reasonNeverRead)
	} else {
		p.expect(s, reasonNotRestart)
	}
	p.owed.note(s)
}

func (p *producer) stateOf(v *core.Variable) *state { return &p.states[v.ID-p.first] }

// begin starts a wake-up.
func (p *producer) begin(now core.Instant) { p.now, p.wallOffset = now, now.UnixNano()-int64(now) }

// Put implements core.Table.
func (p *producer) Put(v *core.Variable, raw core.Value, at core.Instant) {
	raw, err := v.Conform(raw)
	if err != nil {
		p.Bad(v, err.Error(), at)
		return
	}
	p.acquire(p.stateOf(v), raw, core.Good, "", at)
}

// Bad implements core.Table.
func (p *producer) Bad(v *core.Variable, reason string, at core.Instant) {
	p.acquire(p.stateOf(v), core.Value{}, core.Bad, reason, at)
}

func (p *producer) acquire(s *state, raw core.Value, quality core.Quality, reason string, at core.Instant) {
	v, e := s.variable, &s.entry
	if v.WriteOnly {
		return
	}
	newQuality := quality != e.Quality || reason != s.reason
	differs := newQuality || !raw.Equal(e.Value)
	raw.Data = append(e.Value.Data[:0], raw.Data...)
	e.Value, e.Quality, e.Time, s.reason = raw, quality, int64(at)+p.wallOffset, reason
	s.staleAt, s.staleReason = core.Never, reasonLate
	if v.StaleAfter > 0 {
		s.staleAt = at.Add(v.StaleAfter)
	}
	s.held = v.Publish == "always" || s.moved()
	if newQuality || s.held && p.now >= s.earliestSample() {
		p.publish(s)
	} else {
		p.putUnpublished(s)
	}
	p.timers.advance(s)
	if differs {
		p.wakeConsumers(s)
	}
}

// putUnpublished shows a reading that is no sample. It first keeps what it replaces,
// so that a repeat of the last sample can be exact. An owed one is yet to be made.
func (p *producer) putUnpublished(s *state) {
	if !s.kept && !s.entry.Owed {
		p.sampled.Put(&shm.Entry{ID: s.entry.ID, Seq: s.entry.Seq, Time: s.sentTime, Value: s.sent})
		s.kept = true
	}
	p.table.Put(p.entryOf(s))
}

// moved reports whether the value differs enough from the last sample's to be published.
func (s *state) moved() bool {
	v, value := s.variable, s.entry.Value
	if v.Deadband == nil || *v.Deadband == 0 || !value.Numeric() {
		return !value.Equal(s.sent)
	}
	// The margin keeps 21.6 − 21.5, which is a shade over 0.1 in binary, from passing a deadband of 0.1.
	const margin = 1 + 1e-9
	step := distance(value, s.sent)
	if v.Scale != 0 {
		step *= math.Abs(v.Scale)
	}
	return step > *v.Deadband*margin
}

// distance subtracts integers as such, since a float64 cannot tell large neighbours apart.
func distance(a, b core.Value) float64 {
	switch {
	case a.Kind == core.KindUint:
		return float64(max(a.Bits, b.Bits) - min(a.Bits, b.Bits))
	case a.Kind != core.KindInt:
		return math.Abs(a.Float() - b.Float())
	case int64(a.Bits) > int64(b.Bits):
		return float64(a.Bits - b.Bits)
	default:
		return float64(b.Bits - a.Bits)
	}
}

// Stale implements core.Table.
func (p *producer) Stale(v *core.Variable, reason string) {
	s := p.stateOf(v)
	s.staleAt = core.Never
	if v.WriteOnly || s.entry.Quality == core.Stale && s.reason == reason {
		return
	}
	s.entry.Quality, s.reason = core.Stale, reason
	p.publish(s)
	p.timers.advance(s)
	p.wakeConsumers(s)
}

// overwritten notes a write that the device has or may have taken. A reading
// that never ages would otherwise stay good for ever, and wrong.
func (p *producer) overwritten(v *core.Variable, raw core.Value) {
	if e := &p.stateOf(v).entry; v.StaleAfter == 0 && e.Quality == core.Good && !raw.Equal(e.Value) {
		p.Stale(v, reasonWritten)
	}
}

// expect gives a stale variable some time to be refreshed, and then a reason that is up to date.
func (p *producer) expect(s *state, reason string) {
	if s.variable.WriteOnly || s.entry.Quality != core.Stale {
		return
	}
	grace := longestGrace
	if after := s.variable.StaleAfter; after > 0 {
		grace = min(max(after, shortestGrace), longestGrace)
	}
	s.staleAt, s.staleReason = p.now.Add(grace), reason
	p.timers.advance(s)
}

func (p *producer) entryOf(s *state) *shm.Entry {
	s.entry.Reason = shm.AppendReason(p.reason[:0], s.reason)
	return &s.entry
}

func (p *producer) publish(s *state) {
	p.bus.Publish(p.entryOf(s))
	p.noteSent(s)
}

func (p *producer) noteSent(s *state) {
	value := s.entry.Value
	value.Data = append(s.sent.Data[:0], value.Data...)
	s.sent, s.sentAt, s.sentTime = value, p.now, s.entry.Time
	s.held, s.kept = false, false
	p.owed.note(s)
}

func (p *producer) addConsumer(v *core.Variable, bell *shm.Bell) {
	if s := p.stateOf(v); !slices.Contains(p.consumers[s], bell) {
		s.followed, p.consumers[s] = true, append(p.consumers[s], bell)
	}
}

func (p *producer) wakeConsumers(s *state) {
	if !s.followed {
		return
	}
	for _, bell := range p.consumers[s] {
		bell.Ring()
	}
}

func (s *state) earliestSample() core.Instant {
	if interval := s.variable.MinInterval; interval != nil {
		return s.sentAt.Add(*interval)
	}
	return s.sentAt
}

// sampleDue returns when a sample goes out even if no reading comes.
func (s *state) sampleDue() core.Instant {
	if s.held {
		return s.earliestSample()
	}
	if heartbeat := s.variable.Heartbeat; heartbeat != nil && *heartbeat > 0 && s.entry.Seq > 0 {
		return max(s.sentAt.Add(*heartbeat), s.earliestSample())
	}
	return core.Never
}

func (s *state) due() core.Instant { return min(s.staleAt, s.sampleDue()) }

// tend does what time alone brings about, and returns when there is more.
func (p *producer) tend() (next core.Instant) {
	for range tendLimit {
		if p.timers.next() > p.now {
			break
		}
		s := p.timers.first()
		if s.staleAt <= p.now {
			p.Stale(s.variable, s.staleReason)
		} else if s.sampleDue() <= p.now {
			p.publish(s)
		}
		p.timers.reset(s)
	}
	return min(p.timers.next(), p.payOwed())
}

// payOwed publishes the newest value of variables whose last sample found the ring full.
func (p *producer) payOwed() (next core.Instant) {
	for range tendLimit {
		s := p.owed.first()
		if s == nil {
			return core.Never
		}
		if s.entry.Owed {
			if p.bus.Offer(p.entryOf(s)); s.entry.Owed {
				return p.now.Add(owedRetry)
			}
			p.noteSent(s)
		}
		p.owed.removeFirst()
	}
	return p.now
}
