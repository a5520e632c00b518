package gateway

import (
	"context"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/aligned"
	"github.com/fieldbridge/fieldbridge/core/internal/broker"
	"github.com/fieldbridge/fieldbridge/core/internal/console"
	"github.com/fieldbridge/fieldbridge/core/internal/delivery"
	"github.com/fieldbridge/fieldbridge/core/internal/footprint"
	"github.com/fieldbridge/fieldbridge/core/internal/modbusserver"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/dial"
	"github.com/fieldbridge/fieldbridge/core/internal/view"
	"github.com/fieldbridge/fieldbridge/internal/wallclock"
)

// serveUplinks is the uplink process. A later assignment can change its buses
// and the registers of the Modbus server, but no other setting.
func (c *child) serveUplinks(a *assignment) error {
	known := knownBuses{}
	setup, feeds, err := c.loadSetup(a, known)
	if err != nil {
		return err
	}
	if setup.Config.Broker == nil {
		broker.StopSampler()
	}
	leaveOneCore()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	reloaded := make(chan struct{}, 1)
	go footprint.Keep(ctx, reloaded)

	gateway, settings := view.New(setup, c.region, c.log), withoutBuses(setup.Config)
	embedded := &embeddedBroker{config: settings, view: gateway, log: c.log}
	defer embedded.close()
	wallclock.Watch(ctx, gateway.Warn, c.log)
	watchBacklogs(ctx, settings, a.EarlierStateDirs, gateway.Warn, c.log)
	source := delivery.Input{Feeds: feeds, Bell: c.region.SampleBell, Boot: c.region.Boot()}
	source.Restarted = c.region.UplinkRestarts.Load() > 0
	deliveries := delivery.Start(source, append(outsideTargets(settings, gateway, c.log), embedded.targets()...), c.log)
	gateway.ShowUplinks(deliveries.Health)
	c.region.OnlyBatches.Store(deliveries.OnlyBatches() && settings.ModbusServer == nil)

	var working sync.WaitGroup
	working.Go(func() { gateway.Run(ctx) })
	stopModbus := startModbusServer(settings.ModbusServer, gateway, c.log)
	web := console.Start(gateway, deliveries.Alive, c.log)
	working.Go(func() { heartbeat(ctx, c.region, deliveries.Alive) })

	for err == nil {
		*a, err = c.next(a.Segments)
		if err == nil {
			setup, feeds, err = c.loadSetup(a, known)
		}
		if err == nil {
			gateway.Reconfigure(setup)
			deliveries.Reconfigure(feeds)
			reloaded <- struct{}{}
		}
	}

	stop()
	working.Wait() // commands get their results while the sessions can still carry them
	stopModbus()
	web.Stop()
	drain, cancel := context.WithTimeout(context.Background(), drainTime)
	defer cancel()
	began := core.Now()
	deliveries.Stop(drain)
	c.region.DrainedUntil.Store(int64(began))
	return err
}

// leaveOneCore keeps this process from using every core, unless GOMAXPROCS says how many it may. On two cores
// its goroutines then hand work to each other without waking a second thread, which costs more than the work.
func leaveOneCore() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(max(1, runtime.GOMAXPROCS(0)-1))
	}
}

// startModbusServer starts the Modbus server if settings is not nil.
func startModbusServer(settings *core.ModbusServer, gateway *view.View, log zerolog.Logger) (stop func()) {
	if settings == nil {
		return func() {}
	}
	server := modbusserver.Start(gateway, settings, log)
	gateway.ShowModbusServer(server.Status)
	return server.Stop
}

// knownBuses has what the uplink process knows of the buses of the last assignment, by their IDs.
type knownBuses map[int]knownBus

type knownBus struct {
	plan     *core.Plan // nil once the bus has been passed on as retired
	revision uint64
}

// loadSetup turns an assignment into what the View and delivery take. It loads an earlier
// configuration only for a retired bus that this process has not seen running.
func (c *child) loadSetup(a *assignment, known knownBuses) (setup view.Setup, feeds []delivery.Feed, err error) {
	current, whole, err := c.loadSummary(a.Snapshots[a.Revision])
	if err != nil {
		return setup, nil, err
	}
	configs := map[uint64]*core.Config{a.Revision: current}
	planOf := func(b assignedBus) (*core.Plan, error) {
		if earlier := known[b.ID]; b.Retired && earlier.plan != nil && earlier.revision == b.Revision {
			return earlier.plan, nil
		}
		if configs[b.Revision] == nil {
			config, _, err := c.loadSummary(a.Snapshots[b.Revision])
			if err != nil {
				return nil, err
			}
			configs[b.Revision] = config
		}
		return planNamed(configs[b.Revision], b.Name), nil
	}
	for _, b := range a.Buses {
		shared := c.segments[b.ID]
		if earlier, seen := known[b.ID]; seen && earlier.plan == nil || shared.Drained.Load() {
			continue
		}
		plan, err := planOf(b)
		if err != nil {
			return setup, nil, err
		}
		feeds = append(feeds, delivery.Feed{Bus: shared, Variables: shm.VariablesOf(plan), Retired: b.Retired})
		if b.Retired {
			setup.Retired, known[b.ID] = append(setup.Retired, view.RetiredBus{Plan: plan, Shared: shared}), knownBus{}
		} else {
			setup.Buses, known[b.ID] = append(setup.Buses, shared), knownBus{plan, b.Revision}
		}
	}
	for id := range known {
		if !slices.Contains(a.Segments, id) {
			delete(known, id)
		}
	}
	setup.Config, setup.Whole, setup.Reloads, a.Snapshots = current, whole, a.Revision, nil
	a.Segments = runningIDs(a.Buses)
	return setup, feeds, nil
}

// loadSummary returns what view.Summarize makes of a snapshot.
func (c *child) loadSummary(packed []byte) (summary *core.Config, whole func() (*core.Config, error), err error) {
	load := func() (*core.Config, error) { return loadPacked(packed, c.load) }
	config, err := load()
	if err != nil {
		return nil, nil, err
	}
	summary, whole = view.Summarize(config, load)
	return summary, whole, nil
}

// runningIDs leaves out the retired buses, whose memory delivery keeps for as long as it needs it.
func runningIDs(buses []assignedBus) (ids []int) {
	for _, b := range buses {
		if !b.Retired {
			ids = append(ids, b.ID)
		}
	}
	return ids
}

// withoutBuses returns the settings that stay the same for as long as the uplink process runs.
func withoutBuses(config *core.Config) *core.Config {
	settings := *config
	settings.Transports, settings.Buses, settings.Devices, settings.Variables, settings.Methods = nil, nil, nil, nil, nil
	settings.DisabledBuses, settings.DisabledDevices = nil, nil
	return &settings
}

// heartbeat shows the supervisor that the process works, for as long as the rings are being read.
func heartbeat(ctx context.Context, region *shm.Region, alive func() bool) {
	for ctx.Err() == nil {
		if alive() {
			region.UplinkHeartbeat.Add(1)
		}
		select {
		case <-time.After(aligned.Delay(500 * time.Millisecond)):
		case <-ctx.Done():
		}
	}
}

func outsideTargets(config *core.Config, gateway *view.View, log zerolog.Logger) (targets []delivery.Target) {
	for _, u := range config.Uplinks {
		targets = append(targets, delivery.Target{
			Settings: u, Dial: dial.For(config, u, gateway.For(u), log), Capabilities: dial.Capabilities(u),
			Dir: spoolFolder(config.StateDir, u.Name),
		})
	}
	return targets
}

// An embeddedBroker starts when it is first dialled, so that a port in use is
// retried and reported like any absent broker.
type embeddedBroker struct {
	config *core.Config
	view   *view.View
	log    zerolog.Logger

	mutex   sync.Mutex
	running *broker.Broker
	dialer  uplink.Dialer // kept, as it holds results from one connection to the next
}

func (e *embeddedBroker) targets() []delivery.Target {
	if e.config.Broker == nil {
		return nil
	}
	return []delivery.Target{{Settings: &core.Uplink{Name: "embedded"}, Dial: e.dial, Capabilities: broker.Capabilities()}}
}

func (e *embeddedBroker) dial(ctx context.Context) (uplink.Session, error) {
	e.mutex.Lock()
	defer e.mutex.Unlock()
	if e.running == nil {
		started, err := broker.Start(e.config, e.log)
		if err != nil {
			return nil, err
		}
		e.running, e.dialer = started, started.Dialer(e.view.For(e.targets()[0].Settings))
	}
	return e.dialer(ctx)
}

func (e *embeddedBroker) close() {
	e.mutex.Lock()
	defer e.mutex.Unlock()
	if e.running != nil {
		e.running.Close()
	}
}
