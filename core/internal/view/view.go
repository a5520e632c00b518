// Package view is the uplink process's read model of the buses: the latest values, the
// status and the catalog. It is also the way in for commands, and logs the buses' events.
//
// Sessions and the console share one [View]. A reload gives the View a new [Plant], which
// is one configuration with the shared memory of its buses. Whoever reads from a Plant
// acquires it first, so that the memory of a replaced bus is unmapped only after its last reader.
package view

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/aligned"
	"github.com/fieldbridge/fieldbridge/core/internal/command"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	"github.com/fieldbridge/fieldbridge/core/internal/warning"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

// A View gives each uplink its uplink.Gateway, through For. It is safe for concurrent use.
type View struct {
	Region *shm.Region

	boot       string
	warnings   *warning.Set
	dispatcher *command.Dispatcher
	events     eventLog
	uplinks    atomic.Pointer[func() []uplink.Health]
	modbus     atomic.Pointer[func() *api.ModbusServer]

	mutex sync.RWMutex
	plant *Plant
}

// A Setup is what the supervisor has put in force.
type Setup struct {
	Config *core.Config
	// Whole returns the configuration that Config is a summary of. See Summarize.
	Whole func() (*core.Config, error)
	// Buses is indexed like Config.Buses.
	Buses []*shm.Bus
	// Retired lists the buses that reloads have stopped for good since the last Setup.
	Retired []RetiredBus
	// Reloads counts the reloads that have changed something.
	Reloads uint64
}

// A RetiredBus is a bus that has stopped, with the plan that it ran.
type RetiredBus struct {
	Plan   *core.Plan
	Shared *shm.Bus
}

// New returns a View that takes commands once it is Run.
func New(setup Setup, region *shm.Region, log zerolog.Logger) *View {
	v := &View{Region: region, boot: region.Boot(), warnings: warning.NewSet(log), events: newEventLog(log)}
	v.plant = newPlant(setup, v.boot)
	var retired []*shm.Bus
	for _, bus := range setup.Retired {
		v.events.drain(bus.Plan, bus.Shared)
		retired = append(retired, bus.Shared)
	}
	v.dispatcher = command.NewDispatcher(setup.Config, setup.Buses, retired, v.warnings, log)
	return v
}

// Reconfigure puts the Setup of a reload in force. The View has no more use for its retired buses afterwards.
func (v *View) Reconfigure(setup Setup) {
	next := newPlant(setup, v.boot)
	v.mutex.Lock()
	previous := v.plant
	v.plant = next
	v.mutex.Unlock()
	v.dispatcher.Reconfigure(setup.Config, setup.Buses)
	for _, bus := range setup.Retired {
		v.events.drain(bus.Plan, bus.Shared)
	}
	v.events.forgetAllBut(setup.Config)
	close(previous.replaced)
	previous.Release()
	v.Region.EventBell.Ring() // the new buses may have events already
}

// Acquire returns the Plant that is in force. The caller releases it.
func (v *View) Acquire() *Plant {
	v.mutex.RLock()
	defer v.mutex.RUnlock()
	v.plant.references.Add(1)
	return v.plant
}

// ShowUplinks gives the status its source for the uplinks, which are made after the View.
func (v *View) ShowUplinks(health func() []uplink.Health) { v.uplinks.Store(&health) }

// ShowModbusServer gives the status its source for the Modbus server.
func (v *View) ShowModbusServer(status func() *api.ModbusServer) { v.modbus.Store(&status) }

// Run logs the buses' events and handles commands until ctx ends.
func (v *View) Run(ctx context.Context) {
	var dispatcher sync.WaitGroup
	dispatcher.Go(func() { v.dispatcher.Run(ctx) })
	defer dispatcher.Wait()
	for {
		stopping := ctx.Err() != nil
		v.Region.EventBell.Arm()
		v.dispatcher.Wake()
		plant := v.Acquire()
		for i, bus := range plant.Buses {
			v.events.drain(plant.Config.Buses[i], bus)
		}
		plant.Release()
		if stopping {
			return
		}
		v.Region.EventBell.Wait(ctx, aligned.Delay(time.Second))
	}
}

// Warn implements uplink.Gateway.
func (v *View) Warn(subject, text string) { v.warnings.Warn(subject, text) }

// Configuration implements uplink.Gateway.
func (v *View) Configuration() (config *core.Config, replaced <-chan struct{}) {
	v.mutex.RLock()
	defer v.mutex.RUnlock()
	return v.plant.Config, v.plant.replaced
}

// Submit implements uplink.Gateway.
func (v *View) Submit(request uplink.Request, answer func(result []byte)) {
	v.dispatcher.Submit(request, answer)
}

// Resume implements uplink.Gateway.
func (v *View) Resume(origin string, claim func(uplink.Request) func(result []byte)) {
	v.dispatcher.Resume(origin, claim)
}

// reasonRemoved is what a session is told of a variable or device that it knows from a replaced configuration.
const reasonRemoved = "a reload has removed it"

// Current implements uplink.Gateway.
func (v *View) Current(variable *core.Variable) sample.Sample {
	plant := v.Acquire()
	defer plant.Release()
	if present := plant.counterpart(variable); present != nil {
		return plant.lastSample(present)
	}
	return sample.Sample{Path: variable.Path, Unit: variable.Unit, Boot: v.boot, Reason: reasonRemoved}
}

// Lost implements uplink.Gateway.
func (v *View) Lost(d *core.Device) (reason string) {
	plant := v.Acquire()
	defer plant.Release()
	devices := plant.Config.Devices
	if d.ID < len(devices) && devices[d.ID].Name == d.Name {
		return plant.Lost(devices[d.ID])
	}
	if i := slices.IndexFunc(devices, func(other *core.Device) bool { return other.Name == d.Name }); i >= 0 {
		return plant.Lost(devices[i])
	}
	return reasonRemoved
}
