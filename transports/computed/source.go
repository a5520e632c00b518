package computed

import (
	"context"
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/internal/together"
)

// A source is a calculator as a core.Source. The gateway steps the calculator, so Run only saves its latches.
type source struct {
	*calculator
	host     core.SourceHost
	plan     *core.Plan
	overruns *core.Metric
}

func openSource(plan *core.Plan, all []*variableSettings, overruns *core.Metric, host core.SourceHost) *source {
	s := &source{calculator: newCalculator(all, plan.Inputs()), host: host, plan: plan, overruns: overruns}
	if plan.StateDir != "" && slices.ContainsFunc(all, func(v *variableSettings) bool { return v.Latch }) {
		s.latches = openLatchFile(plan, host)
	}
	return s
}

// CountOverrun counts one loss of readings.
func (s *source) CountOverrun() { s.overruns.Add(1) }

// Run implements core.Source.
func (s *source) Run(ctx context.Context) error {
	for _, d := range s.plan.Devices {
		s.host.Link(d, "")
	}
	if s.latches != nil {
		s.latches.keepSaved(ctx)
	}
	<-ctx.Done()
	return ctx.Err()
}

// Execute implements core.Source.
func (s *source) Execute(_ context.Context, command *core.Command) core.Result {
	result := core.Result{Outcome: core.Rejected, Reason: "the bus has stopped"}
	// The gateway steps the calculator under the lock that Report takes.
	together.Report(s.host, func(core.Table) { result = s.execute(command, core.Now()) })
	return result
}

func (c *calculator) execute(command *core.Command, now core.Instant) core.Result {
	v := c.bySetting[command.Variable]
	switch {
	case command.Expires < now:
		return core.Result{Outcome: core.Rejected, Reason: "expired before it could be carried out"}
	case command.Op == core.Refresh:
		return v.refresh()
	case command.Value.Bits != 0:
		return core.Result{Outcome: core.Rejected, Reason: "a latch can only be reset, by setting it to false"}
	default:
		return v.resetLatch(now)
	}
}

// refresh returns the present result, which is always up to date with the inputs. It does not read their devices.
func (v *variable) refresh() core.Result {
	if v.output.health != good {
		return v.refusal()
	}
	return core.Result{Outcome: core.OK, Value: v.raw}
}

// resetLatch refuses unless the alarm's cause is known to have gone.
func (v *variable) resetLatch(now core.Instant) core.Result {
	if v.output.health != good {
		return v.refusal()
	}
	if v.alarm.active {
		return core.Result{Outcome: core.Failed, Reason: "the alarm's cause is still present"}
	}
	v.alarm.latched = false
	v.save()
	v.calculator.schedule(v, now)
	v.calculator.Evaluate()
	return core.Result{Outcome: core.OK}
}

// refusal answers a command to a variable that is not good.
func (v *variable) refusal() core.Result {
	if v.output.health == unknown {
		return core.Result{Outcome: core.Failed, Reason: "no value has been computed yet"}
	}
	return core.Result{Outcome: core.Failed, Reason: v.output.reason}
}
