// Package gateway runs a gateway.
//
// A gateway is one program that runs as several processes. [Run] is the supervisor. It starts
// the same program again for the real-time buses, for everything upstream, and, if any bus is a
// core.Source, for those. [ServeChild] does the work of these children, so main calls it first.
//
// A program that also wants fieldbridge's commands, such as check and sim, calls cli.Main instead.
package gateway

import (
	"context"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/aligned"
	"github.com/fieldbridge/fieldbridge/core/internal/footprint"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/core/internal/supervisor"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/logging"
)

// A Loader reads a configuration, and gets every file that it needs from readFile.
type Loader func(path string, readFile func(name string) ([]byte, error)) (*core.Config, error)

// Options say what to run.
type Options struct {
	Path string
	Load Loader
	// LogLevel is "debug", "info" (the default), "warn" or "error". The log goes to standard error.
	LogLevel string
	// Reload, if not nil, has the configuration read again for each value received.
	Reload <-chan os.Signal
}

// A gateway is the supervising process. It keeps the text of the user's files, and not what was made of them.
type gateway struct {
	options Options
	output  *logging.Output
	log     zerolog.Logger
	region  *shm.Region
	state   stateLock
	recent  recentLog

	// Only the goroutine of Run uses these.
	uplink        *supervisor.Child[assignment]
	brokerSecrets digest
	histories     histories
	lastBusID     int

	// mutex guards what the goroutines that watch the children also use: the rest of these
	// fields, every runner, and the supervisor's writes to a bus's shared memory.
	mutex    sync.Mutex
	runners  []*runner
	upstream upstream
}

// Run runs the gateway until ctx ends, and then drains and stops it. Absent devices
// and brokers are no error. A bad configuration is a *core.FileError.
func Run(ctx context.Context, options Options) error {
	level := zerolog.InfoLevel
	if options.LogLevel != "" {
		var err error
		level, err = zerolog.ParseLevel(options.LogLevel)
		if err != nil {
			return err
		}
	}
	region, err := shm.CreateRegion()
	if err != nil {
		return err
	}
	defer region.Release()
	g := &gateway{options: options, output: logging.NewOutput(os.Stderr), region: region}
	g.log = logging.New(io.MultiWriter(&g.recent, g.output), level)
	g.state.log = g.log
	g.output.CountDropsIn(&region.DroppedLogLines)
	defer g.output.CountDropsIn(nil)
	defer g.output.Flush()

	if err := g.start(); err != nil {
		return err
	}
	g.serve(ctx)
	notify(daemon.SdNotifyStopping)
	err = g.stop()
	g.log.Info().Msg("stopped")
	return err
}

// serve reloads when asked, and tells systemd how the gateway is, until ctx ends.
func (g *gateway) serve(ctx context.Context) {
	var watchers sync.WaitGroup
	defer watchers.Wait()
	requests := make(chan chan<- api.Reload)
	watchers.Go(func() { g.serveReloadRequests(ctx, requests) })
	watchers.Go(func() { g.watchStalls(ctx) })
	watchers.Go(func() { g.state.watch(ctx) })

	const quickly, steadily = 10 * time.Millisecond, time.Second
	for interval := quickly; ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-g.options.Reload:
			g.reload(ctx)
			interval = quickly
		case reply := <-requests:
			reply <- g.reload(ctx)
			interval = quickly
		case <-time.After(aligned.Delay(interval)):
			g.releaseDrainedBuses()
			switch {
			case !g.working():
			case interval == quickly:
				g.log.Info().Msg("running")
				notify(daemon.SdNotifyReady)
				interval = steadily
				footprint.Shrink()
			default:
				notify(daemon.SdNotifyWatchdog)
			}
		}
	}
}

// working reports whether the loops of the uplink process and of every field process turn. Sources
// do not count, or one that keeps failing would make systemd restart the real-time buses too.
func (g *gateway) working() bool {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	for _, r := range g.runners {
		if r.role == fieldRole && !r.child.Working() {
			return false
		}
	}
	return g.uplink.Working()
}

// stop stops the buses first, so that the uplinks' last word on every variable is "stale".
func (g *gateway) stop() error {
	stopRunners(g.runners)
	for _, b := range g.upstream.buses {
		b.shared.Abandon("the gateway was stopped")
	}
	g.region.WakeUplink()
	defer g.state.release()
	defer releaseBuses(slices.Concat(g.upstream.buses, g.upstream.retired))
	return g.drain()
}

// notify sends systemd a message. The socket can be full, so notify waits for it only a moment.
func notify(state string) {
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		_, _ = daemon.SdNotify(false, state) // without systemd there is nobody to tell
	}()
	select {
	case <-sent:
	case <-time.After(time.Second):
	}
}
