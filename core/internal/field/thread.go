package field

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/producer"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A thread is the OS thread of one bus.
type thread struct {
	host     *producer.Host
	plan     *core.Plan
	bus      *shm.Bus
	sleeper  *sleeper
	drainer  producer.Drainer // nil if the driver has no Drain method
	stopping atomic.Bool
	stopped  chan struct{}
}

func newThread(bus producer.Bus) (*thread, error) {
	sleeper, err := newSleeper(bus.Shared.Bell)
	if err != nil {
		return nil, err
	}
	open := func(host *producer.Host) core.Driver { return bus.Plan.Open(host) }
	t := &thread{
		host: producer.New(bus, sleeper, open, core.Now()), plan: bus.Plan, bus: bus.Shared,
		sleeper: sleeper, stopped: make(chan struct{}),
	}
	t.drainer, _ = t.host.Driver().(producer.Drainer)
	return t, nil
}

// run reports on claimed what the kernel refused the thread, and then serves the bus until stop.
func (t *thread) run(claimed chan<- refusals) {
	defer close(t.stopped)
	runtime.LockOSThread() // never undone: the thread ends with the goroutine
	refused := claimThread(t.plan.Bus)
	t.bus.Realtime.Store(t.plan.Bus.Priority > 0 && refused.priority == nil)
	t.bus.Running.Store(true)
	claimed <- refused

	driver, pace := t.host.Driver(), newPacer(t.plan.Tick)
	driverDue, wake, stopBy := core.Never, core.Now(), core.Never
	for {
		if t.stopping.Load() {
			stopBy = min(stopBy, core.Now().Add(producer.DrainTimeout))
			if t.drainer == nil || t.drainer.Drain() || core.Now() >= stopBy {
				return
			}
			wake = min(wake, core.Now().Add(producer.DrainInterval))
		}
		ready := t.sleeper.sleep(wake)
		now := core.Now()
		t.host.Begin(now)
		t.host.NoteLateness(driverDue, t.plan.Tick)
		for i := range ready {
			driver.Readable(now, int(ready[i].Fd))
		}
		driverDue, wake = t.host.Cycle()
		if driverDue <= now {
			driverDue = core.Never // more work, and no deadline to be late for
		}
		if pace.overworked(now, core.Now()) {
			t.bus.Rests.Add(1)
			sleepUntil(core.Now().Add(rest))
		}
	}
}

// stop ends the thread, and gives the driver a moment to release its ports.
func (t *thread) stop() {
	t.stopping.Store(true)
	t.bus.Bell.Ring()
	<-t.stopped
	closed := make(chan struct{})
	t.bus.Retain() // Close may still set the driver's metrics
	go func() {
		defer close(closed)
		defer t.bus.Release()
		t.host.Driver().Close()
		t.sleeper.close()
	}()
	select {
	case <-closed:
	case <-time.After(closeTimeout):
	}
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
	earned := time.Duration(p.workPerIdle) * min(woke.Sub(p.lastIdle), time.Second)
	p.debt = min(max(0, p.debt-earned)+worked, 2*longestBurst)
	p.lastIdle = finished
	return p.debt > longestBurst
}
