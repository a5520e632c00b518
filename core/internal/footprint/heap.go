// Package footprint keeps the gateway's processes small. Each loads the whole
// configuration, which makes several times more garbage than it keeps, and each
// runs the start-up code of every library, of which it may never need more.
package footprint

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// FreeHeap returns all garbage to the kernel. It stops the world.
func FreeHeap() {
	debug.FreeOSMemory() // what is in a sync.Pool outlives one collection
	debug.FreeOSMemory()
}

// Shrink frees the heap's garbage, and lets go of the program's pages.
func Shrink() {
	program := FindProgram()
	FreeHeap()
	program.ForgetStartUp() // last, because a collection reads the program's tables
}

// Keep keeps a process small that goes on making garbage, until ctx ends. A value
// on reloaded says that the process has loaded a configuration again.
func Keep(ctx context.Context, reloaded <-chan struct{}) {
	if os.Getenv("GOGC") == "" {
		go pace(ctx)
	}
	const settleTime = 2 * time.Second // in which brokers are connected, and get their catalog
	settled := time.NewTimer(settleTime)
	defer settled.Stop()
	for {
		select {
		case <-settled.C:
			Shrink()
		case <-reloaded:
			settled.Reset(settleTime)
		case <-ctx.Done():
			return
		}
	}
}

// pace sets the collector's headroom. Go lets a heap double, which is mostly waste
// when the heap is a large configuration. Here the headroom is about half a second's
// garbage, and Go's own is the most.
func pace(ctx context.Context) {
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	metrics.Read(samples)
	for percent := 0; ; {
		before := samples[0].Value.Uint64()
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		metrics.Read(samples)
		if next := headroom(samples[0].Value.Uint64()-before, samples[1].Value.Uint64()); next != percent {
			percent = next
			debug.SetGCPercent(percent)
		}
	}
}

// headroom returns a percentage of the live heap. It goes in steps, since each change stops the world.
func headroom(garbageEachSecond, live uint64) int {
	const step, most = 5, 100
	bytes := garbageEachSecond / 2
	if live < 6<<20 { // there is less to save, which is worth a collection only every few seconds
		bytes = max(4*garbageEachSecond, 256<<10)
	}
	return int(min((bytes*100/max(live, 1)/step+1)*step, most))
}
