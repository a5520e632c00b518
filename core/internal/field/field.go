// Package field runs real-time buses, each on a locked thread of its own.
//
// A locked thread alone is not enough in Go, because a garbage collection stops every
// goroutine of the process. The buses therefore get a process to themselves, which shares
// nothing with the uplinks but shared memory, and which turns the collector off. This package
// changes how that whole process is scheduled, so a process calls it for one set of buses only.
package field

import (
	"runtime"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/footprint"
	"github.com/fieldbridge/fieldbridge/core/internal/producer"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// busCode returns the prefixes of the functions that a bus thread may run, perhaps for the first time
// in a year. They are in memory from the start, so that the thread never waits for the disk.
func busCode(transports []core.Transport) []string {
	const project = "github.com/fieldbridge/fieldbridge/"
	prefixes := []string{
		project + "core.", project + "core/arbiter", project + "core/internal/field", project + "core/internal/producer",
		project + "core/internal/shm", project + "transports/internal/", project + "internal/byteorder",
		project + "internal/modbuswire", project + "internal/multiframe", "periph.io/", "golang.org/x/sys/",
		"runtime.", "internal/", "syscall.", "os.", "sync.", "time.", "math.", "bytes.", "strings.", "strconv.", "unicode",
	}
	for _, transport := range transports {
		prefixes = append(prefixes, footprint.PackageOf(transport)) // and the packages below it
	}
	return prefixes
}

// closeTimeout is how long a driver may take to release its ports before its successor starts anyway.
const closeTimeout = 250 * time.Millisecond

// A Process is the buses of this process, ready to start.
type Process struct {
	buses   []producer.Bus
	program footprint.Program
}

// Prepare does the slow part of starting, which touches no port and writes no shared memory.
// On a reload it runs while the buses that are to be replaced still serve their devices.
func Prepare(buses []producer.Bus, transports []core.Transport) *Process {
	program := footprint.FindProgram(busCode(transports)...)
	for _, bus := range buses {
		bus.Shared.Samples.Prefault(prefaultSize(bus.Plan.Bus))
	}
	// Each bus keeps a scheduler slot even while it sleeps.
	slots := len(buses) + 2
	runtime.GOMAXPROCS(slots)
	// One thread for each bus and each slot, two that wait for input, and one for the memory watch.
	startThreads(len(buses) + slots + 3)
	return &Process{buses: buses, program: program}
}

// prefaultSize returns how much of a bus's sample ring is in memory from the start. The rest is needed
// only when samples wait, and each new page then costs the bus's thread a page fault.
func prefaultSize(bus *core.Bus) uint64 {
	if bus.Hard {
		return uint64(bus.Buffer)
	}
	return 0
}

// Start opens the drivers, and returns once every bus's thread runs.
func (p *Process) Start(region *shm.Region, log zerolog.Logger) ([]producer.Running, error) {
	buses := p.buses
	threads, started := make([]*thread, len(buses)), make([]producer.Running, len(buses))
	for i, bus := range buses {
		t, err := newThread(bus)
		if err != nil {
			return nil, err
		}
		threads[i], started[i] = t, producer.Running{Host: t.host, Stop: t.stop}
	}
	memory := turnCollectorOff()
	p.program.ForgetStartUp()
	lockErr := lockMemory()
	raiseHelpers(buses)

	var ordinary []string
	for _, t := range threads {
		claimed := make(chan refusals, 1)
		go t.run(claimed)
		refused := <-claimed
		if refused.priority != nil {
			ordinary = append(ordinary, t.plan.Bus.Name)
		}
		if refused.cpu != nil {
			logCPU(t.plan.Bus, refused.cpu, log)
		}
	}
	if (len(ordinary) > 0 || lockErr != nil) && !region.PrivilegesLogged.Swap(true) {
		logPrivileges(ordinary, lockErr, log)
	}
	go memory.watch(region.Header)
	return started, nil
}

func logCPU(bus *core.Bus, refusal error, log zerolog.Logger) {
	log.Warn().Str("bus", bus.Name).Int("cpu", *bus.CPU).Err(refusal).
		Msg("the bus cannot keep to its CPU, and runs on any")
}

func logPrivileges(ordinaryBuses []string, lockErr error, log zerolog.Logger) {
	if len(ordinaryBuses) > 0 {
		log.Warn().Strs("buses", ordinaryBuses).
			Str("fix", "grant CAP_SYS_NICE, or raise the rtprio limit (ulimit -r, LimitRTPRIO) to the buses' priority").
			Msg("no permission for SCHED_FIFO: running without real-time priority")
	}
	if lockErr != nil {
		log.Warn().Err(lockErr).
			Str("fix", "grant CAP_IPC_LOCK, or lift the memlock limit (ulimit -l unlimited, LimitMEMLOCK=infinity)").
			Msg("no permission for mlockall: running with memory that can be paged out")
	}
}
