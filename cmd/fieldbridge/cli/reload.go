package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/client"
	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/display"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

type reloadCommand struct {
	File   string      `arg:"" optional:"" name:"config" help:"The file that the gateway was started with. Default: the gateway that get and status reach."`
	Client clientFlags `embed:""`
}

func (*reloadCommand) Help() string {
	return `The gateway reads its configuration again. Buses whose settings did not change run on.
Run this on the gateway's host, as root or as the gateway's user. It needs no console if it is given the file.

The exit status is 0 if the reload was accepted, 2 if the file has mistakes, and 1 otherwise.

Example:

	fieldbridge reload plant.yaml`
}

func (c *reloadCommand) Run(ctx context.Context, std streams) error {
	outcome, err := c.ask(ctx, std)
	switch {
	case err != nil:
		return err
	case c.Client.JSON:
		err = display.JSON(std.out, outcome)
	default:
		err = display.Reload(std.out, std.err, outcome)
	}
	switch {
	case err != nil || outcome.Accepted:
		return err
	case len(outcome.Mistakes) > 0:
		return errBadFileReported
	default:
		return errReported
	}
}

func (c *reloadCommand) ask(ctx context.Context, std streams) (outcome api.Reload, err error) {
	file := cmp.Or(c.File, c.Client.Config)
	if file != "" && c.Client.URL == "" {
		outcome, err = client.Reload(ctx, api.ControlAddressesOfFile(file))
		if errors.Is(err, client.ErrNoGateway) {
			err = fmt.Errorf("no gateway on this host was started with %s", file)
		}
		return outcome, err
	}
	err = c.Client.with(func(gateway *client.Client) error {
		if err := c.Client.identify(ctx, gateway, std.err); err != nil {
			return err
		}
		about, err := client.Get[api.Console](ctx, gateway, "/api/console", nil)
		if err != nil {
			return err
		}
		outcome, err = client.Reload(ctx, []string{api.ControlAddressOfBoot(about.Boot)})
		if errors.Is(err, client.ErrNoGateway) {
			err = fmt.Errorf("the gateway at %s can be reloaded only from its own host", gateway.URL)
		}
		return err
	})
	return outcome, err
}
