package field

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// pulseInterval is the longest that a bus thread goes without a sign of life.
const pulseInterval = 250 * time.Millisecond

// A thread is the OS thread of one bus.
type thread struct {
	*host
	plan     *core.Plan
	sleeper  *sleeper
	stopping atomic.Bool
}

// run says on claimed what the thread could not have, and then serves the bus until stop.
func (t *thread) run(claimed chan<- shortfall) {
	runtime.LockOSThread() // never undone: the thread ends with the goroutine
	missing := claimThread(t.plan.Bus)
	t.bus.Realtime.Store(t.plan.Bus.Priority > 0 && missing.priority == nil)
	t.bus.Running.Store(true)
	claimed <- missing

	var pace pacer
	driverDue, wake := core.Never, core.Now()
	for !t.stopping.Load() {
		ready := t.sleeper.sleep(wake)
		now := core.Now()
		t.begin(now)
		t.bus.Pulse.Store(int64(now))
		t.noteLateness(driverDue, t.plan.Tick)
		for i := range ready {
			t.driver.Readable(now, int(ready[i].Fd))
		}
		driverDue, wake = t.cycle()
		wake = min(wake, driverDue, now.Add(pulseInterval))
		if driverDue <= now {
			driverDue = core.Never // more work, and no deadline to be late for
		}
		// A bus with a tick sleeps in every one, and its transfers wait for the hardware.
		if t.plan.Tick == 0 && pace.overworked(now, core.Now()) {
			t.bus.Rests.Add(1)
			sleepUntil(core.Now().Add(rest))
		}
	}
}

func (t *thread) stop() {
	t.stopping.Store(true)
	t.bus.Bell.Ring()
}

// A pacer keeps a flooded real-time thread from starving the machine. A burst is
// served at full speed; after that the thread works two thirds of the time at most.
type pacer struct {
	debt     time.Duration
	lastIdle core.Instant
}

const (
	longestBurst = 4 * time.Millisecond
	rest         = 500 * time.Microsecond
)

func (p *pacer) overworked(woke, finished core.Instant) bool {
	p.debt = max(0, p.debt-2*woke.Sub(p.lastIdle)) + finished.Sub(woke)
	// The cap forgives a long wake-up that was really a preemption.
	p.debt, p.lastIdle = min(p.debt, longestBurst+2*rest), finished
	return p.debt > longestBurst
}
