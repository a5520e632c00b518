package computed

import (
	"maps"
	"slices"

	"github.com/expr-lang/expr/vm"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/internal/deadline"
)

// A resultTable is the table that the gateway gives a calculator.
type resultTable interface {
	core.Table
	// PutStale publishes a value that cannot be fully trusted.
	PutStale(v *core.Variable, raw core.Value, reason string, at core.Instant)
	// StaleFromRestart is like Stale, but followers wait a while before they fall back.
	StaleFromRestart(v *core.Variable, reason string)
	// SaveComputedState and ComputedState keep a few bytes across a reload or the death of the process.
	SaveComputedState(v *core.Variable, state []byte)
	ComputedState(v *core.Variable) []byte
}

// A calculator computes the variables of one bus. The gateway finds its exported methods by their
// names, and calls them one at a time; package core/internal/sources has their contract.
type calculator struct {
	results resultTable
	// inputs has the variables of other buses, in the order of core.Plan.Inputs.
	inputs []*input
	// variables has each variable after all those that it depends on. Its place here is its rank.
	variables []*variable
	bySetting map[*core.Variable]*variable
	// pending has the ranks of the variables that are to be evaluated, in rising order.
	pending []int

	timers deadline.Queue // its members are numbered by rank
	due    core.Instant   // no timer is due before this
	now    core.Instant   // the latest time that Advance has reached

	machine vm.VM
	latches *latchFile // nil if no variable has a latch
}

// An input is a variable as expressions see it. It may be on another bus, or be a result of this one.
type input struct {
	reading
	path    string
	readers []*variable
}

func newInput(v *core.Variable) *input {
	return &input{path: v.Path, reading: reading{health: unknown}}
}

func newCalculator(all []*variableSettings, external []*core.Variable) *calculator {
	c := &calculator{bySetting: map[*core.Variable]*variable{}}
	inputOf := map[*core.Variable]*input{}
	for _, v := range external {
		inputOf[v] = newInput(v)
		c.inputs = append(c.inputs, inputOf[v])
	}
	settingsOf := map[*core.Variable]*variableSettings{}
	for _, settings := range all {
		settingsOf[&settings.Variable] = settings
	}
	// add enters a variable after those that it depends on. Linking has shown that there is no loop.
	var add func(key *core.Variable) *input
	add = func(key *core.Variable) *input {
		if inputOf[key] == nil {
			settings := settingsOf[key]
			v := newVariable(c, settings)
			for _, name := range slices.Sorted(maps.Keys(settings.inputs)) {
				v.addInput(name, add(settings.inputs[name]))
			}
			v.rank, c.variables = len(c.variables), append(c.variables, v)
			c.timers.Add(v)
			c.bySetting[key], inputOf[key] = v, v.output
		}
		return inputOf[key]
	}
	for _, settings := range all {
		add(&settings.Variable)
	}
	return c
}

// Start takes over the alarms and windows of the calculator that ran before a restart.
func (c *calculator) Start(results core.Table, now core.Instant) {
	c.results, c.now = results.(resultTable), now
	for _, v := range c.variables {
		v.restore(c.results.ComputedState(&v.Variable))
	}
	if c.latches != nil {
		c.restoreLatches()
	}
}

// restoreLatches takes from the file the latch of each alarm that has no state in shared memory, which
// would be newer. It then brings the file up to date, and drops the alarms that no longer have a latch.
func (c *calculator) restoreLatches() {
	inFile, hasLatch := c.latches.paths(), map[string]bool{}
	for _, v := range c.variables {
		if !v.Latch {
			continue
		}
		hasLatch[v.Path] = true
		if len(c.results.ComputedState(&v.Variable)) == 0 {
			_, v.alarm.latched = slices.BinarySearch(inFile, v.Path)
		}
		v.save()
	}
	for _, path := range inFile {
		if !hasLatch[path] {
			c.latches.set(path, false)
		}
	}
}

// SetValue gives an input of another bus a good value.
func (c *calculator) SetValue(number int, value core.Value, at core.Instant, repeated bool) {
	in, r := c.inputs[number], readingOf(value)
	if !repeated || r != in.reading {
		c.set(in, r, at, !repeated)
	}
}

// SetFailure makes an input of another bus stale or bad.
func (c *calculator) SetFailure(number int, quality core.Quality, reason string, fromRestart bool, at core.Instant) {
	r := reading{health: stale, reason: reason}
	if quality == core.Bad {
		r.health = bad
	} else if fromRestart {
		r.health = restarting
	}
	c.set(c.inputs[number], r, at, false)
}

func (c *calculator) set(in *input, r reading, at core.Instant, isNew bool) {
	in.reading = r
	for _, v := range in.readers {
		v.hasNewReading = v.hasNewReading || isNew
		c.schedule(v, at)
	}
}

// schedule has a variable evaluated, for something that happened at the given time.
func (c *calculator) schedule(v *variable, at core.Instant) {
	v.at = max(v.at, at)
	if i, found := slices.BinarySearch(c.pending, v.rank); !found {
		c.pending = slices.Insert(c.pending, i, v.rank)
	}
}

// Evaluate computes each variable whose inputs have been set, once, and then those that depend on it.
func (c *calculator) Evaluate() {
	for i := 0; i < len(c.pending); i++ { //nolint:intrange // the list grows meanwhile, though only beyond i
		v := c.variables[c.pending[i]]
		v.update()
		if due := v.due(); due != core.Never {
			c.timers.Wake(v.rank, due)
			c.due = min(c.due, due)
		}
	}
	c.pending = c.pending[:0]
}

// Advance ends the delays and windows that are due, each at its own time, and returns when the next is.
func (c *calculator) Advance(to core.Instant) (next core.Instant) {
	for c.due <= to {
		c.due = c.timers.Step(c.due)
		c.Evaluate()
	}
	c.now = max(c.now, to)
	return c.due
}
