// Package gateway runs a gateway: a supervisor, and two more processes of the same
// program, one for the buses and one for everything upstream.
//
//	func main() {
//		gateway.ServeChild(mapping.Load)
//		err := gateway.Run(ctx, gateway.Options{Path: "plant.yaml", Load: mapping.Load})
//		…
//	}
package gateway

import (
	"context"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/footprint"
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

// Run runs the gateway until ctx ends, and then drains and stops it. Absent devices
// and brokers are no error. A bad configuration is a *core.FileError.
func Run(ctx context.Context, options Options) error {
	level := zerolog.InfoLevel
	if options.LogLevel != "" {
		var err error
		if level, err = zerolog.ParseLevel(options.LogLevel); err != nil {
			return err
		}
	}
	g := &gateway{options: options, log: logging.New(os.Stderr, level)}
	if err := g.load(); err != nil {
		return err
	}
	g.serve(ctx)
	notify(daemon.SdNotifyStopping)
	g.stopChildren("the gateway was stopped")
	g.lock.release()
	g.log.Info().Msg("stopped")
	return nil
}

func (g *gateway) serve(ctx context.Context) {
	const quickly, steadily = 10 * time.Millisecond, time.Second
	for interval := quickly; ; {
		select {
		case <-ctx.Done():
			return
		case <-g.options.Reload:
			notify(daemon.SdNotifyReloading + "\n" + daemon.SdNotifyMonotonicUsec())
			g.reload()
			interval = quickly
		case <-time.After(interval):
			// systemd hears from us only while both children's loops turn.
			switch {
			case !g.field.Working() || !g.uplink.Working():
			case interval == quickly:
				g.log.Info().Msg("running")
				notify(daemon.SdNotifyReady)
				interval = steadily
				footprint.FreeHeap()
				footprint.ForgetStartUp()
			default:
				notify(daemon.SdNotifyWatchdog)
			}
		}
	}
}

func notify(state string) {
	_, _ = daemon.SdNotify(false, state) // without systemd there is nobody to tell
}
