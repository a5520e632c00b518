package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
	"github.com/fieldbridge/fieldbridge/mapping"
)

type fileCommands struct {
	Decode decodeCommand `cmd:"" help:"Decode a candump log to JSON lines."`
	Schema schemaCommand `cmd:"" help:"Print the configuration file's JSON Schema, for editors."`
}

type schemaCommand struct{}

func (schemaCommand) Help() string {
	return `Example:

	fieldbridge schema > fieldbridge.schema.json`
}

func (schemaCommand) Run(std streams) error {
	_, err := std.out.Write(mapping.Schema())
	return err
}

type decodeCommand struct {
	DBC   string `name:"dbc" required:"" placeholder:"FILE" help:"The DBC file that describes the frames."`
	J1939 bool   `name:"j1939" help:"Match 29-bit frames by parameter group even if the DBC file does not say J1939."`
	Log   string `arg:"" optional:"" help:"A log as candump -L writes it. Default: standard input."`
}

func (*decodeCommand) Help() string {
	return `Each frame that the DBC file knows becomes one line. Warnings and the closing counts go to standard error.

Examples:

	fieldbridge decode --dbc inverter.dbc drive.log > drive.jsonl
	candump -L can0 | fieldbridge decode --dbc inverter.dbc`
}

func (c *decodeCommand) Run(ctx context.Context, std streams) error {
	messages, warnings, err := mapping.LoadDBC(c.DBC)
	if err != nil {
		return err
	}
	for _, warning := range warnings {
		fmt.Fprintln(std.err, warning)
	}
	for i := range messages {
		messages[i].J1939 = messages[i].J1939 || c.J1939
	}
	log, name := std.in, "standard input"
	if cmp.Or(c.Log, "-") != "-" {
		file, err := os.Open(c.Log)
		if err != nil {
			return badLog(c.Log, fmt.Errorf("cannot be read: %w", userfile.Cause(err)))
		}
		defer file.Close()
		log, name = file, c.Log
	}
	decoding, err := newDecoding(messages, name, sizeOf(log), std)
	if err != nil {
		return err
	}
	// The pipe lets a signal end a read that would otherwise wait for ever.
	in, feed := io.Pipe()
	defer in.Close()
	defer context.AfterFunc(ctx, func() { feed.CloseWithError(errInterrupted) })()
	go func() {
		if _, err := io.Copy(feed, log); err != nil {
			feed.CloseWithError(badLog(name, fmt.Errorf("cannot be read: %w", userfile.Cause(err))))
		}
		feed.Close()
	}()
	return decoding.run(in)
}

var errInterrupted = errors.New("interrupted before the end of the log")

func badLog(name string, cause error) error {
	return &core.FileError{Problems: core.Problems{{At: core.Origin{File: name}, Cause: cause.Error()}}}
}

// sizeOf returns 0 for anything but a regular file.
func sizeOf(log io.Reader) int64 {
	if file, ok := log.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			return info.Size()
		}
	}
	return 0
}
