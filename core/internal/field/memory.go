package field

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/core/internal/footprint"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// garbageAllowance is how much the heap may grow before the collector steps in
// after all. Only reloads and the reopening of absent ports make garbage.
const garbageAllowance = 16 << 20

// exactVariable names the environment variable that makes the count of allocations exact, for the benchmark.
// The usual count can lag by a few hundred small objects. The exact count stops every thread once a second,
// so it is not for a plant.
const exactVariable = "FIELDBRIDGE_EXACT_ALLOCATIONS"

// A memoryWatch shows that the process neither allocates nor collects.
type memoryWatch struct {
	samples                  [2]metrics.Sample
	allocations, collections uint64
	exact                    *runtime.MemStats // nil without exactVariable
}

func turnCollectorOff() *memoryWatch {
	w := new(memoryWatch)
	w.samples[0].Name, w.samples[1].Name = "/gc/heap/allocs:objects", "/gc/cycles/total:gc-cycles"
	if os.Getenv(exactVariable) != "" {
		w.exact = new(runtime.MemStats)
	}
	w.read() // the first reading builds the runtime's tables
	footprint.FreeHeap()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(int64(stats.Sys-stats.HeapReleased) + garbageAllowance)
	return w
}

func (w *memoryWatch) read() (allocations, collections uint64) {
	if w.exact != nil {
		runtime.ReadMemStats(w.exact)
		return w.exact.Mallocs, uint64(w.exact.NumGC)
	}
	metrics.Read(w.samples[:]) // unlike ReadMemStats, it stops no thread
	return w.samples[0].Value.Uint64(), w.samples[1].Value.Uint64()
}

// watch runs until the process ends. It sleeps in the kernel, because Go's timers
// allocate on each scheduler slot that they are first used on.
func (w *memoryWatch) watch(header *shm.Header) {
	second := unix.Timespec{Sec: 1}
	w.allocations, w.collections = w.read()
	for {
		_ = unix.Nanosleep(&second, nil) // an interrupted sleep is only a short one
		allocations, collections := w.read()
		header.FieldAllocations.Add(allocations - w.allocations)
		header.FieldCollections.Add(collections - w.collections)
		w.allocations, w.collections = allocations, collections
	}
}
