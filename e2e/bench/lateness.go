package main

import (
	"context"
	"fmt"
	"maps"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// A histogram counts times by their whole microseconds.
type histogram map[int64]int64

func (h histogram) total() (n int64) {
	for _, count := range h {
		n += count
	}
	return n
}

func (h histogram) quantile(q float64) float64 {
	wanted, seen := q*float64(h.total()), int64(0)
	for _, micros := range slices.Sorted(maps.Keys(h)) {
		seen += h[micros]
		if float64(seen) >= wanted {
			return float64(micros)
		}
	}
	return 0
}

// withSkipped adds the ticks that each late wake-up slept through, which the gateway counts and cyclictest does not.
func (h histogram) withSkipped() histogram {
	all := histogram{}
	for micros, count := range h {
		for ; micros >= 0; micros -= tick.Microseconds() {
			all[micros] += count
		}
	}
	return all
}

func measureLateness(r *run) {
	cyclictest := testenv.Program(r, "cyclictest")
	p := r.startBusyPlant()
	if !p.status().Buses[0].Realtime {
		r.Skipf("needs permission for SCHED_FIFO") // not testenv.Missing, since an ordinary user lacks it in CI too
	}
	stop := r.startCyclictest(cyclictest)
	before := p.lateness(nil)
	p.timedSlave.takeArrivals()
	saturated, frozen, drained := p.stress(r.length)
	ours, arrivals, wakeUps := p.lateness(before), p.timedSlave.takeArrivals(), stop()
	floor, seen := wakeUps.withSkipped(), latenessOf(arrivals, ours.quantile(0.5))

	for _, q := range []struct {
		name         string
		share, limit float64
	}{{"p50", 0.5, 0}, {"p99", 0.99, 1.25}, {"p99.9", 0.999, 1.5}, {"worst", 1, 0}} {
		ratio := r.compare(q.name, "cyclictest", ours.quantile(q.share), floor.quantile(q.share), " µs")
		if q.limit > 0 {
			ratio.atMost(q.limit)
			r.record(q.name+", cyclictest without its skipped ticks", wakeUps.quantile(q.share), " µs")
			r.record(q.name+", seen at the device", seen.quantile(q.share), " µs")
		}
	}
	r.record("ticks counted by the gateway, of those that passed at the device",
		100*float64(ours.total())/float64(seen.total()), "%")
	r.record("backlog after saturation", saturated, " samples")
	r.record("backlog after the freeze", frozen, " samples")
	r.record("backlog after draining", drained, " samples")
	r.draw("fieldbridge, SPI loop", ours)
	r.draw("cyclictest", floor)
}

// lateness returns the first bus's own histogram, less an earlier reading.
func (g *gateway) lateness(earlier histogram) histogram {
	h := histogram{}
	for _, bucket := range fetch[api.Histograms](g, "/api/lateness").Buses[0].Buckets {
		if count := int64(bucket.Count) - earlier[int64(bucket.Top)]; count > 0 {
			h[int64(bucket.Top)] = count
		}
	}
	return h
}

func (r *run) startCyclictest(program string) (stop func() histogram) {
	const longest = 200_000 // µs
	process := gatewaytest.StartCommand(r, exec.Command(program, "--quiet", "--mlockall", "--default-system",
		fmt.Sprint("--priority=", busPriority), fmt.Sprint("--interval=", tick.Microseconds()),
		fmt.Sprint("--histogram=", longest)))
	testenv.Eventually(r, "cyclictest to start", func() bool {
		return process.Exited() || procText(fmt.Sprintf("/proc/%d/status", process.PID()), "Threads") == "2"
	})
	return func() histogram {
		process.Signal(syscall.SIGINT)
		process.Wait()
		h := histogram{}
		for line := range strings.Lines(process.Output()) {
			line = strings.Replace(line, "# Histogram Overflows:", fmt.Sprint(longest), 1)
			var micros, count int64
			if _, err := fmt.Sscanf(line, "%d %d", &micros, &count); err == nil && count > 0 {
				h[micros] = count
			}
		}
		if len(h) == 0 {
			r.Fatalf("cyclictest gave no histogram: %s", process.Log())
		}
		return h
	}
}

// latenessOf returns, for every tick, how long a device waited for its next transfer. A device
// cannot know when ticks are due, so the result is shifted until it has the given median.
func latenessOf(arrivals []time.Duration, median float64) histogram {
	var phases [tick / time.Microsecond]int
	for _, at := range arrivals {
		phases[(at-arrivals[0])%tick/time.Microsecond]++
	}
	// No transfer comes this long before the commonest phase within a tick.
	const lead = 100 * time.Microsecond
	commonest := time.Duration(slices.Index(phases[:], slices.Max(phases[:]))) * time.Microsecond
	waits, due := histogram{}, commonest-lead
	for _, at := range arrivals {
		for ; due <= at-arrivals[0]; due += tick {
			waits[(at-arrivals[0]-due).Microseconds()]++
		}
	}
	late, shift := histogram{}, int64(median-waits.quantile(0.5))
	for micros, count := range waits {
		late[micros+shift] = count
	}
	return late
}

// measureAllocations stresses the gateway over and over, while each simulated device
// goes through every fault that leaves its port open.
func measureAllocations(r *run) {
	const round, settling = 30 * time.Second, 2 * time.Second
	r.environment = []string{"FIELDBRIDGE_EXACT_ALLOCATIONS=1"}
	p := r.startBusyPlant()
	r.sleep(settling) // the status counts once a second, and opening the ports did allocate
	before := p.status().Processes
	r.background(func(ctx context.Context) {
		faults := []core.Fault{core.Noisy, core.Silent, core.Erring, core.Rebooting, core.Slow, "ok"}
		for turn := 0; ctx.Err() == nil; turn++ {
			for i, device := range faultyDevices {
				fmt.Fprintf(p.sim.Input, "%s:%s\n", device, faults[(turn+i)%len(faults)])
			}
			select {
			case <-time.After(min(round, r.length) / 10):
			case <-ctx.Done():
			}
		}
	})
	for left := r.length; left > 0; left -= round {
		p.stress(min(left, round))
		p.timedSlave.takeArrivals()
	}
	r.sleep(settling / 2)
	after := p.status().Processes
	r.record("allocations in the field process", float64(after.FieldAllocations-before.FieldAllocations), "").none()
	r.record("collections in the field process", float64(after.FieldCollections-before.FieldCollections), "").none()
	r.record("restarts of either process", float64(after.FieldRestarts+after.UplinkRestarts), "").check()
	r.record("faults begun or ended", float64(p.sim.CountLog("fault injected")), "")
	r.record("times that a device was lost", float64(p.CountLog("device lost")), "")
}
