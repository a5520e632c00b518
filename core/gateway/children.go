package gateway

import (
	"bytes"
	"compress/flate"
	"context"
	"encoding/gob"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core/internal/broker"
	"github.com/fieldbridge/fieldbridge/core/internal/field"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/core/internal/supervisor"
	"github.com/fieldbridge/fieldbridge/internal/logging"
)

const (
	// roleVariable tells a process that it is a child, and which.
	roleVariable          = "FIELDBRIDGE_ROLE"
	fieldRole, uplinkRole = "field", "uplink"

	// Values cannot turn stale while the field process hangs, so it gets less patience.
	fieldHang, uplinkHang = 3 * time.Second, 6 * time.Second
	// drainTime is how long a stopping gateway tries to deliver before it spools the rest.
	drainTime = 5 * time.Second
)

// orders are what a child reads from its standard input.
type orders struct {
	Files    *snapshot
	LogLevel zerolog.Level
}

// packedOrders are orders as they travel. The supervisor keeps them for as long as it runs, and so compresses them.
type packedOrders struct {
	data     []byte
	loadTime time.Duration
}

func (o orders) pack() *packedOrders {
	var b bytes.Buffer
	// This is plain data, going into memory.
	packer, _ := flate.NewWriter(&b, flate.BestSpeed)
	_ = gob.NewEncoder(packer).Encode(o)
	_ = packer.Close()
	return &packedOrders{data: bytes.Clone(b.Bytes()), loadTime: o.Files.took}
}

func (g *gateway) spec(role string, region *shm.Region) supervisor.Spec {
	return supervisor.Spec{
		Name: role,
		Command: func() *exec.Cmd {
			return &exec.Cmd{
				// Unlike the program's path, this is still the same code after an upgrade.
				Path: "/proc/self/exe", Args: []string{os.Args[0], role},
				Env: append(os.Environ(), roleVariable+"="+role), Stderr: os.Stderr, ExtraFiles: region.Files(),
			}
		},
		Input: func() []byte { return g.orders.Load().data },
		// A child loads what the supervisor did, perhaps on a busier machine.
		Startup: 8*time.Second + 4*g.orders.Load().loadTime,
	}
}

func (g *gateway) keepField(region *shm.Region) *supervisor.Child {
	spec := g.spec(fieldRole, region)
	spec.Hang, spec.Shutdown = fieldHang, fieldHang
	spec.Pulses = func() []int64 {
		pulses := make([]int64, len(region.Buses))
		for i, bus := range region.Buses {
			pulses[i] = bus.Pulse.Load()
		}
		return pulses
	}
	spec.Ended = func(restarting bool) {
		if restarting {
			region.FieldRestarts.Add(1)
			region.Abandon("the field process is restarting")
		}
	}
	return supervisor.Keep(spec, g.log)
}

func (g *gateway) keepUplink(region *shm.Region) *supervisor.Child {
	spec := g.spec(uplinkRole, region)
	spec.Hang, spec.Shutdown = uplinkHang, 3*drainTime
	spec.Pulses = func() []int64 { return []int64{region.UplinkPulse.Load()} }
	spec.Ended = func(restarting bool) {
		if restarting {
			region.UplinkRestarts.Add(1)
		}
	}
	return supervisor.Keep(spec, g.log)
}

// stopChildren stops the buses first, so that the uplinks' last word on every variable is "stale".
func (g *gateway) stopChildren(reason string) {
	g.field.Stop()
	g.region.Abandon(reason)
	g.uplink.Stop()
	_ = g.region.Close() // it holds nothing more
}

// ServeChild does the work of a child process and exits, if Run started this
// process as one. Otherwise it returns at once. Call it first in main, with the
// Loader that Run gets.
func ServeChild(load Loader) {
	role := os.Getenv(roleVariable)
	if role == "" {
		return
	}
	// Terminals and service managers signal all three processes, and the supervisor decides the order.
	signal.Ignore(syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	_ = os.WriteFile("/proc/self/comm", []byte(filepath.Base(os.Args[0])), 0) // or top would show "exe"
	if role == fieldRole {
		broker.StopSampler()
	}
	if err := serveChild(role, load); err != nil {
		log := logging.New(os.Stderr, zerolog.ErrorLevel)
		log.Error().Str("child", role).Err(err).Msg("a process of the gateway cannot run")
		os.Exit(1)
	}
	os.Exit(0)
}

func serveChild(role string, load Loader) error {
	var o orders
	if err := gob.NewDecoder(flate.NewReader(os.Stdin)).Decode(&o); err != nil {
		return fmt.Errorf("%s is set, but no supervisor gave orders: %w", roleVariable, err)
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // however it ends, the supervisor wants no more
		stop()
	}()
	config, err := load(o.Files.Path, o.Files.read)
	if err != nil {
		return err
	}
	clear(o.Files.Files) // the settings keep their reader, and would keep the text with it
	files := make([]*os.File, shm.FileCount(config))
	for i := range files {
		const firstExtraFile = 3
		files[i] = os.NewFile(uintptr(firstExtraFile+i), "shared memory")
	}
	region, err := shm.Attach(config, files)
	if err != nil {
		return err
	}
	region.BindMetrics(config)
	log := logging.New(os.Stderr, o.LogLevel)
	if role == fieldRole {
		return field.Run(ctx, config, region, log)
	}
	runUplinks(ctx, config, region, log)
	return nil
}
