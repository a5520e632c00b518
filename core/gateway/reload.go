package gateway

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/core/internal/supervisor"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

// A gateway is the supervising process. It keeps the files' text, and not what was made of them.
type gateway struct {
	options Options
	log     zerolog.Logger

	orders        atomic.Pointer[packedOrders]
	digests       digests
	lock          *stateLock
	region        *shm.Region
	field, uplink *supervisor.Child
}

func (g *gateway) reload() {
	err := g.load()
	if badFile, ok := errors.AsType[*core.FileError](err); ok {
		for _, problem := range badFile.Problems {
			g.log.Error().Stringer("at", problem.At).Str("cause", problem.Cause).Msg("mistake in the configuration")
		}
		err = errors.New("the file has mistakes")
	}
	if err != nil {
		g.log.Error().Err(err).Msg("reload refused: the running configuration stays in force")
	}
}

// load puts the configuration file in force. All that can fail comes before the first change.
func (g *gateway) load() error {
	config, files, err := takeSnapshot(g.options.Path, g.options.Load)
	if err != nil {
		return err
	}
	next := digestsOf(config, files)
	if next == g.digests {
		g.log.Info().Msg("reloaded: nothing changed")
		return nil
	}
	if err := g.vet(config); err != nil {
		return err
	}
	lock, err := lockState(config.StateDir, g.lock, g.log)
	if err != nil {
		return err
	}
	region := g.region
	if next.buses != g.digests.buses {
		if region, err = shm.Create(config); err != nil {
			lock.releaseUnless(g.lock)
			return err
		}
	}

	switch {
	case g.region == nil:
		g.log.Info().Str("name", config.Name).Str("version", api.Version()).Str("boot", region.Boot()).
			Int("buses", len(config.Buses)).Int("devices", len(config.Devices)).Int("variables", len(config.Variables)).Msg("starting")
	case region == g.region:
		g.log.Info().Msg("reloading: the uplinks restart, and the buses run on")
		g.uplink.Stop()
	default:
		g.log.Info().Str("boot", region.Boot()).Msg("reloading: the buses and the uplinks restart")
		g.stopChildren("the configuration was reloaded")
	}
	g.lock.releaseUnless(lock)
	g.lock, g.digests = lock, next
	g.orders.Store(orders{files, g.log.GetLevel()}.pack())
	if region != g.region {
		g.region = region
		g.field = g.keepField(region)
	}
	g.uplink = g.keepUplink(region)
	return nil
}

// vet logs the file's warnings, and refuses a hard bus whose timing is not proved.
func (g *gateway) vet(config *core.Config) error {
	const mostShown = 50
	for i, warning := range config.Warnings {
		if i == mostShown {
			g.log.Warn().Int("more", len(config.Warnings)-i).Msg("fieldbridge check lists all the warnings")
			break
		}
		g.log.Warn().Stringer("at", warning.At).Str("cause", warning.Cause).Msg("warning about the configuration")
	}
	for _, plan := range config.Buses {
		for _, proof := range plan.Prove() {
			if plan.Bus.Hard && !proof.Holds() {
				return fmt.Errorf("%s: bus %s is hard, and the timing of %s is not proved (see fieldbridge check): %s",
					plan.Bus.At.Key("hard"), plan.Bus.Name, proof.Channel, strings.Join(slices.Concat(proof.Void, proof.Advice), " "))
			}
			if !proof.Feasible {
				g.log.Warn().Str("bus", plan.Bus.Name).Str("channel", proof.Channel).Strs("advice", proof.Advice).
					Msg("the schedule can miss deadlines, which the status counts; see fieldbridge check")
			}
		}
	}
	return nil
}
