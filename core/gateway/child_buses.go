package gateway

import (
	"slices"
	"sync"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/field"
	"github.com/fieldbridge/fieldbridge/core/internal/footprint"
	"github.com/fieldbridge/fieldbridge/core/internal/producer"
	"github.com/fieldbridge/fieldbridge/core/internal/sources"
)

// A runningBus is a bus in a field or source process.
type runningBus struct {
	producer.Running
	id     int
	wiring wiring
	// sources is wiring.Sources after resolve. The next reload reuses their Scaling.
	sources []producer.Source
}

// serveBuses is a field process or a source process. It starts its buses once. Later
// assignments can stop some of them, or update them, but never add one.
func (c *child) serveBuses(role string, a *assignment) error {
	running, err := c.startBuses(role, a)
	defer func() { stopBuses(running) }()
	for err == nil {
		*a, err = c.next(a.Segments)
		if err == nil {
			running = c.updateBuses(running, a.Buses)
		}
	}
	return err
}

func (c *child) startBuses(role string, a *assignment) ([]*runningBus, error) {
	config, err := loadPacked(a.Snapshots[a.Revision], c.load)
	if err != nil {
		return nil, err
	}
	a.Snapshots = nil
	buses, transports := make([]producer.Bus, len(a.Buses)), make([]core.Transport, len(a.Buses))
	for i, b := range a.Buses {
		buses[i] = producer.Bus{
			Plan: planNamed(config, b.Name), Shared: c.segments[b.ID], Region: c.region, Wiring: c.resolve(b, nil),
		}
		transports[i] = config.Transports[buses[i].Plan.Index]
	}
	var realtime *field.Process
	if role == fieldRole {
		realtime = field.Prepare(buses, transports)
	}
	if a.Standby { // the old buses still run, so this shortens the pause that follows their stop
		footprint.FreeHeap()
	}
	for a.Standby {
		*a, err = c.next(a.Segments)
		if err != nil {
			return nil, err
		}
	}
	// Whatever a field process allocates after its start would count against its buses, so this comes first.
	running := make([]*runningBus, len(buses))
	for i, b := range a.Buses {
		running[i] = &runningBus{id: b.ID, wiring: b.Wiring, sources: buses[i].Wiring.Sources}
	}
	var started []producer.Running
	if role == sourceRole {
		started = sources.Start(buses)
	} else {
		started, err = realtime.Start(c.region, c.log)
		if err != nil {
			return nil, err
		}
	}
	for i := range running {
		running[i].Running = started[i]
	}
	return running, nil
}

// updateBuses stops the buses that are no longer assigned, updates the others, and returns those.
func (c *child) updateBuses(running []*runningBus, assigned []assignedBus) (kept []*runningBus) {
	var dropped []*runningBus
	for _, b := range running {
		i := slices.IndexFunc(assigned, func(a assignedBus) bool { return a.ID == b.id })
		if i < 0 {
			dropped = append(dropped, b)
			continue
		}
		kept = append(kept, b)
		update := &producer.Update{Rules: resolveRules(assigned[i].Rules)}
		if !b.wiring.equal(assigned[i].Wiring) {
			update.Wiring = c.resolve(assigned[i], b)
			b.wiring, b.sources = assigned[i].Wiring, update.Wiring.Sources
		}
		if update.Wiring != nil || update.Rules != nil {
			b.Host.Post(update)
		}
	}
	stopBuses(dropped)
	for _, b := range kept {
		for !b.Host.Updated() { // a bus that hangs gets this process killed
			time.Sleep(time.Millisecond)
		}
	}
	return kept
}

func stopBuses(buses []*runningBus) {
	var stopping sync.WaitGroup
	for _, b := range buses {
		stopping.Go(b.Stop)
	}
	stopping.Wait()
}

func resolveRules(rules []publishingRule) (resolved []producer.Rule) {
	for _, r := range rules {
		resolved = append(resolved, producer.Rule{Index: r.Index, Republish: r.Republish, Publishing: core.Publishing{
			Publish: r.Publish, Deadband: new(r.Deadband), DeadbandPercent: new(r.DeadbandPercent),
			MinInterval: new(time.Duration(r.MinInterval)), Heartbeat: new(time.Duration(r.Heartbeat)),
		}})
	}
	return resolved
}
