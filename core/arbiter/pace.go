package arbiter

import (
	"cmp"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// A pace is what a channel's transactions have really taken of late. Worst
// cases are often far above that, so it decides about the commands that the
// proof has no room for.
type pace struct {
	schedule *Schedule
	polls    []pollTimes

	// left is what the polls that have the shortest period leave of it, if each takes its best time.
	shortest, left time.Duration

	shares   [8]float64 // the share of its cost that each of the last few jobs took
	next     int        // the oldest of those
	commands peak[float64]
	windows  peak[time.Duration]
}

// pollTimes are zero until they have been measured.
type pollTimes struct{ last, previous, best time.Duration }

func newPace(s *Schedule) pace {
	p := pace{schedule: s, polls: make([]pollTimes, len(s.channel.Polls))}
	for _, poll := range s.channel.Polls {
		if poll.Period > 0 {
			p.shortest = min(cmp.Or(p.shortest, poll.Period), poll.Period)
		}
	}
	p.left = p.shortest
	p.commands.span, p.windows.span = time.Second, time.Second/2
	return p
}

func (p *pace) notePoll(poll int, took time.Duration) {
	if took <= 0 {
		return // the driver skipped it
	}
	slot, t := p.schedule.pollSlot(poll), &p.polls[poll]
	p.noteShare(took, slot)
	t.last, t.previous = took, t.last
	// One time alone may be a stall. Time beyond the slot is a fault of the device, and no reason to blame the periods.
	if best := min(t.last, t.previous, slot); t.best == 0 || best < t.best {
		if p.schedule.channel.Polls[poll].Period == p.shortest {
			p.left += t.best - best
		}
		t.best = best
	}
}

// noteCommand remembers it for longer than a poll, as a device may be slower to write than to read.
func (p *pace) noteCommand(now core.Instant, took, slot time.Duration) {
	p.commands.note(now, p.noteShare(took, slot))
}

func (p *pace) noteShare(took, slot time.Duration) float64 {
	share := float64(took) / float64(max(p.cost(slot), 1))
	p.shares[p.next], p.next = share, (p.next+1)%len(p.shares)
	return share
}

// ofPoll returns the time to expect for a poll.
func (p *pace) ofPoll(poll int) time.Duration {
	if took := max(p.polls[poll].last, p.polls[poll].previous); took > 0 {
		return p.schedule.slot(took)
	}
	return p.schedule.pollSlot(poll)
}

// ofCommand returns the time to expect for a command.
func (p *pace) ofCommand(now core.Instant, slot time.Duration) time.Duration {
	const allowance = 1.25
	share := max(slices.Max(p.shares[:]), p.commands.value(now))
	return p.schedule.slot(time.Duration(min(allowance*share, 1) * float64(p.cost(slot))))
}

// cost takes the margin off a slot, as it would make a short poll look quick.
func (p *pace) cost(slot time.Duration) time.Duration { return slot - p.schedule.slot(0) }

// A peak is the greatest value noted in the last one to two spans.
type peak[T cmp.Ordered] struct {
	span            time.Duration
	since           core.Instant
	current, before T
}

func (p *peak[T]) note(now core.Instant, value T) {
	p.age(now)
	p.current = max(p.current, value)
}

func (p *peak[T]) value(now core.Instant) T {
	p.age(now)
	return max(p.current, p.before)
}

func (p *peak[T]) age(now core.Instant) {
	var zero T
	switch age := now.Sub(p.since); {
	case age >= 2*p.span:
		p.since, p.current, p.before = now, zero, zero
	case age >= p.span:
		p.since, p.current, p.before = p.since.Add(p.span), zero, p.current
	}
}
