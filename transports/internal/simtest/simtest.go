// Package simtest holds what the tests of polled transports share: a [Recorder]
// for a protocol in virtual time, and a [Bench] for a driver and its simulator on
// real descriptors.
package simtest

import (
	"context"
	"slices"
	"sync"
	"testing"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/coretest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// A Bench is a running driver, and the plant behind its simulated devices.
type Bench struct {
	*coretest.Host
	tb     testing.TB
	plan   *core.Plan
	driver core.Driver
	plant  plant
}

// Open starts the plan's driver, for as long as the test runs.
func Open(tb testing.TB, plan *core.Plan) *Bench {
	b := &Bench{Host: coretest.NewHost(plan), tb: tb, plan: plan}
	b.driver = plan.Open(b.Host)
	tb.Cleanup(b.driver.Close)
	return b
}

// Simulate starts the plan's devices, for as long as the test runs.
func (b *Bench) Simulate() {
	b.tb.Helper()
	ctx, stop := context.WithCancel(context.Background())
	ready, ended := make(chan struct{}), make(chan error, 1)
	go func() { ended <- b.plan.Simulate(ctx, &b.plant, func() { close(ready) }) }()
	select {
	case err := <-ended:
		stop()
		b.tb.Fatalf("simulate: %v", err)
	case <-ready:
	}
	b.tb.Cleanup(func() {
		stop()
		if err := <-ended; err != nil {
			b.tb.Errorf("simulate: %v", err)
		}
	})
}

// Await runs the driver until done.
func (b *Bench) Await(what string, done func() bool) {
	b.tb.Helper()
	if !b.RunUntil(b.driver, testenv.Patience, done) {
		b.tb.Fatalf("gave up waiting for %s", what)
	}
}

// Good reports whether the device is up and all its variables are good.
func (b *Bench) Good(d *core.Device) bool {
	return b.Lost(d) == "" && !slices.ContainsFunc(d.AllVariables, func(v *core.Variable) bool { return b.Reading(v).Quality != core.Good })
}

// run returns a command's result.
func (b *Bench) run(c core.Command) (result core.Result) {
	b.tb.Helper()
	b.OnFinish = func(_ *core.Command, r core.Result) { result = r }
	c.Expires = core.Now().Add(testenv.Patience)
	b.driver.Submit(core.Now(), &c)
	b.Await("a result", func() bool { return result.Outcome != 0 })
	return result
}

func (b *Bench) awaitReadings(v *core.Variable, more int) {
	b.tb.Helper()
	enough := b.Reading(v).Puts + more
	b.Await("readings of "+v.Path, func() bool { return b.Reading(v).Puts >= enough })
}

// Commands sets, refreshes and calls on the first device. Its first variable must
// be a writable signed integer, and its first method must take and return one.
// Its timeouts must be too long for a starved simulator to meet.
func Commands(t *testing.T, plan *core.Plan) {
	t.Helper()
	b, d := Open(t, plan), plan.Devices[0]
	b.Simulate()
	b.Await("the device", func() bool { return b.Good(d) })
	value := core.IntValue(-1234)
	for _, c := range []core.Command{
		{Op: core.Set, Device: d, Variable: d.AllVariables[0], Value: value},
		{Op: core.Refresh, Device: d, Variable: d.AllVariables[0]},
		{Op: core.Call, Device: d, Method: d.AllMethods[0], Value: value},
	} {
		if result := b.run(c); result.Outcome != core.OK || c.Op != core.Set && !result.Value.Equal(value) {
			t.Errorf("%v returned %+v", c.Op, result)
		}
	}
}

// Faults gives the first of two devices each fault in turn. Those in losing must
// make it lost. It must recover from all, and the other must go on being read.
// Its first variable must be a writable signed integer.
func Faults(t *testing.T, plan *core.Plan, losing ...core.Fault) {
	t.Helper()
	b, faulty := Open(t, plan), plan.Devices[0]
	v, other := faulty.AllVariables[0], plan.Devices[1].AllVariables[0]
	b.Simulate()
	for _, fault := range []core.Fault{core.Silent, core.Rebooting, core.Unplugged, core.Erring, core.Slow, core.Noisy} {
		b.Await("health before "+string(fault), func() bool { return b.Good(faulty) })
		b.plant.faults.Store(faulty, fault)
		switch {
		case slices.Contains(losing, fault):
			b.Await("a loss by "+string(fault), func() bool { return b.Lost(faulty) != "" })
			if result := b.run(core.Command{Op: core.Set, Device: faulty, Variable: v, Value: core.IntValue(1)}); result.Outcome != core.Rejected {
				t.Errorf("%s: a command's result is %+v", fault, result)
			}
		case fault == core.Erring:
			b.Await("a bad value", func() bool { return b.Reading(v).Quality == core.Bad })
		default:
			b.awaitReadings(v, 3)
		}
		b.awaitReadings(other, 3)
		b.plant.faults.Delete(faulty)
		b.awaitReadings(v, 2)
	}
	if _, written := b.plant.values.Load(v); written {
		t.Error("a rejected command reached the device")
	}
}

// A plant holds what is written to it, and its methods return their argument.
type plant struct{ values, faults sync.Map }

func (p *plant) Read(v *core.Variable) core.Value {
	if value, written := p.values.Load(v); written {
		return value.(core.Value)
	}
	return core.Value{Kind: v.Type.Kind()}
}

func (p *plant) Write(v *core.Variable, raw core.Value) error {
	p.values.Store(v, raw)
	return nil
}

func (p *plant) Call(_ *core.Method, argument core.Value) (core.Value, error) { return argument, nil }

func (p *plant) Fault(d *core.Device) core.Fault {
	stored, _ := p.faults.Load(d)
	fault, _ := stored.(core.Fault)
	return fault
}
