package scheduled

import (
	"slices"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/cantest"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/driver"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/hybrid"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/model"
)

// sampleDevices send every 10 ms, but for the soft temp and lamp.
const sampleDevices = `
	bitrate: 500000
	devices:
	- name: scale
	  variables:
	  - {name: weight, id: 0x181, type: uint16, period: 10ms, stale_after: 1s}
	  - {name: temp, id: 0x381, type: uint8, period: 50ms}
	  methods:
	  - {name: read, id: 0x601, data: "01", returns: uint8, reply: {id: 0x581}}
	- name: pump
	  variables:
	  - {name: flow, id: 0x182, type: uint16, period: 10ms, stale_after: 1s}
	  - {name: speed, id: 0x202, type: uint8, writable: true, initial: 0}
	  - {name: lamp, id: 0x002, type: uint8, writable: true}
	  frames:
	  - {id: 0x202, period: 10ms, cyclic: true}
	`

// A network is the scheduled driver and the simulated nodes, on buses in virtual time.
type network struct {
	*cantest.Recorder
	schedule *Schedule
	gateway  *gateway
	handover core.Handover
	others   *peers
	kernels  []*cantest.Kernel // the gateway's socket on each bus
	toHear   []hybrid.Reception

	faults  map[string]core.Fault
	written map[string]uint64
	reads   uint64
	lose    func(bus int, f *canframe.Frame) bool
	traffic []string // the ids on the first bus
}

func newNetwork(tb testing.TB, schedule string, confirmations bool) *network {
	tb.Helper()
	return newNetworkOf(tb, schedule, sampleDevices, confirmations)
}

func newNetworkOf(tb testing.TB, schedule, devices string, confirmations bool) *network {
	tb.Helper()
	c := &network{faults: map[string]core.Fault{}, written: map[string]uint64{}}
	c.schedule = mustSchedule(tb,
		"interface: can0\nschedule: {precision: 100us, wake_margin: 200us, "+schedule+"}"+devices)
	c.Recorder = cantest.NewRecorder(tb, c.schedule.Plan)
	c.handover = memoryHandover{core.HandoverOf(c.Recorder), map[string][]byte{}}
	c.startGateway(confirmations)
	c.others = c.schedule.newPeers(c, func(bus int, f *canframe.Frame) { c.carry(bus, f, false) }, c.Now)
	c.others.restart(c.Now, true)
	return c
}

// A memoryHandover keeps the devices' states by their names.
type memoryHandover struct {
	core.Handover
	states map[string][]byte
}

func (m memoryHandover) SaveState(d *core.Device, state []byte)   { m.states[d.Name] = state }
func (m memoryHandover) SavedState(d *core.Device) ([]byte, bool) { return m.states[d.Name], true }

// startGateway puts a new driver, with new sockets, in the place of the present one.
func (c *network) startGateway(confirmations bool) {
	host := struct {
		*cantest.Recorder
		core.Handover
	}{c.Recorder, c.handover}
	c.gateway, c.kernels = c.schedule.newGateway(host, c.Now), nil
	for bus, p := range c.gateway.ports {
		kernel := cantest.NewKernel(&c.Now)
		kernel.NoConfirmations = !confirmations
		kernel.OnSend = func(f *canframe.Frame) {
			if !c.carry(bus, f, true) && confirmations {
				kernel.Incoming = kernel.Incoming[:len(kernel.Incoming)-1] // a lost frame is not confirmed
			}
		}
		c.kernels = append(c.kernels, kernel)
		p.Attach(kernel, driver.Fitness{})
	}
}

// carry puts a frame on a bus, and reports whether it arrived.
func (c *network) carry(bus int, f *canframe.Frame, fromGateway bool) bool {
	if c.lose != nil && c.lose(bus, f) {
		return false
	}
	if bus == 0 {
		c.traffic = append(c.traffic, f.ID.String())
	}
	if !fromGateway {
		c.kernels[bus].Arrive(f.Marshal(new([canframe.FDSize]byte)))
	}
	if !f.Error {
		c.toHear = append(c.toHear, hybrid.Reception{Frame: new(*f), Bus: bus, At: c.Now})
	}
	return true
}

// Read gives a new value each time, so that a repeat shows.
func (c *network) Read(*core.Variable) core.Value {
	c.reads++
	return core.UintValue(c.reads % 256)
}

func (c *network) Write(v *core.Variable, raw core.Value) error {
	c.written[v.Name] = raw.Bits
	return nil
}

func (c *network) Call(*core.Method, core.Value) (core.Value, error) { return core.UintValue(7), nil }
func (c *network) Fault(d *core.Device) core.Fault                   { return c.faults[d.Name] }

// run lets time pass, and wakes the gateway only when it asks or has frames to read.
func (c *network) run(d time.Duration) { c.runWith(d, true) }

func (c *network) runWith(d time.Duration, gatewayAwake bool) {
	unread := func() bool {
		return gatewayAwake && slices.ContainsFunc(c.kernels, func(k *cantest.Kernel) bool { return len(k.Incoming) > 0 })
	}
	due := c.Now
	for end, spins := c.Now.Add(d), 0; ; spins++ {
		for len(c.toHear) > 0 {
			r := c.toHear[0]
			c.toHear = c.toHear[1:]
			c.others.hear(r)
		}
		next := c.others.step(c.Now)
		if !gatewayAwake {
			due = core.Never
		} else if due <= c.Now || unread() {
			due = c.gateway.Step(c.Now)
		}
		next = min(next, due)
		switch {
		case spins > 1000:
			c.TB.Fatal("the driver spins")
		case len(c.toHear) > 0 || unread() || next <= c.Now:
		case next > end:
			c.Now = end
			return
		default:
			c.Now, spins = next, 0
		}
	}
}

// settled returns the network once the gateway has joined, half way through a slot of 10 ms.
func (c *network) settled() *network {
	c.run(105 * time.Millisecond)
	c.ExpectMetric("clock_state", 1)
	c.traffic, c.Links = nil, nil
	return c
}

func (c *network) set(path string, value float64) {
	c.gateway.Submit(c.Now, c.SetCommand(path, value))
}

func (c *network) puts(path string) int { return c.Reading(c.Variable(path)).Puts }

func (c *network) expectGood(paths ...string) {
	c.TB.Helper()
	for _, path := range paths {
		if r := c.Reading(c.Variable(path)); r.Quality != core.Good || c.Now.Sub(r.At) > 50*time.Millisecond {
			c.TB.Errorf("%s is %v (%s), and %v old", path, r.Quality, r.Reason, c.Now.Sub(r.At))
		}
	}
}

func (c *network) expectNoErrors() {
	c.TB.Helper()
	for _, name := range []string{
		"omissions", "zone1_frames", "early_soft_frames", "lost_copies", "late_frames", "misplaced_frames",
		"unsent_frames", "silent_masters", "faulty_clocks", "sync_losses", "unknown_frames", "missed_deadlines",
	} {
		c.ExpectMetric(name, 0)
	}
}

func linkSchedule(text string) (s *Schedule, err error) {
	err = cantest.Model(text, func(b *model.Bus, problems *core.Problems) {
		s = Plan(b, driver.PlanLine(b, b.Interface, b.At, "", problems), problems)
	})
	return s, err
}

func mustSchedule(tb testing.TB, text string) *Schedule {
	tb.Helper()
	s, err := linkSchedule(text)
	if err != nil {
		tb.Fatal(err)
	}
	return s
}
