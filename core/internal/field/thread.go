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

	pace := newPacer(t.plan.Tick)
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
		if pace.overworked(now, core.Now()) {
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
// served at full speed; after that the thread must be idle for part of the time.
type pacer struct {
	workPerIdle int
	debt        time.Duration
	lastIdle    core.Instant
}

const (
	longestBurst = 4 * time.Millisecond
	rest         = 500 * time.Microsecond
)

func newPacer(tick time.Duration) pacer {
	if tick > 0 {
		return pacer{workPerIdle: 19} // its transfers may fill most of each tick, waiting for the hardware
	}
	return pacer{workPerIdle: 2}
}

func (p *pacer) overworked(woke, finished core.Instant) bool {
	// One long wake-up is forgiven, as it was most likely a preemption.
	worked := min(finished.Sub(woke), longestBurst/2)
	p.debt = min(max(0, p.debt-time.Duration(p.workPerIdle)*min(woke.Sub(p.lastIdle), time.Second))+worked, 2*longestBurst)
	p.lastIdle = finished
	return p.debt > longestBurst
}
