package computed

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

const (
	// maxVariables bounds the work that one frame can cause on a bus.
	maxVariables = 10_000
	// windowStaleMargin is how late an aggregate may be before the gateway turns the last one stale.
	windowStaleMargin = time.Second
)

// Plan implements core.Transport.
func (b *busSettings) Plan(problems *core.Problems) *core.Plan {
	plan := &core.Plan{Bus: &b.Bus}
	var all []*variableSettings
	for _, d := range b.Devices {
		if len(d.Variables) == 0 {
			problems.Errorf(d.At, "%s has no variables", d.Name)
		}
		variables := make([]*core.Variable, len(d.Variables))
		for i, v := range d.Variables {
			v.check(d, problems)
			v.fillDefaults(d)
			variables[i] = &v.Variable
		}
		plan.Add(&d.Device, variables, nil)
		all = append(all, d.Variables...)
	}
	if len(all) > maxVariables {
		problems.Errorf(b.At, "a computed bus has at most %d variables, and this one has %d", maxVariables, len(all))
	}
	overruns := plan.Measure(core.Metric{
		Name: "input_overruns", Help: "Times that the bus fell so far behind its inputs that it missed readings.",
	})
	plan.OpenSource = func(host core.SourceHost) core.Source { return openSource(plan, all, overruns, host) }
	plan.Simulate = func(ctx context.Context, _ core.Plant, ready func()) error {
		ready() // there is no device to play
		<-ctx.Done()
		return nil
	}
	return plan
}

func (v *variableSettings) given(key string) bool {
	_, given := v.At.Keys[key]
	return given
}

// check reports the mistakes that do not depend on the inputs.
func (v *variableSettings) check(d *deviceSettings, problems *core.Problems) {
	if v.Type == 0 {
		return // already reported
	}
	refuse := func(broken bool, key, cause string) {
		if broken {
			problems.Errorf(v.At.Key(key), "%s/%s: %s %s", d.Name, v.Name, key, cause)
		}
	}
	refuse(v.Type == core.Bytes, "type", "bytes cannot be computed")
	refuse(v.given("inputs") && len(v.Inputs) == 0, "inputs", "needs at least one entry, as {t: room1/temperature}")
	refuse(v.Aggregate != "" && !v.given("window"), "aggregate", "needs a window, such as window: 1min")
	refuse(v.Window != 0 && !v.given("aggregate"), "window", "needs an aggregate: min, max, mean, count or sum")
	refuse(v.Aggregate != "" && !v.Type.Numeric(), "aggregate", "gives a number, so the type must be one")
	for _, key := range [...]string{"hysteresis", "on_delay", "off_delay", "latch"} {
		refuse(v.given(key) && v.Type != core.Bool, key, "applies only to the type bool")
	}
	for _, key := range [...]string{"period", "stale_after"} {
		refuse(v.given(key), key, "does not apply: a computed variable is refreshed, and turns stale, with its inputs")
	}
	refuse(v.given("writable") && v.Writable != v.Latch, "writable",
		"does not apply: only a variable with latch: true takes a command, which resets it")
	refuse(v.Follows != "", "follows", "does not apply: name the other variable under inputs")
	refuse(v.Alarm != "" && v.MinInterval != nil && *v.MinInterval > 0, "min_interval",
		"could hide a short alarm; use off_delay to keep it from chattering")
}

func (v *variableSettings) fillDefaults(d *deviceSettings) {
	v.Writable = v.Latch
	if v.Window == 0 {
		return
	}
	v.Period, v.StaleAfter = v.Window, v.Window+windowStaleMargin
	if cmp.Or(v.Deadband, v.DeadbandPercent, d.Deadband, d.DeadbandPercent) == nil {
		v.Publish = cmp.Or(v.Publish, d.Publish, "always") // two equal counts are two results
	}
}

// LinkInputs finds each variable's inputs, and checks its expression against their types.
// core.Config.Link calls it once every bus has been planned.
func (b *busSettings) LinkInputs(
	find func(path string) *core.Variable, problems *core.Problems,
) map[*core.Variable][]*core.Variable {
	linked := map[*core.Variable][]*core.Variable{}
	for _, d := range b.Devices {
		for _, v := range d.Variables {
			v.inputs = map[string]*core.Variable{}
			for _, name := range slices.Sorted(maps.Keys(v.Inputs)) {
				if input := v.findInput(name, find, problems); input != nil {
					v.inputs[name], linked[&v.Variable] = input, append(linked[&v.Variable], input)
				}
			}
			if v.Type != 0 && v.given("expression") && len(v.inputs) > 0 && len(v.inputs) == len(v.Inputs) {
				v.checkExpression(problems)
			}
		}
	}
	return linked
}

// findInput returns the variable behind one name of Inputs, or nil if that cannot be an input.
func (v *variableSettings) findInput(
	name string, find func(path string) *core.Variable, problems *core.Problems,
) *core.Variable {
	at, path := v.At.Key("inputs"), v.Inputs[name]
	input := find(path)
	switch err := checkInputName(name); {
	case err != nil:
		problems.Errorf(at, "%s: the input name %q %v", v.Path, userfile.Excerpt(name), err)
	case input == nil:
		problems.Errorf(at, "%s has the input %q, and there is no such <device>/<variable>",
			v.Path, userfile.Excerpt(path))
	case input.Type == 0: // already reported
	case input.WriteOnly:
		problems.Errorf(at, "%s has the input %s, which is never read", v.Path, path)
	case kindOf(input.Type) == "":
		problems.Errorf(at, "%s has the input %s of type %s; an input is a number, a bool or a string",
			v.Path, path, input.Type)
	default:
		if input.Device.Disabled() && !v.Device.Disabled() {
			problems.Warnf(at, "%s has the input %s, which is disabled, and so is always stale", v.Path, path)
		}
		return input
	}
	return nil
}

// checkExpression compiles the expression and drops the result, which only the source process needs.
func (v *variableSettings) checkExpression(problems *core.Problems) {
	at := v.At.Key("expression")
	e, err := v.compile(0)
	if err != nil {
		problems.Errorf(at, "%s: expression: %v", v.Path, err)
		return
	}
	switch wanted := kindOf(v.Type); {
	case e.kind == wanted || wanted == "" || v.Aggregate == "count":
	case v.Aggregate != "":
		problems.Errorf(at, "%s: aggregate %s needs a number, and the expression gives a %s", v.Path, v.Aggregate, e.kind)
	default:
		problems.Errorf(at, "%s is of type %s, and its expression gives a %s", v.Path, v.Type, e.kind)
	}
	if v.Hysteresis > 0 && v.Type == core.Bool && e.limits == 0 {
		problems.Errorf(v.At.Key("hysteresis"),
			"%s: hysteresis needs an expression that compares numbers with <, <=, > or >=, such as t > 90", v.Path)
	} else if v.Hysteresis > 0 {
		if _, err := v.compile(v.Hysteresis); err != nil {
			problems.Errorf(v.At.Key("hysteresis"), "%s: hysteresis applies only to comparisons of numbers", v.Path)
		}
	}
	if e.hasCaret {
		problems.Warnf(at, "%s: ^ raises to a power; write ** for that, or bitxor(a, b) for an exclusive or", v.Path)
	}
	for _, name := range slices.Sorted(maps.Keys(v.inputs)) {
		if !e.used[name] && v.Aggregate != "count" {
			problems.Warnf(v.At.Key("inputs"), "%s: the expression does not use the input %s, "+
				"whose quality still counts", v.Path, name)
		}
	}
}

func (v *variableSettings) compile(hysteresis float64) (*expression, error) {
	kinds := make(map[string]kind, len(v.inputs))
	for name, input := range v.inputs {
		kinds[name] = kindOf(input.Type)
	}
	return compile(v.Expression, kinds, hysteresis)
}
