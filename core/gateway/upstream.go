package gateway

import (
	"fmt"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/supervisor"
	"github.com/fieldbridge/fieldbridge/internal/diskcall"
)

const (
	// uplinkHang is how long the uplink process may stand still before it is killed.
	uplinkHang = 6 * time.Second
	// uplinkTimerSlack slows the Go runtime's monitor thread, which otherwise wakes every 70 µs while any goroutine
	// runs, and so doubles the CPU time of an uplink process that sends batches. Bells and sockets are not timers,
	// and wake the process as promptly as ever.
	uplinkTimerSlack = time.Millisecond
	// drainTime is how long a stopping gateway tries to deliver before it spools the rest.
	drainTime = 5 * time.Second
	// maxRetired bounds the retired buses that wait for an uplink process that keeps failing.
	maxRetired = 128
	// maxEarlierStateDirs bounds the replaced state folders that the uplink process is told of.
	maxEarlierStateDirs = 64
)

// upstream is what the uplink process is to serve.
type upstream struct {
	snapshot *snapshot
	// buses is indexed like the configuration's.
	buses []*bus
	// retired lists, oldest first, the buses that reloads have stopped and whose last samples may still be needed.
	retired          []*bus
	earlierStateDirs []string
}

// startUplink starts the uplink process. The channel says whether it took up its work.
func (g *gateway) startUplink() (started <-chan bool) {
	spec := g.childSpec(uplinkRole, func() *snapshot { return g.upstream.snapshot })
	spec.Hang, spec.Shutdown = uplinkHang, 3*drainTime
	spec.TimerSlack = uplinkTimerSlack
	loading := spec.Startup
	// Before its first heartbeat, the process may also wait in vain for the disk a few times.
	spec.Startup = func() time.Duration { return loading() + 4*diskcall.Timeout }
	spec.Message = g.uplinkMessage
	spec.Heartbeats = func() map[string]int64 { return map[string]int64{"": g.region.UplinkHeartbeat.Load()} }
	spec.Ended = func(restarting bool) {
		if restarting {
			g.region.UplinkRestarts.Add(1)
		}
	}
	g.uplink, started = supervisor.Start(spec, g.log)
	return started
}

func (g *gateway) uplinkMessage(first bool) (supervisor.Message[assignment], error) {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	u := &g.upstream
	a := assignment{Revision: u.snapshot.revision, EarlierStateDirs: u.earlierStateDirs}
	a.Snapshots = map[uint64][]byte{a.Revision: u.snapshot.packed} // it is needed even if every bus is disabled
	all := slices.Concat(u.retired, u.buses)
	for i, b := range all {
		described, retired := u.snapshot, i < len(u.retired)
		if retired {
			described = b.retiredWith
		}
		a.Buses = append(a.Buses, assignedBus{ID: b.id, Name: b.name, Revision: described.revision, Retired: retired})
		a.Snapshots[described.revision] = described.packed
	}
	return g.messageFor(a, all, first)
}

// drain stops the uplink process after the buses have stopped. If that process does not get to
// deliver or spool their last samples, because it dies or was already stopping, another is started to do so.
func (g *gateway) drain() error {
	busesStopped := core.Now()
	drained := func() bool { return core.Instant(g.region.DrainedUntil.Load()) >= busesStopped }
	g.uplink.Stop()
	if !drained() {
		g.log.Warn().Msg("the uplink process ended without the last samples, so another is started for them")
		<-g.startUplink()
		g.uplink.Stop()
	}
	if drained() {
		return nil
	}
	left := 0
	for _, b := range slices.Concat(g.upstream.retired, g.upstream.buses) {
		left += b.shared.Samples.Held()
	}
	g.log.Error().Int("samples", left).Msg("stopping with samples that are neither delivered nor spooled")
	return fmt.Errorf("the uplink process failed while stopping, and %d samples may be lost", left)
}

// releaseDrainedBuses frees the memory of retired buses that the uplink process has finished with.
func (g *gateway) releaseDrainedBuses() {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	excess := len(g.upstream.retired) - maxRetired
	g.upstream.retired = slices.DeleteFunc(g.upstream.retired, func(b *bus) bool {
		drained := b.shared.Drained.Load()
		if !drained && excess <= 0 {
			return false
		}
		if !drained {
			g.log.Error().Str("bus", b.name).Int("samples", b.shared.Samples.Held()).
				Msg("gave up the last samples of a replaced bus, because the uplink process does not take them")
		}
		excess--
		b.shared.Release()
		return true
	})
}
