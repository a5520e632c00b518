// Package field is the process that runs the buses, each on a locked real-time
// thread. It shares nothing with the uplinks but package shm's region, and it
// does not collect garbage while it runs, since a collection stops every thread.
package field

import (
	"context"
	"runtime"
	"sync"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/footprint"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// busCode names the functions that a bus thread may run, perhaps for the first time in a
// year. They are in memory from the start, so that it never waits for the disk.
var busCode = []string{
	"github.com/fieldbridge/", "periph.io/", "golang.org/x/sys/",
	"runtime.", "internal/", "syscall.", "os.", "sync.", "time.", "math.", "bytes.", "strings.", "strconv.", "unicode",
}

// Run serves the buses until ctx ends. It changes how the whole process is
// scheduled, and the process must end after it.
func Run(ctx context.Context, config *core.Config, region *shm.Region, log zerolog.Logger) error {
	threads, err := prepare(config, region)
	if err != nil {
		return err
	}
	memory := quietCollector()
	// Each bus keeps a scheduler slot even while it sleeps.
	slots := len(threads) + 2
	runtime.GOMAXPROCS(slots)
	startThreads(len(threads) + slots + 3) // one for each bus and each slot, two that wait for input, and the watch
	footprint.ForgetStartUp(busCode...)
	lockErr := lockMemory()
	raiseHelpers(config.Buses)

	var running sync.WaitGroup
	missing := make([]shortfall, len(threads))
	for i, t := range threads {
		claimed := make(chan shortfall, 1)
		running.Go(func() { t.run(claimed) })
		missing[i] = <-claimed
	}
	if region.FieldRestarts.Load() == 0 {
		explain(config.Buses, missing, lockErr, log)
	}
	go memory.watch(region.Header)
	<-ctx.Done()

	for _, t := range threads {
		t.stop()
	}
	running.Wait()
	for _, t := range threads {
		t.driver.Close()
		t.sleeper.close()
	}
	return nil
}

func prepare(config *core.Config, region *shm.Region) ([]*thread, error) {
	threads, hosts := make([]*thread, len(config.Buses)), make([]*host, len(config.Buses))
	for i, plan := range config.Buses {
		sleeper, err := newSleeper(region.Buses[i].Bell)
		if err != nil {
			return nil, err
		}
		region.Buses[i].Samples.Prefault()
		hosts[i] = newHost(config, region, plan, sleeper, core.Now())
		threads[i] = &thread{host: hosts[i], plan: plan, sleeper: sleeper}
	}
	connectFollowers(hosts)
	for _, t := range threads {
		t.driver = t.plan.Open(t.host)
	}
	return threads, nil
}

func explain(buses []*core.Plan, missing []shortfall, lockErr error, log zerolog.Logger) {
	var ordinary []string
	for i, plan := range buses {
		if missing[i].priority != nil {
			ordinary = append(ordinary, plan.Bus.Name)
		}
		if err := missing[i].cpu; err != nil {
			log.Warn().Str("bus", plan.Bus.Name).Int("cpu", *plan.Bus.CPU).Err(err).Msg("the bus cannot keep to its CPU, and runs on any")
		}
	}
	if len(ordinary) > 0 {
		log.Warn().Strs("buses", ordinary).
			Str("fix", "grant CAP_SYS_NICE, or raise the rtprio limit (ulimit -r, LimitRTPRIO) to the buses' priority").
			Msg("no permission for SCHED_FIFO: running without real-time priority")
	}
	if lockErr != nil {
		log.Warn().Err(lockErr).
			Str("fix", "grant CAP_IPC_LOCK, or lift the memlock limit (ulimit -l unlimited, LimitMEMLOCK=infinity)").
			Msg("no permission for mlockall: running with memory that can be paged out")
	}
}
