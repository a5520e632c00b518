package gateway

import (
	"context"
	"errors"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/aligned"
)

const (
	// A bus counts as stalled once it has overslept by stallMargin.
	stallMargin = 25 * time.Millisecond
	// The supervisor looks for stalls twice in the shortest stale_after, within these bounds.
	quickestStallCheck, slowestStallCheck = 50 * time.Millisecond, 250 * time.Millisecond
	// lockedStallLimit is how long a bus may stall in the middle of a write, where nobody can publish for it.
	lockedStallLimit = 500 * time.Millisecond
)

// watchStalls turns the values of a stalled bus stale on time, until ctx ends. A bus does that
// itself, but not while its process is stopped or its thread is stuck in a call to the kernel.
func (g *gateway) watchStalls(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	blocked := map[*runner]int{} // how many checks in a row have found one of its buses stalled in a write
	for {
		select {
		case <-timer.C:
			timer.Reset(aligned.Delay(g.checkStalls(blocked)))
		case <-ctx.Done():
			return
		}
	}
}

// checkStalls returns when to check again.
func (g *gateway) checkStalls(blocked map[*runner]int) (next time.Duration) {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	next = slowestStallCheck
	for _, r := range g.runners {
		checks := blocked[r]
		delete(blocked, r)
		for _, b := range r.buses {
			if b.shortestStaleAfter == 0 || !b.shared.Running.Load() {
				continue
			}
			next = min(next, max(b.shortestStaleAfter/2, quickestStallCheck))
			stall := core.Now().Sub(core.Instant(b.shared.Due.Load()))
			if stall < stallMargin {
				continue
			}
			next = stallMargin
			expired, ok := b.shared.ExpireOverdue(time.Now(), stall)
			if !ok {
				blocked[r] = checks + 1
			} else if expired > 0 {
				g.wakeReaders(b)
			}
		}
		if time.Duration(blocked[r])*stallMargin >= lockedStallLimit {
			delete(blocked, r)
			r.child.Kill(errors.New("it hung while it was publishing, and was killed"))
		}
	}
	return next
}
