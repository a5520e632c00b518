package cndep

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/arbiter"
	"github.com/fieldbridge/fieldbridge/core/timing"
)

// maxPrefix is the most bytes in the text of a request or a prefix setting.
const maxPrefix = 256

// A query is one GET and the variables that its answer fills.
type query struct {
	head      string // the request's bytes between the session and ETX
	variables []*core.Variable
	period    time.Duration // the shortest of theirs, or 0
}

// A devicePlan is one controller's settings, sorted for the bus thread and the simulator.
type devicePlan struct {
	*deviceSettings
	endpoint endpoint
	polls    []*query // in the order of the schedule's polls
	queries  map[*core.Variable]*query
	sets     map[*core.Variable]action
	calls    map[*core.Method]action
	schedule *arbiter.Schedule
	metrics  metrics
}

// An action is a SET or a call, short of its value.
type action struct {
	head   string
	repeat bool
}

// Plan implements core.Transport.
func (b *busSettings) Plan(problems *core.Problems) *core.Plan {
	plan := &core.Plan{Bus: &b.Bus}
	devices := make([]*devicePlan, len(b.Devices))
	users := map[endpoint]string{}
	for i, d := range b.Devices {
		devices[i] = planDevice(plan, d, b.Settings, problems)
		if other, taken := users[devices[i].endpoint]; taken && devices[i].endpoint.host != "" {
			problems.Warnf(d.At.Key("address"), "%s has the address of %s, so that controller may get two requests at once", d.Name, other)
		}
		users[devices[i].endpoint] = d.Name
	}
	plan.Open = func(host core.Host) core.Driver { return open(devices, host) }
	plan.Simulate = func(ctx context.Context, plant core.Plant, ready func()) error {
		return simulate(ctx, devices, plant, ready)
	}
	plan.Prove = func() []timing.Proof {
		proofs := make([]timing.Proof, len(devices))
		for i, d := range devices {
			proofs[i] = d.prove()
		}
		return proofs
	}
	plan.Describe = func(d *core.Device, sent bool, frame []byte) string {
		dialect := DefaultDialect()
		if i := slices.Index(plan.Devices, d); i >= 0 {
			dialect = devices[i].Dialect
		}
		return dialect.describe(sent, frame)
	}
	return plan
}

func planDevice(plan *core.Plan, d *deviceSettings, settings arbiter.Settings, problems *core.Problems) *devicePlan {
	p := &devicePlan{
		deviceSettings: d,
		queries:        map[*core.Variable]*query{},
		sets:           map[*core.Variable]action{},
		calls:          map[*core.Method]action{},
	}
	var variables []*core.Variable
	for _, v := range d.Variables {
		v.WriteOnly, variables = v.Command == nil, append(variables, &v.Variable)
		if v.Set != nil {
			p.sets[&v.Variable] = action{head(v.Set.Command, v.Set.Function, v.Set.Prefix), v.Set.Repeat}
		}
	}
	var methods []*core.Method
	for _, m := range d.Methods {
		methods = append(methods, &m.Method)
		p.calls[&m.Method] = action{head(m.Command, m.Function, m.Prefix), m.Repeat}
	}
	plan.Add(&d.Device, variables, methods)
	p.check(problems)
	p.sortQueries(problems)
	channel := arbiter.Channel{Device: &d.Device, Settings: settings, CommandCost: p.commandCost()}
	for _, q := range p.polls {
		channel.Polls = append(channel.Polls, arbiter.Poll{Variables: q.variables, Period: q.period, Cost: d.TransactionTime})
	}
	p.schedule = arbiter.NewSchedule(plan, channel)
	p.metrics = newMetrics(plan, &d.Device)
	return p
}

func head(command uint8, function *uint8, text string) string {
	if function == nil {
		return string([]byte{command}) + text
	}
	return string([]byte{command, *function}) + text
}

func (p *devicePlan) check(problems *core.Problems) {
	var err error
	if p.endpoint, err = parseEndpoint(p.Address); err != nil {
		problems.Errorf(p.At.Key("address"), "%s: address %q: %v", p.Name, p.Address, err)
	}
	at, name := p.At, p.Name
	refuse := func(broken bool, key, cause string) {
		if broken {
			problems.Errorf(at.Key(key), "%s: %s", name, cause)
		}
	}
	refuse(p.MinDelay > p.MaxDelay, "min_delay", "min_delay is longer than max_delay")
	refuse(p.MaxDelay > p.UpperDelay, "max_delay", "max_delay is longer than upper_delay")
	refuse(p.OKCode == p.ErrorCode || p.DataCode == p.ErrorCode, "error_code", "error_code must differ from ok_code and data_code")
	tooLong := fmt.Sprintf(" has at most %d bytes", maxPrefix)
	for _, v := range p.Variables {
		at, name = v.At, v.Path
		read, set := v.Command != nil, v.Set != nil
		refuse(!read && !set && !v.Writable, "command", "give it a command to read it, or set to write it")
		refuse(v.Writable && !set, "writable", "writable needs set, such as set: {command: 129}")
		refuse(set && !v.Writable, "set", "set needs writable: true")
		refuse(!read && set && (v.Function != nil || v.Request != ""), "command", "function and request belong to the GET, so they need a command")
		refuse(len(v.Request) > maxPrefix, "request", "request"+tooLong)
		refuse(set && len(v.Set.Prefix) > maxPrefix, "set", "prefix"+tooLong)
	}
	for _, m := range p.Methods {
		at, name = m.At, m.Path
		refuse(len(m.Prefix) > maxPrefix, "prefix", "prefix"+tooLong)
	}
}

// sortQueries gathers the variables that share a request.
func (p *devicePlan) sortQueries(problems *core.Problems) {
	byHead := map[string]*query{}
	var all []*query
	for _, v := range p.Variables {
		if v.Command == nil {
			continue
		}
		h := head(*v.Command, v.Function, v.Request)
		q := byHead[h]
		if q == nil {
			q = &query{head: h}
			byHead[h], all = q, append(all, q)
		}
		q.variables, p.queries[&v.Variable] = append(q.variables, &v.Variable), q
		if v.Period != 0 {
			q.period = min(cmp.Or(q.period, v.Period), v.Period)
		}
	}
	for _, q := range all {
		if first := q.variables[0]; q.period == 0 {
			problems.Warnf(first.At, "%s has no period, so only a refresh reads it", first.Path)
		} else {
			p.polls = append(p.polls, q)
		}
	}
}

// idles reports whether the polls can leave a pause long enough for a keep-alive.
func (p *devicePlan) idles() bool {
	return p.Keepalive != 0 && !slices.ContainsFunc(p.polls, func(q *query) bool { return 2*q.period <= p.Keepalive })
}

// commandCost includes the keep-alive that a command may find under way.
func (p *devicePlan) commandCost() time.Duration {
	switch {
	case len(p.sets)+len(p.calls) == 0:
		return 0
	case p.idles():
		return 2 * p.TransactionTime
	default:
		return p.TransactionTime
	}
}

func (p *devicePlan) prove() timing.Proof {
	proof := p.schedule.Proof()
	proof.Facts = append(proof.Facts, timing.Fact{Name: "transaction time", Value: timing.Format(p.TransactionTime) + ", as configured"})
	if p.Timeout < p.TransactionTime {
		proof.Feasible = false
		proof.Advice = append(proof.Advice, fmt.Sprintf(
			"%s: timeout %s would retry exchanges that are still normal. Make it longer than transaction_time %s.",
			p.Name, timing.Format(p.Timeout), timing.Format(p.TransactionTime)))
	}
	return proof
}
