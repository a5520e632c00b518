package cli

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/fieldbridge/fieldbridge/core/gateway"
	"github.com/fieldbridge/fieldbridge/mapping"
)

type gatewayCommands struct {
	Demo   demoCommand   `cmd:"" help:"Run a simulated plant, with its gateway, console and broker."`
	Run    runCommand    `cmd:"" help:"Run the gateway."`
	Reload reloadCommand `cmd:"" help:"Make a running gateway read its configuration again, and say what changed."`
	Sim    simCommand    `cmd:"" help:"Play a configuration's devices, to try it without hardware."`
}

type logFlags struct {
	LogLevel string `default:"info" enum:"debug,info,warn,error" env:"FIELDBRIDGE_LOG_LEVEL" placeholder:"LEVEL" help:"The least that is logged: ${enum}."`
}

type runCommand struct {
	Config string   `arg:"" help:"The configuration file."`
	Log    logFlags `embed:""`
}

func (*runCommand) Help() string {
	return `SIGTERM or Ctrl-C drains and stops the gateway. SIGHUP or fieldbridge reload reloads the file.

Example:

	fieldbridge run plant.yaml`
}

func (c *runCommand) Run(ctx context.Context, types mapping.Types) error {
	return runGateway(ctx, c.Config, types, c.Log)
}

func runGateway(ctx context.Context, path string, types mapping.Types, log logFlags) error {
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	defer signal.Stop(reload)
	signal.Ignore(syscall.SIGPIPE) // a log that nobody reads any more must not stop the buses
	return gateway.Run(ctx, gateway.Options{Path: path, Load: types.Load, LogLevel: log.LogLevel, Reload: reload})
}
