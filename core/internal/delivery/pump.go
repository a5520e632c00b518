package delivery

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

const (
	// roundSize bounds the bytes that a lane takes from a ring while it is locked.
	roundSize = 32 << 10
	// longestNap bounds how long samples gather in the rings when no lane is in a hurry.
	longestNap = 25 * time.Millisecond
	// fastestFill is the bytes a second, a million samples, that no bus exceeds.
	fastestFill = 32e6
)

// The pump is the one reader of the rings.
type pump struct {
	Source
	lanes []*lane
	// napLimit is the time in which no ring can fill by more than a quarter.
	napLimit time.Duration
	pulse    atomic.Int64
	heads    []uint64 // of the rings, when the round began
	held     []uint64 // the oldest position that a lane holds in each
}

func newPump(source Source) *pump {
	p := &pump{Source: source, napLimit: longestNap, heads: make([]uint64, len(source.Rings)), held: make([]uint64, len(source.Rings))}
	for _, ring := range source.Rings {
		p.napLimit = min(p.napLimit, time.Duration(float64(ring.Size())/4/fastestFill*float64(time.Second)))
	}
	p.pulse.Store(int64(core.Now()))
	return p
}

func (p *pump) run(ctx context.Context) {
	for ctx.Err() == nil {
		now := core.Now()
		p.pulse.Store(int64(now))
		fresh, more := p.look(), false
		for _, l := range p.lanes {
			more = l.take(now, roundSize) || more
		}
		pace := p.tend(now)
		switch {
		case more:
		case fresh && pace.nap > 0:
			// With the bell unarmed, a sample costs its bus no system call and us no wake-up.
			time.Sleep(min(pace.nap, pace.tend))
		default:
			if p.Bell.Arm(); !p.grown() {
				p.Bell.Wait(ctx, pace.tend)
			}
		}
	}
}

// look notes the rings' heads, and reports whether any has moved.
func (p *pump) look() bool {
	grown := p.grown()
	for i, ring := range p.Rings {
		p.heads[i] = ring.Head()
	}
	return grown
}

func (p *pump) grown() bool {
	for i, ring := range p.Rings {
		if ring.Head() != p.heads[i] {
			return true
		}
	}
	return false
}

// A pace says how soon a lane needs the pump again.
type pace struct {
	nap  time.Duration // how long a new sample may lie in its ring
	tend time.Duration // how long the pump may sleep if none comes
}

// tend lets each lane see to its deadlines, and releases what none holds.
func (p *pump) tend(now core.Instant) pace {
	all := pace{nap: p.napLimit, tend: time.Second}
	for i, ring := range p.Rings {
		p.held[i] = ring.Head()
	}
	for _, l := range p.lanes {
		one := l.tend(now, p.held)
		all = pace{nap: min(all.nap, one.nap), tend: min(all.tend, one.tend)}
	}
	for i, ring := range p.Rings {
		if p.held[i] != ring.Released() {
			ring.Release(p.held[i])
		}
	}
	return all
}
