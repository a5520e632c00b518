package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/client"
	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/display"
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

// A target is the path of a command. It lets the word after it be a negative
// number, which would otherwise be taken for a flag.
type target string

var negative = regexp.MustCompile(`^-\.?\d`)

func (t *target) Decode(ctx *kong.DecodeContext) error {
	var typed string
	if err := ctx.Scan.PopValueInto("path", &typed); err != nil {
		return err
	}
	if next, _ := ctx.Scan.Peek().Value.(string); negative.MatchString(next) {
		ctx.Scan.Pop()
		ctx.Scan.PushTyped(next, kong.PositionalArgumentToken)
	}
	*t = target(client.Path(typed))
	if *t == "" {
		return errors.New("the path is empty")
	}
	return nil
}

type commandFlags struct {
	ID     string      `placeholder:"ID" help:"Makes the command safe to repeat: the same id gets the first result, and is not run again."`
	Urgent bool        `help:"Put it ahead of commands that are not."`
	Client clientFlags `embed:""`
}

const commandHelp = `The gateway needs console.commands: true, and this command its token.
The exit status is 0 only if the result is ok.`

// A lookup finds what a command's path names. For a method it gives only the Type of its argument, if it has one.
type lookup func(ctx context.Context, gateway *client.Client, path string) (found api.Variable, err error)

func (f commandFlags) send(
	ctx context.Context, std streams, op core.Op, path target, typed *string, find lookup,
) error {
	var notice bytes.Buffer
	err := f.Client.with(func(gateway *client.Client) error {
		command := client.Command{ID: f.ID, Urgent: f.Urgent}
		if err := f.Client.identify(ctx, gateway, &notice); err != nil {
			return f.show(std, path, "", command.Ended(core.Rejected.String(), err))
		}
		found, err := find(ctx, gateway, string(path))
		if err != nil {
			return f.show(std, path, "", command.Ended(core.Rejected.String(), err))
		}
		if typed != nil && found.Type == "" {
			return usageError{fmt.Errorf("%s takes no value", path)}
		}
		if typed != nil {
			command.Value, err = client.ValueOrText(*typed, found)
			if err != nil {
				return usageError{err}
			}
		}
		return f.show(std, path, found.Unit, gateway.Command(ctx, op.String(), string(path), command))
	})
	// A script may take anything on standard error for a failure, so it gets no notice after a success.
	if err != nil || display.IsTerminal(std.err) {
		_, _ = notice.WriteTo(std.err)
	}
	return err
}

func (f commandFlags) show(std streams, path target, unit string, result api.Result) (err error) {
	if f.Client.JSON {
		err = display.JSON(std.out, result)
	} else {
		err = display.Result(std.out, string(path), unit, result)
	}
	if err == nil && result.Status != core.OK.String() {
		return errReported
	}
	return err
}

func findVariable(ctx context.Context, gateway *client.Client, path string) (found api.Variable, err error) {
	query := pathQuery(path)
	query.Set("limit", "1")
	readings, err := client.Get[api.Readings](ctx, gateway, "/api/variables", query)
	if err != nil {
		return found, err
	}
	if len(readings.Variables) == 0 {
		return found, errors.New("unknown variable")
	}
	v := readings.Variables[0]
	if v.Name != path {
		return found, fmt.Errorf("a command takes one variable's whole path, as %s", v.Name)
	}
	return v.Variable, nil
}

func findMethod(ctx context.Context, gateway *client.Client, path string) (found api.Variable, err error) {
	about, err := client.Get[api.Console](ctx, gateway, "/api/console", nil)
	if err != nil {
		return found, err
	}
	if i := slices.IndexFunc(about.Methods, func(m api.Method) bool { return m.Name == path }); i >= 0 {
		return api.Variable{Type: about.Methods[i].Argument}, nil
	}
	device, _, _ := strings.Cut(path, "/")
	var siblings []string
	for _, m := range about.Methods {
		if strings.HasPrefix(m.Name, device+"/") {
			siblings = append(siblings, m.Name)
		}
	}
	if siblings == nil {
		return found, errors.New("unknown method")
	}
	return found, fmt.Errorf("unknown method; the device has %s", strings.Join(siblings, ", "))
}

type setCommand struct {
	Path    target       `arg:"" help:"<device>/<variable>"`
	Value   string       `arg:"" help:"In published units: a number, true or false, a name from texts, text, bytes in base64, or JSON for type any."`
	Command commandFlags `embed:""`
}

func (*setCommand) Help() string {
	return commandHelp + `

Examples:

	fieldbridge set tank/valve 80
	fieldbridge set room1/setpoint 21.5 --config plant.yaml`
}

func (c *setCommand) Run(ctx context.Context, std streams) error {
	return c.Command.send(ctx, std, core.Set, c.Path, &c.Value, findVariable)
}

type callCommand struct {
	Path    target       `arg:"" help:"<device>/<method>"`
	Value   *string      `arg:"" optional:"" help:"The argument, if the method takes one."`
	Command commandFlags `embed:""`
}

func (*callCommand) Help() string {
	return commandHelp + `

Example:

	fieldbridge call tank/flush`
}

func (c *callCommand) Run(ctx context.Context, std streams) error {
	return c.Command.send(ctx, std, core.Call, c.Path, c.Value, findMethod)
}

type refreshCommand struct {
	Path    target       `arg:"" help:"<device>/<variable>"`
	Command commandFlags `embed:""`
}

func (*refreshCommand) Help() string {
	return commandHelp + `

Example:

	fieldbridge refresh room1/humidity`
}

func (c *refreshCommand) Run(ctx context.Context, std streams) error {
	return c.Command.send(ctx, std, core.Refresh, c.Path, nil, findVariable)
}
