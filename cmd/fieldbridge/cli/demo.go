package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/demo"
	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/plant"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/logging"
	"github.com/fieldbridge/fieldbridge/mapping"
)

type demoCommand struct {
	MQTT    string     `placeholder:"HOST:PORT" help:"Where the broker takes MQTT clients. Default 127.0.0.1:1883, or a free port if that is taken."`
	NATS    string     `placeholder:"HOST:PORT" help:"Where it takes NATS clients. Default 127.0.0.1:4222, likewise."`
	Console string     `env:"FIELDBRIDGE_CONSOLE" placeholder:"HOST:PORT" help:"Where the console is. Default 127.0.0.1:8080, likewise."`
	Faults  faultFlags `embed:""`
	Log     logFlags   `embed:""`
}

func (*demoCommand) Help() string {
	return `The devices are tank and pump (SPI), inverter and scale (CAN), ups (serial), room1 (UDP)
and meter (Modbus TCP). Each speaks its real protocol through a socket or a pty, and nothing is left on disk.

` + plant.FaultHelp + `

Example:

	fieldbridge demo --fault room1:unplug@10s+10s`
}

func (c *demoCommand) Run(ctx context.Context, std streams) error {
	log := logging.New(std.err, zerolog.InfoLevel)
	addresses, err := c.addresses(log)
	if err != nil {
		return err
	}
	temporary, err := filepath.Abs(os.TempDir()) // the demo prints paths for use in other folders
	if err != nil {
		return err
	}
	folder, err := os.MkdirTemp(temporary, demo.FolderPrefix)
	if err != nil {
		return err
	}
	defer os.RemoveAll(folder)
	path, err := demo.Write(folder, addresses)
	if err != nil {
		return err
	}
	config, err := mapping.Load(path, nil)
	if err != nil {
		return err
	}
	devices := plant.New(config, demo.NewLine(), zerolog.Nop())
	if err := c.Faults.inject(devices, std.in, log); err != nil {
		return err
	}

	// The devices outlast the gateway, which would otherwise report them lost as it stops.
	ctx, stopGateway := context.WithCancel(ctx)
	defer stopGateway()
	playing, stopDevices := context.WithCancel(context.WithoutCancel(ctx))
	var helpers sync.WaitGroup
	var playErr, showErr error
	ready := make(chan struct{})
	helpers.Go(func() {
		defer stopGateway()
		playErr = devices.Play(playing, func() { close(ready) })
	})
	values := logging.NewOutput(std.out) // a paused terminal must not keep the demo from stopping
	defer values.Flush()
	helpers.Go(func() { showErr = demo.Show(ctx, values, addresses, path) })
	select {
	case <-ready:
		err = runGateway(ctx, path, nil, c.Log)
	case <-ctx.Done():
	}
	stopDevices()
	helpers.Wait()
	return errors.Join(err, playErr, showErr)
}

func (c *demoCommand) addresses(log zerolog.Logger) (a demo.Addresses, err error) {
	a.MQTT, err = listenAddress("--mqtt", c.MQTT, "127.0.0.1:1883", log)
	if err != nil {
		return a, err
	}
	a.NATS, err = listenAddress("--nats", c.NATS, "127.0.0.1:4222", log)
	if err != nil {
		return a, err
	}
	a.Console, err = listenAddress("--console", c.Console, api.DefaultAddress(), log)
	if err != nil {
		return a, err
	}
	a.Modbus, err = listenAddress("the meter's port", anyLoopbackPort, "", log)
	if err != nil {
		return a, err
	}
	a.Token = rand.Text()
	socket, err := net.ListenPacket("udp", anyLoopbackPort)
	if err != nil {
		return a, err
	}
	a.CNDEP = socket.LocalAddr().String()
	return a, socket.Close()
}

const anyLoopbackPort = "127.0.0.1:0"

// listenAddress returns the address that a flag chose, or else the usual one, or else a free one.
func listenAddress(flag, chosen, usual string, log zerolog.Logger) (string, error) {
	listener, err := net.Listen("tcp", cmp.Or(chosen, usual))
	if err != nil && chosen == "" {
		log.Warn().Err(err).Str("flag", flag).Msg("the usual port is taken, so the demo uses another")
		listener, err = net.Listen("tcp", anyLoopbackPort)
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", flag, err)
	}
	return listener.Addr().String(), listener.Close()
}
