package serialfsm

import (
	"context"
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/arbiter"
	"github.com/fieldbridge/fieldbridge/core/timing"
)

// A linePlan is one device's settings, sorted for the bus thread and the simulator.
type linePlan struct {
	*deviceSettings
	messages     [subtypes][]*message
	messageCount int
	polls        []*message // in the order of the schedule's polls
	variables    map[*core.Variable]*variable
	methods      map[*core.Method]*method
	costs        costs
	schedule     *arbiter.Schedule
	metrics      metrics
}

// Plan implements core.Transport.
func (b *busSettings) Plan(problems *core.Problems) *core.Plan {
	plan := &core.Plan{Bus: &b.Bus}
	lines := make([]*linePlan, len(b.Devices))
	ports := map[string]string{}
	for i, d := range b.Devices {
		if other, taken := ports[d.Port]; taken && d.Port != "" {
			problems.Errorf(d.At.Key("port"), "%s: port %q is already used by %s; the protocol has no addresses, so a line has one device", d.Name, d.Port, other)
		}
		ports[d.Port] = d.Name
		lines[i] = planLine(plan, d, b.Settings, problems)
	}
	plan.Open = func(host core.Host) core.Driver { return open(lines, host) }
	plan.Simulate = func(ctx context.Context, plant core.Plant, ready func()) error {
		return simulate(ctx, lines, plant, ready)
	}
	plan.Prove = func() []timing.Proof {
		proofs := make([]timing.Proof, len(lines))
		for i, line := range lines {
			proofs[i] = line.prove()
		}
		return proofs
	}
	plan.Describe = func(d *core.Device, _ bool, frame []byte) string {
		options := DefaultOptions()
		if i := slices.Index(plan.Devices, d); i >= 0 {
			options = lines[i].Options
		}
		return options.describe(frame)
	}
	return plan
}

func planLine(plan *core.Plan, d *deviceSettings, settings arbiter.Settings, problems *core.Problems) *linePlan {
	p := &linePlan{
		deviceSettings: d,
		variables:      map[*core.Variable]*variable{},
		methods:        map[*core.Method]*method{},
	}
	var variables []*core.Variable
	for _, v := range d.Variables {
		v.WriteOnly, v.Bits = v.Subtype == nil, v.narrowBits()
		variables, p.variables[&v.Variable] = append(variables, &v.Variable), v
	}
	var methods []*core.Method
	for _, m := range d.Methods {
		methods, p.methods[&m.Method] = append(methods, &m.Method), m
	}
	plan.Add(&d.Device, variables, methods)
	d.check(problems)
	p.sortMessages(problems)
	p.costs = newCosts(p, settings.Margin)
	channel := arbiter.Channel{Device: &d.Device, Settings: settings, CommandCost: p.costs.longestCommand()}
	for _, m := range p.polls {
		poll := arbiter.Poll{Period: m.period, Cost: p.costs.poll(m)}
		for _, v := range m.variables {
			poll.Variables = append(poll.Variables, &v.Variable)
		}
		channel.Polls = append(channel.Polls, poll)
	}
	p.schedule = arbiter.NewSchedule(plan, channel)
	p.metrics = newMetrics(plan, &d.Device)
	return p
}

// narrowBits returns the width of an integer that is narrower than its type, or 0.
func (v *variable) narrowBits() int {
	if width := v.field().width; v.Type.Numeric() && width > 0 && width < 8*v.Type.Size() {
		return width
	}
	return 0
}
