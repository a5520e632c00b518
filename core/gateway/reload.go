package gateway

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

// start puts the first configuration in force.
func (g *gateway) start() error {
	config, files, err := takeSnapshot(g.options.Path, g.options.Load, userfile.Read)
	if err != nil {
		return err
	}
	if err := g.checkTiming(config); err != nil {
		return err
	}
	folder, err := g.state.prepare(config.StateDir)
	if err != nil {
		return err
	}
	t := &transition{gateway: g, before: new(core.Config), after: config, snapshot: files}
	if err := t.createBuses(nil); err != nil {
		g.state.abandon(folder)
		return err
	}
	g.state.adopt(folder)
	g.log.Info().Str("name", config.Name).Str("version", api.Version()).Str("boot", g.region.Boot()).
		Int("buses", len(config.Buses)).Int("devices", len(config.Devices)).Int("variables", len(config.Variables)).
		Msg("starting")
	g.runners = t.newRunners
	g.upstream = upstream{snapshot: files, buses: t.buses}
	for _, r := range g.runners {
		r.standby = false
		g.startRunner(r)
	}
	// The files of the uplinks come last, since no bus needs them or waits for them.
	g.brokerSecrets = brokerSecrets(config.Broker)
	g.startUplink()
	g.warnOfFiles(checkFiles(config))
	return nil
}

// reload reads the configuration again, puts it in force if it can, and says what happened.
func (g *gateway) reload(ctx context.Context) (outcome api.Reload) {
	defer func() { g.recent.noteReload(outcome) }()
	notify(daemon.SdNotifyReloading + "\n" + daemon.SdNotifyMonotonicUsec())
	outcome, err := g.tryReload(ctx)
	if err == nil {
		outcome.Accepted = true
		return outcome
	}
	if badFile, ok := errors.AsType[*core.FileError](err); ok {
		for _, problem := range badFile.Problems {
			if problem.Warning { // the log has the warnings of a file only once it is in force
				outcome.Warnings = append(outcome.Warnings, problem.String())
				continue
			}
			outcome.Mistakes = append(outcome.Mistakes, problem.String())
			g.log.Error().Stringer("at", problem.At).Str("cause", problem.Cause).Msg("mistake in the configuration")
		}
		err = errors.New("the file has mistakes")
	}
	g.log.Error().Err(err).Msg("reload refused: the running configuration stays in force")
	outcome.Reason = err.Error()
	return outcome
}

// tryReload does everything that can fail before it changes anything.
func (g *gateway) tryReload(ctx context.Context) (outcome api.Reload, err error) {
	after, files, err := takeSnapshot(g.options.Path, g.options.Load, readInTime)
	if err != nil {
		return outcome, err
	}
	before, err := loadPacked(g.upstream.snapshot.packed, g.options.Load)
	if err != nil {
		return outcome, fmt.Errorf("cannot compare with the running configuration: %w", err)
	}
	changed, secrets := compare(before, after), brokerSecrets(after.Broker)
	if secrets != g.brokerSecrets && !changed.uplinkRestarts {
		changed.add("broker: its password or certificate file has changed")
		changed.uplinkRestarts = true
	}
	outcome.Changes = changed.describe()
	if len(outcome.Changes) == 0 {
		g.log.Info().Msg("reloaded: nothing changed")
		return outcome, nil
	}
	if changed.uplinkRestarts { // working uplinks are not stopped if the new ones cannot use their files
		problems := checkFiles(after)
		if err := problems.Err(); err != nil {
			return outcome, err
		}
		after.Warnings = append(after.Warnings, problems...)
	}
	if err := g.checkTiming(after); err != nil {
		return outcome, err
	}
	var folder lockedFolder
	moved := after.StateDir != before.StateDir
	if moved {
		folder, err = g.state.prepare(after.StateDir)
		if err != nil {
			return outcome, err
		}
	}
	files.revision = g.upstream.snapshot.revision + 1
	t := &transition{gateway: g, before: before, after: after, snapshot: files}
	if err := t.prepare(changed.restarts); err != nil {
		g.state.abandon(folder)
		return outcome, err
	}

	outcome.Restarted, outcome.Stopped = t.names()
	outcome.UplinksRestarted = changed.uplinkRestarts
	for _, warning := range after.Warnings[:min(len(after.Warnings), maxLoggedWarnings)] {
		outcome.Warnings = append(outcome.Warnings, warning.String())
	}
	g.logReload(outcome)
	t.switchBuses()
	if changed.uplinkRestarts {
		g.brokerSecrets = secrets
		await(ctx, g.uplink.BeginStop())
	}
	if moved {
		g.state.adopt(folder)
	}
	t.switchUpstream()
	switch {
	case !changed.uplinkRestarts:
		await(ctx, g.uplink.Sync())
	case ctx.Err() == nil: // otherwise the stop that follows starts the process
		await(ctx, g.startUplink())
	}
	t.finish(ctx)
	return outcome, nil
}

// await waits for a child, unless the gateway is told to stop first: the buses must then stop at once.
func await[T any](ctx context.Context, done <-chan T) {
	select {
	case <-done:
	case <-ctx.Done():
	}
}

func (g *gateway) logReload(outcome api.Reload) {
	e := g.log.Info().Strs("changes", outcome.Changes)
	switch buses := slices.Concat(outcome.Restarted, outcome.Stopped); {
	case len(buses) > 0 && outcome.UplinksRestarted:
		e.Strs("buses", buses).Msg("reloading: the changed buses and the uplinks restart, and the other buses run on")
	case len(buses) > 0:
		e.Strs("buses", buses).Msg("reloading: the changed buses restart, and the others run on")
	case outcome.UplinksRestarted:
		e.Msg("reloading: the uplinks restart, and the buses run on")
	default:
		e.Msg("reloading: nothing needs to restart")
	}
}

const maxLoggedWarnings = 50

// checkTiming logs the file's warnings, and refuses a hard bus whose timing is not proved.
func (g *gateway) checkTiming(config *core.Config) error {
	for i, warning := range config.Warnings {
		if i == maxLoggedWarnings {
			g.log.Warn().Int("more", len(config.Warnings)-i).Msg("fieldbridge check lists all the warnings")
			break
		}
		g.log.Warn().Stringer("at", warning.At).Str("cause", warning.Cause).Msg("warning about the configuration")
	}
	for _, plan := range config.Buses {
		if plan.Prove == nil {
			continue
		}
		for _, proof := range plan.Prove() {
			if plan.Bus.Hard && !proof.Holds() {
				why := strings.Join(slices.Concat(proof.Void, proof.Advice), " ")
				return fmt.Errorf("%s: bus %s is hard, and the timing of %s is not proved (see fieldbridge check): %s",
					plan.Bus.At.Key("hard"), plan.Bus.Name, proof.Channel, why)
			}
			if !proof.Feasible {
				g.log.Warn().Str("bus", plan.Bus.Name).Str("channel", proof.Channel).Strs("advice", proof.Advice).
					Msg("the schedule can miss deadlines, which the status counts; see fieldbridge check")
			}
		}
	}
	return nil
}

func checkFiles(config *core.Config) (problems core.Problems) {
	config.CheckFiles(&problems)
	return problems
}

func (g *gateway) warnOfFiles(problems core.Problems) {
	for _, problem := range problems {
		g.log.Error().Stringer("at", problem.At).Str("cause", problem.Cause).
			Msg("a file cannot be used: what needs it stays down until it can, and the buses run")
	}
}
