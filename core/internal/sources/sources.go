// Package sources runs the buses that are written in ordinary Go, as a core.Source.
//
// It is the counterpart of package field, and uses the same producer.Host. That Host is
// made for one thread, so each bus has a mutex around it. Three kinds of goroutine take
// the mutex: the bus's loop, which does what a bus thread would; the source's own, when
// they report a reading; and one for each command that is being executed.
package sources

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/producer"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

const (
	firstRetry, lastRetry = 100 * time.Millisecond, 5 * time.Second
	// stopTimeout is how long a source may take to release its connections before its successor starts anyway.
	stopTimeout = 250 * time.Millisecond
)

// A bus runs one core.Source. It implements core.SourceHost.
type bus struct {
	plan   *core.Plan
	shared *shm.Bus
	source core.Source
	// running ends when the bus is told to stop.
	running context.Context

	mutex   sync.Mutex
	host    *producer.Host
	driver  *commandDriver
	inputs  *inputReader // nil unless the source is a calculator
	stopped bool
}

// Start starts the buses, whose plans each have an OpenSource.
func Start(buses []producer.Bus) []producer.Running {
	started := make([]producer.Running, len(buses))
	// Computed buses open last, because one with a latch reads a file, and a hung disk must not delay a device.
	for _, computed := range [...]bool{false, true} {
		for i, each := range buses {
			if each.Shared.Computed() == computed {
				started[i] = start(each)
			}
		}
	}
	return started
}

func start(spec producer.Bus) producer.Running {
	ctx, cancel := context.WithCancel(context.Background())
	b := &bus{plan: spec.Plan, shared: spec.Shared, running: ctx}
	b.driver = newCommandDriver(b)
	b.host = producer.New(spec, nil, func(*producer.Host) core.Driver { return b.driver }, core.Now())
	b.source = spec.Plan.OpenSource(b)
	if c, ok := b.source.(calculator); ok {
		b.inputs = newInputReader(c, spec)
		b.withHost(func() { c.Start(b.host, core.Now()) })
	}
	b.shared.Running.Store(true)

	looped, returned := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(looped)
		b.loop()
	}()
	go func() {
		defer close(returned)
		b.keepRunning()
	}()
	return producer.Running{Host: b.host, Stop: func() {
		b.drain()
		b.mutex.Lock()
		b.stopped = true
		b.mutex.Unlock()
		cancel()
		<-looped
		select {
		case <-returned:
		case <-time.After(stopTimeout):
		}
	}}
}

// drain waits, if the source is a Drainer, until its open requests have ended and its commands have their results.
func (b *bus) drain() {
	source, ok := b.source.(producer.Drainer)
	if !ok {
		return
	}
	for stopBy := core.Now().Add(producer.DrainTimeout); core.Now() < stopBy; time.Sleep(producer.DrainInterval) {
		done := source.Drain()
		b.withHost(func() { done = done && b.driver.idle() })
		if done {
			return
		}
	}
}

// loop serves the Host's timers, commands and followers.
func (b *bus) loop() {
	for b.running.Err() == nil {
		var wake core.Instant
		b.withHost(func() { _, wake = b.host.Cycle() })
		b.shared.Bell.Wait(b.running, wake.Sub(core.Now()))
	}
}

// keepRunning calls the source's Run again whenever it returns.
func (b *bus) keepRunning() {
	for pause := firstRetry; ; pause = min(2*pause, lastRetry) {
		began := time.Now()
		err := b.source.Run(b.running)
		if err == nil {
			err = errors.New("the source has ended")
		}
		for _, d := range b.plan.Devices {
			b.Link(d, fmt.Sprint(err))
		}
		if time.Since(began) > lastRetry {
			pause = firstRetry
		}
		select {
		case <-time.After(pause):
		case <-b.running.Done():
			return
		}
	}
}

// withHost calls use as one wake-up of the Host, unless the bus has stopped.
func (b *bus) withHost(use func()) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	if b.stopped {
		return
	}
	b.host.Begin(core.Now())
	use()
	b.host.SignalSamples()
	if b.host.NeedsEarlierCycle() {
		b.shared.Bell.Ring()
	}
}

// Together lets a source report several readings as one wake-up, so that computed variables see them together.
func (b *bus) Together(report func(core.Table)) {
	b.withHost(func() { report(b.host) })
}

// Put implements core.Table.
func (b *bus) Put(v *core.Variable, raw core.Value, at core.Instant) {
	b.withHost(func() { b.host.Put(v, raw, at) })
}

// Bad implements core.Table.
func (b *bus) Bad(v *core.Variable, reason string, at core.Instant) {
	b.withHost(func() { b.host.Bad(v, reason, at) })
}

// Stale implements core.Table.
func (b *bus) Stale(v *core.Variable, reason string) {
	b.withHost(func() { b.host.Stale(v, reason) })
}

// Link implements core.SourceHost.
func (b *bus) Link(d *core.Device, lostReason string) {
	b.withHost(func() {
		b.host.Link(d, lostReason)
		b.driver.setLink(d, lostReason)
	})
}

// Trace implements core.SourceHost.
func (b *bus) Trace(d *core.Device, sent bool, frame []byte, at core.Instant) {
	b.withHost(func() { b.host.Trace(d, sent, frame, at) })
}

// Discard implements core.Diagnostics.
func (b *bus) Discard(d *core.Device, data []byte, cause string, at core.Instant) {
	b.withHost(func() { b.host.Discard(d, data, cause, at) })
}

// Warn implements core.Diagnostics.
func (b *bus) Warn(d *core.Device, text string, active bool) {
	b.withHost(func() { b.host.Warn(d, text, active) })
}
