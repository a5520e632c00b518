// Package producer is everything that a bus needs besides its protocol.
//
// A driver reports what happens on the wire: a value was read, a device was lost, a
// command has ended. The [Host] behind it decides which readings become samples, numbers
// them, turns neglected variables stale, passes commands on and feeds followers. It
// keeps all of this in the bus's shared memory.
//
// A Host has no goroutine or clock of its own, and does not allocate once it is made. Two
// runners call it: package field on a real-time thread, and package sources under a mutex.
// Each wake-up is [Host.Begin], any input for the driver, and [Host.Cycle].
package producer

import (
	"sync/atomic"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// MaxSleep is the longest that a runner may let a Host go without a wake-up.
const MaxSleep = 250 * time.Millisecond

// A Bus is what a runner needs in order to start one bus.
type Bus struct {
	Plan   *core.Plan
	Shared *shm.Bus
	Region *shm.Region
	// Wiring may be nil if the bus reads no other bus, and no other bus reads it.
	Wiring *Wiring
}

// A Running is a bus that a runner has started.
type Running struct {
	Host *Host
	// Stop returns once the bus has stopped for good, and will not touch its shared memory again.
	Stop func()
}

// A Host implements core.Host, core.Diagnostics and core.Handover for one bus.
type Host struct {
	*variables
	core.Waker
	region  *shm.Region
	driver  core.Driver
	methods []*core.Method

	links     []link // by the device's index
	slots     []slot
	free      []*slot
	wiring    *Wiring
	followers followers
	readBacks readBacks
	update    atomic.Pointer[Update]
	// signalled is the sample ring's head when the uplink process was last woken.
	signalled uint64

	warnings   [shm.MaxWarnings]warning
	textBuffer [core.MaxWarning]byte
}

// A link is what the driver last said about reaching a device.
type link struct {
	known     bool
	lost      string
	followers []*follower
}

// New takes over whatever an earlier producer left in the bus's memory, and opens the driver.
func New(bus Bus, waker core.Waker, open func(*Host) core.Driver, now core.Instant) *Host {
	plan := bus.Plan
	h := &Host{
		variables: newVariables(plan, bus.Shared, now), Waker: waker, region: bus.Region, methods: shm.MethodsOf(plan),
		links: make([]link, len(plan.Devices)), slots: make([]slot, core.MaxCommands),
	}
	h.onReading = h.readBack
	size := shm.LargestValue(plan)
	for i := range h.slots {
		h.slots[i].command.Ticket, h.slots[i].data = uint64(i), make([]byte, 0, size)
		h.free = append(h.free, &h.slots[i])
	}
	for i, d := range plan.Devices {
		for _, v := range d.AllVariables {
			if v.Follows != "" {
				h.links[i].followers = append(h.links[i].followers, h.followers.add(v))
			}
		}
	}
	h.restoreReadBacks()
	h.bus.Readings.Reopen()
	if bus.Wiring != nil {
		h.rewire(bus.Wiring)
		h.logRestart()
	}
	h.bus.RejectWaiting([]byte("the bus was not running"))
	h.bus.Due.Store(int64(now)) // or the time before the first cycle would count as a stall
	h.bus.BindMetrics(plan)
	h.driver = open(h)
	return h
}

// Driver returns the driver that New opened.
func (h *Host) Driver() core.Driver { return h.driver }

// Cycle does the work of one wake-up. It returns when the driver next has work, and
// when the runner must wake the Host at the latest.
func (h *Host) Cycle() (driverDue, wake core.Instant) {
	h.bus.LastWake.Store(int64(h.now))
	if rung := h.bus.Bell.Arm(); rung || min(h.followers.due, h.readBacks.due) <= h.now {
		h.applyUpdate()
		h.repeatReadings()
		h.takeCommands()
		h.feedFollowers()
		h.requestReadBacks()
	}
	driverDue = h.driver.Step(h.now)
	wake = min(driverDue, h.runTimers(), h.followers.due, h.readBacks.due, h.now.Add(MaxSleep))
	h.bus.Due.Store(int64(wake))
	h.SignalSamples()
	return driverDue, wake
}

// SignalSamples wakes the uplink process if there are new samples, and computed buses if
// there are new readings. Cycle ends with it.
func (h *Host) SignalSamples() {
	h.completeReadings()
	if head := h.bus.Samples.Head(); head != h.signalled {
		h.signalled = head
		h.region.SampleBell.Ring()
	}
}

// OnlyBatched reports whether the bus's readings go nowhere but into batches: no follower, computed variable or
// client is waiting for them. A driver may then read its input a few milliseconds late, to wake less often.
func (h *Host) OnlyBatched() bool {
	feedsOthers := h.wiring != nil && (len(h.wiring.Followed) > 0 || len(h.wiring.Logged) > 0)
	return !feedsOthers && h.region.OnlyBatches.Load()
}

// NeedsEarlierCycle reports whether a call between two cycles has made work that cannot wait for the planned one.
func (h *Host) NeedsEarlierCycle() bool {
	due := min(h.timers.next(), h.followers.due, h.readBacks.due)
	if h.deferred.count > 0 {
		due = min(due, h.now.Add(deferredRetry))
	}
	return due < core.Instant(h.bus.Due.Load())
}

// report sends a result or an event to the uplink process.
func (h *Host) report(ring *shm.Ring, m *shm.Message, reason string) {
	m.Reason = shm.AppendReason(h.reasonBuffer[:0], reason)
	if !ring.Send(m) {
		h.bus.Unreported.Add(1)
	}
	h.region.EventBell.Ring()
}

// Link implements core.Reporter.
func (h *Host) Link(d *core.Device, lostReason string) {
	index := shm.DeviceIndex(d)
	l := &h.links[index]
	if l.known && l.lost == lostReason {
		return
	}
	recovered := l.lost != "" && lostReason == ""
	switch {
	case recovered:
		h.report(h.bus.Events, &shm.Message{Kind: shm.DeviceRecovered, Target: index}, "")
	case lostReason == "":
		h.report(h.bus.Events, &shm.Message{Kind: shm.DeviceOnline, Target: index}, "")
	case l.lost == "": // a lost device may change its reason, which the status shows and the log does not
		h.report(h.bus.Events, &shm.Message{Kind: shm.DeviceLost, Target: index}, lostReason)
	}
	l.known, l.lost = true, lostReason
	entry := shm.Entry{ID: index, Time: int64(h.now) + h.wallOffset}
	entry.Reason = shm.AppendReason(h.reasonBuffer[:0], lostReason)
	if lostReason == "" {
		entry.Quality = core.Good
	}
	h.bus.Links.Put(&entry)
	for _, v := range d.AllVariables {
		if recovered {
			h.awaitValue(h.stateOf(v), notSinceLink)
		} else if lostReason != "" {
			h.Stale(v, lostReason)
		}
	}
	if recovered {
		h.followers.rewrite(l.followers, h.now)
		h.readBacks.retryNow(h.now)
	}
}

// NoteLateness records how long after the driver's deadline the runner woke,
// and the same for every later tick that it slept through.
func (h *Host) NoteLateness(due core.Instant, tick time.Duration) {
	for late := h.now.Sub(due); late >= 0; late -= tick {
		h.bus.Lateness.Record(late)
		if tick == 0 {
			return
		}
	}
}
