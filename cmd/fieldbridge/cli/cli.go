// Package cli is the fieldbridge command line: run, check, sim, get and the rest.
//
// A program that adds a transport of its own calls [Main], and so has every command
// with that transport in it. examples/transport in the repository is such a program.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/gateway"
	"github.com/fieldbridge/fieldbridge/internal/logging"
	"github.com/fieldbridge/fieldbridge/mapping"
)

// commands are the subcommands, in groups that each have a file. A subcommand is a struct with a method
// Run, which takes any of context.Context, streams and mapping.Types.
type commands struct {
	Gateway gatewayCommands `embed:""`
	Timing  timingCommands  `embed:""`
	Files   fileCommands    `embed:""`
	Scan    scanCommands    `embed:""`
	Client  clientCommands  `embed:""`
}

// streams are the standard files: results go to out, and all else to err.
type streams struct {
	in       io.Reader
	out, err io.Writer
}

const (
	exitFailure = 1
	exitUsage   = 2
)

// errReported ends a command with a failure that its output already explains.
var errReported = errors.New("failed")

// errBadFileReported is errReported for a file with mistakes.
var errBadFileReported = errors.New("bad file")

// A usageError is a mistake on the command line.
type usageError struct{ error }

// Main runs the command that os.Args names, and exits. The program's own types of bus, if
// any, are added to those that are built in. Call Main first in main, since a gateway
// starts its own program again for each of its processes.
func Main(own mapping.Types) {
	runtime.MemProfileRate = 0 // nobody reads the profile, and its table costs each process 400 KB
	gateway.ServeChild(own.Load)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(execute(ctx, os.Args[1:], own, streams{os.Stdin, os.Stdout, os.Stderr}))
}

func execute(ctx context.Context, args []string, own mapping.Types, std streams) (status int) {
	parser := kong.Must(&commands{},
		kong.Name("fieldbridge"),
		kong.Description("An edge gateway from Modbus, CAN, OPC UA, SPI, serial and UDP devices to MQTT and NATS."),
		kong.Writers(std.out, std.err),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.BindTo(ctx, (*context.Context)(nil)),
		kong.Bind(own),
	)
	command, err := parser.Parse(translateHelpAndVersion(args))
	if err != nil {
		fmt.Fprintf(std.err, "fieldbridge: %v\nSee fieldbridge --help.\n", err)
		return exitUsage
	}
	switch command.Selected().Name {
	case "run", "sim", "demo": // these never wait for their log, not even to say why they end
		log := logging.NewOutput(std.err)
		defer log.Flush()
		std.err = log
	}
	return report(command.Run(std), std.err)
}

// translateHelpAndVersion turns help, help COMMAND and --version into arguments that the parser knows.
func translateHelpAndVersion(args []string) []string {
	if len(args) == 0 {
		return args
	}
	switch args[0] {
	case "help":
		return slices.Concat(args[1:], []string{"--help"})
	case "--version":
		return slices.Concat([]string{"version"}, args[1:])
	}
	return args
}

// report prints a command's error, and returns the exit status for it.
func report(err error, to io.Writer) (status int) {
	if err == nil {
		return 0
	}
	if errors.Is(err, errReported) {
		return exitFailure
	}
	if errors.Is(err, errBadFileReported) {
		return exitUsage
	}
	if badFile, ok := errors.AsType[*core.FileError](err); ok {
		fmt.Fprintln(to, badFile)
		return exitUsage
	}
	fmt.Fprintln(to, "fieldbridge:", err)
	if _, ok := errors.AsType[usageError](err); ok {
		return exitUsage
	}
	return exitFailure
}
