package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/client"
	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/display"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

type clientCommands struct {
	Get     getCommand     `cmd:"" help:"Show the latest values of a running gateway."`
	Watch   watchCommand   `cmd:"" help:"Follow its samples, or one bus's frames."`
	Set     setCommand     `cmd:"" help:"Write a variable."`
	Call    callCommand    `cmd:"" help:"Call a device's method."`
	Refresh refreshCommand `cmd:"" help:"Read a variable from its device now."`
	Status  statusCommand  `cmd:"" help:"Show the state of the buses, devices and uplinks."`
	Doctor  doctorCommand  `cmd:"" help:"Check that this host is fit for real time, and say how to fix it."`
	Version versionCommand `cmd:"" help:"Print the version and the build."`
}

type clientFlags struct {
	URL       string `placeholder:"URL" help:"The gateway's console. Default: $$FIELDBRIDGE_URL, or http://127.0.0.1:8080."`
	Config    string `short:"c" placeholder:"FILE" help:"Find the console and its token from the gateway's configuration."`
	TokenFile string `placeholder:"FILE" help:"A file that holds the console's token. Default: $$FIELDBRIDGE_TOKEN holds it."`
	User      string `placeholder:"NAME" env:"FIELDBRIDGE_USER" help:"Log in as this user, with the password in $$FIELDBRIDGE_PASSWORD or typed."`
	CA        string `name:"ca" placeholder:"FILE" env:"FIELDBRIDGE_CA" help:"Trust this certificate of the console, or this authority."`
	JSON      bool   `help:"Write JSON, an object a line."`
}

// with calls run with a client of the gateway that the flags name, and makes its error safe to print.
func (f clientFlags) with(run func(*client.Client) error) error {
	gateway, err := client.Locate(f.URL, f.Config, f.TokenFile)
	if err == nil && f.CA != "" {
		err = gateway.Trust(f.CA)
	}
	if err == nil && f.User != "" {
		gateway.User = f.User
		gateway.Password, err = passwordOf(f.User)
	}
	if err != nil {
		return usageError{err}
	}
	err = run(gateway)
	if _, usage := errors.AsType[usageError](err); err == nil || usage || errors.Is(err, errReported) {
		return err
	}
	return errors.New(display.Safe(err.Error())) // it may quote the server
}

// identify says which gateway a command has reached, if the user named none. JSON is for
// programs, and so comes without that notice.
func (f clientFlags) identify(ctx context.Context, gateway *client.Client, to io.Writer) error {
	if f.JSON {
		return nil
	}
	notice, err := gateway.Identify(ctx)
	if notice != "" {
		_ = display.Line(to, "fieldbridge: "+notice) // a closed standard error must not fail the command
	}
	return err
}

func pathQuery(typed ...string) url.Values {
	query := url.Values{}
	for _, path := range typed {
		query.Add("path", client.Path(path))
	}
	return query
}

const pathHelp = `A path is <device>/<variable>, or a device for all of its variables.
* stands for any part of a level.`

type getCommand struct {
	Paths   []string    `arg:"" optional:"" name:"path" help:"The variables. Default: all."`
	Quality string      `enum:",good,stale,bad" default:"" placeholder:"QUALITY" help:"Show only those that are good, stale or bad."`
	Bare    bool        `help:"Write only the values, and fail unless all are good."`
	Client  clientFlags `embed:""`
}

func (*getCommand) Help() string {
	return pathHelp + `

Examples:

	fieldbridge get room1/temperature
	fieldbridge get tank '*/voltage' --json
	fieldbridge get --quality stale`
}

func (c *getCommand) Run(ctx context.Context, std streams) error {
	if c.Bare && c.Client.JSON {
		return usageError{errors.New("give --bare or --json, not both")}
	}
	return c.Client.with(func(gateway *client.Client) error {
		if !c.Bare {
			if err := c.Client.identify(ctx, gateway, std.err); err != nil {
				return err
			}
		}
		query := pathQuery(c.Paths...)
		query.Set("quality", c.Quality)
		readings, err := client.Get[api.Readings](ctx, gateway, "/api/variables", query)
		switch {
		case err != nil:
			return err
		case c.Bare:
			return writeBare(std.out, readings.Variables)
		case !c.Client.JSON:
			return display.Readings(std.out, readings)
		}
		for _, reading := range readings.Variables {
			if err := display.JSON(std.out, reading); err != nil {
				return err
			}
		}
		return nil
	})
}

// writeBare writes nothing unless all are good, since a bare value cannot say that it is old.
func writeBare(out io.Writer, readings []api.Reading) (err error) {
	for _, v := range readings {
		if v.Quality != "good" {
			return fmt.Errorf("%s is %s: %s", v.Name, v.Quality, v.Reason)
		}
	}
	for i := 0; i < len(readings) && err == nil; i++ {
		err = display.Bare(out, readings[i].Value)
	}
	return err
}

type watchCommand struct {
	Paths   []string    `arg:"" optional:"" name:"path" help:"The variables. Default: all."`
	Frames  string      `placeholder:"BUS" help:"Show the frames of this bus or device instead, decoded and in hex."`
	Candump bool        `help:"With --frames and a CAN bus, write a candump log, which decode and replay:// read."`
	Count   uint        `short:"n" placeholder:"N" help:"Stop after this many lines."`
	Client  clientFlags `embed:""`
}

func (*watchCommand) Help() string {
	return `It shows each variable's present value and then every sample, until Ctrl-C.
If the gateway goes away, it says so and waits for it.

` + pathHelp + `

Examples:

	fieldbridge watch tank room1/temperature
	fieldbridge watch --frames ups
	fieldbridge watch --frames drive --candump > drive.log`
}

func (c *watchCommand) Run(ctx context.Context, std streams) error {
	if c.Frames != "" && len(c.Paths) > 0 {
		return usageError{errors.New("give paths or --frames, not both")}
	}
	if c.Candump && (c.Frames == "" || c.Client.JSON) {
		return usageError{errors.New("--candump goes with --frames, and not with --json")}
	}
	return c.Client.with(func(gateway *client.Client) error {
		if err := c.Client.identify(ctx, gateway, std.err); err != nil {
			return err
		}
		if c.Candump {
			return c.watchCandump(ctx, gateway, std)
		}
		if c.Frames != "" {
			return watch(ctx, c, gateway, std, "/api/frames/"+c.Frames, func(f api.Frame) error {
				return display.Frame(std.out, f)
			})
		}
		return watch(ctx, c, gateway, std, "/api/watch", display.Changes(std.out))
	})
}

// watch shows the lines of a stream. Once it has reached the gateway, it reconnects after a restart.
func watch[T any](
	ctx context.Context, c *watchCommand, gateway *client.Client, std streams, path string, show func(T) error,
) error {
	if c.Client.JSON {
		show = func(line T) error { return display.JSON(std.out, line) }
	}
	ctx, finish := context.WithCancel(ctx)
	defer finish()
	var reached, lost bool
	var shown uint
	var showErr error
	opened := func() {
		if lost {
			fmt.Fprintln(std.err, "fieldbridge: the gateway is back")
		}
		reached, lost = true, false
	}
	use := func(line T) error {
		shown++
		showErr = show(line)
		if showErr != nil || shown == c.Count {
			finish()
		}
		return ctx.Err()
	}
	for {
		err := client.Follow(ctx, gateway, path, pathQuery(c.Paths...), opened, use)
		refusal, refused := errors.AsType[*client.Refusal](err)
		switch {
		case ctx.Err() != nil:
			return showErr
		case !reached, refused && refusal.Code/100 == http.StatusBadRequest/100:
			return err
		case !lost:
			lost = true
			_ = display.Line(std.err, fmt.Sprintf("fieldbridge: %v; waiting for it", err)) // there is nowhere else to say so
		}
		select {
		case <-ctx.Done():
		case <-time.After(500 * time.Millisecond):
		}
	}
}

type statusCommand struct {
	Counters bool        `help:"Also list every counter that is not zero."`
	Health   bool        `help:"Ask only whether the gateway's processes are working, and fail if not. Needs no token."`
	Client   clientFlags `embed:""`
}

func (*statusCommand) Help() string {
	return `Examples:

	fieldbridge status
	fieldbridge status --config plant.yaml --json | jq .uplinks`
}

func (c *statusCommand) Run(ctx context.Context, std streams) error {
	return c.Client.with(func(gateway *client.Client) error {
		if c.Health {
			return c.health(ctx, gateway, std)
		}
		// The status is kept as raw JSON, so that a newer gateway's fields are not dropped.
		whole, err := client.Get[json.RawMessage](ctx, gateway, "/api/status", nil)
		var status api.Status
		switch {
		case err != nil:
			return err
		case json.Unmarshal(whole, &status) != nil || status.Boot == "":
			return fmt.Errorf("the answer from %s is not a gateway's status", gateway.URL)
		case c.Client.JSON:
			return display.JSON(std.out, whole)
		default:
			return display.Status(std.out, status, c.Counters)
		}
	})
}

func (c *statusCommand) health(ctx context.Context, gateway *client.Client, std streams) error {
	health, err := client.Get[api.Health](ctx, gateway, "/healthz", nil)
	switch {
	case err != nil:
	case c.Client.JSON:
		err = display.JSON(std.out, health)
	default:
		err = display.Health(std.out, health)
	}
	if err == nil && health.Status != "ok" {
		return errReported
	}
	return err
}
