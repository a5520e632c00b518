package computed

import "github.com/fieldbridge/fieldbridge/core"

// A variable is one computed variable while its bus runs.
type variable struct {
	*variableSettings
	calculator *calculator
	rank       int

	names     []string
	arguments []*input // indexed like names
	values    map[string]any
	// While an alarm with hysteresis is active, relaxed is evaluated in place of expression.
	expression, relaxed *expression

	alarm  *alarm  // for a bool
	window *window // for an aggregate

	// at is the time of the newest event that the result depends on. It never goes back.
	at            core.Instant
	hasNewReading bool
	// output is the published result, as the bus's other variables see it.
	output *input
	raw    core.Value // the last good result
	state  []byte     // a buffer for save
}

func newVariable(c *calculator, settings *variableSettings) *variable {
	v := &variable{
		variableSettings: settings, calculator: c, values: map[string]any{}, output: newInput(&settings.Variable),
	}
	v.expression, _ = settings.compile(0) // linking has checked both
	v.relaxed = v.expression
	if settings.Hysteresis > 0 {
		v.relaxed, _ = settings.compile(settings.Hysteresis)
	}
	if settings.Aggregate != "" {
		v.window = newWindow(settings)
	} else if settings.Type == core.Bool {
		v.alarm = newAlarm(settings)
	}
	return v
}

func (v *variable) addInput(name string, in *input) {
	v.names, v.arguments, in.readers = append(v.names, name), append(v.arguments, in), append(in.readers, v)
}

// due returns when the variable's delay or window ends.
func (v *variable) due() core.Instant {
	switch {
	case v.alarm != nil:
		return v.alarm.changeAt
	case v.window != nil:
		return v.window.end
	default:
		return core.Never
	}
}

// Step implements deadline.Stepper.
func (v *variable) Step(now core.Instant) (next core.Instant) {
	if due := v.due(); due > now {
		return due
	}
	v.calculator.schedule(v, now)
	return core.Never // the evaluation sets the timer again
}

// evaluate returns the expression's value, or the failure of the worst input.
func (v *variable) evaluate() reading {
	worst := v.arguments[0]
	for i, in := range v.arguments {
		v.values[v.names[i]] = in.value
		if in.health > worst.health {
			worst = in
		}
	}
	if worst.health != good {
		return worst.blame(worst.path)
	}
	e := v.expression
	if v.alarm != nil && v.alarm.active {
		e = v.relaxed
	}
	value, err := e.run(&v.calculator.machine, v.values)
	if err != nil {
		return failure(err)
	}
	return reading{value: value}
}

// update evaluates the variable, passes the result through its alarm or window, and publishes what comes out.
func (v *variable) update() {
	result, isNew := v.evaluate(), v.hasNewReading
	v.hasNewReading = false
	switch {
	case v.window != nil:
		v.updateWindow(result, isNew)
	case v.alarm == nil:
		v.publish(result, isNew)
	case result.health != good:
		v.alarm.cancelDelay()
		v.publish(result, isNew)
	default:
		changed := v.alarm.update(result.value.(bool), v.at)
		if changed {
			v.save()
		}
		v.publish(reading{value: v.alarm.on()}, isNew || changed)
	}
}

func (v *variable) updateWindow(result reading, isNew bool) {
	w := v.window
	if w.end == core.Never {
		if result.health != good && result.health != bad {
			v.publish(result, false) // the first window begins with the first reading
			return
		}
		w.begin(max(v.at, v.calculator.now), result)
	}
	if w.end <= v.at {
		v.publish(w.result(), true)
		w.begin(w.end, w.latest)
	}
	w.add(result, isNew)
	v.save()
}

// publish reports a result to the gateway, and to the variables of this bus that depend on it.
// A stale result may have a value, which is published but is no input to anything.
func (v *variable) publish(result reading, isNew bool) {
	var raw core.Value
	if result.value != nil {
		var err error
		raw, err = rawValue(&v.Variable, result.value)
		if err != nil {
			result = failure(err)
		}
	}
	switch table := v.calculator.results; {
	case result.health == unknown:
		return
	case result.health == good:
		table.Put(&v.Variable, raw, v.at)
		v.raw = raw
		if len(v.output.readers) > 0 {
			result = readingOf(v.Published(raw))
		}
	case result.health == bad:
		table.Bad(&v.Variable, result.reason, v.at)
	case result.value != nil:
		table.PutStale(&v.Variable, raw, result.reason, v.at)
	case result.health == restarting:
		table.StaleFromRestart(&v.Variable, result.reason)
	default:
		table.Stale(&v.Variable, result.reason)
	}
	v.calculator.set(v.output, result, v.at, isNew)
}

// save keeps the alarm or the open window for the calculator that runs after a restart.
func (v *variable) save() {
	if v.alarm != nil {
		v.state = v.alarm.appendState(v.state[:0])
	} else {
		v.state = v.window.appendState(v.state[:0])
	}
	v.calculator.results.SaveComputedState(&v.Variable, v.state)
	if file := v.calculator.latches; v.Latch && file != nil {
		file.set(v.Path, v.alarm.latched)
	}
}

func (v *variable) restore(state []byte) {
	if v.alarm != nil {
		v.alarm.restore(state)
	} else if v.window != nil {
		v.window.restore(state)
	}
}
