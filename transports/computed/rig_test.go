package computed

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/settings"
)

const ms = time.Millisecond

// A fieldBus has the device "in", whose variables the tests use as inputs.
type fieldBus struct {
	core.Bus
	Variables []*core.Variable `key:"variables"`
}

func (b *fieldBus) Plan(*core.Problems) *core.Plan {
	plan := &core.Plan{Bus: &b.Bus}
	plan.Add(&core.Device{Name: "in"}, b.Variables, nil)
	return plan
}

const fieldSettings = `{name: field, type: test, variables: [
  {name: a, type: float64, period: 1s}, {name: b, type: float64, period: 2s}, {name: on, type: bool},
  {name: code, type: string}, {name: blob, type: bytes}, {name: out, type: float64, writable: true%s}]}`

// link makes the device "c" from variables, one on each line from line 2 on.
func link(t *testing.T, outKeys string, variables ...string) (*busSettings, *core.Config, core.Problems) {
	t.Helper()
	field, bus := new(fieldBus), new(busSettings)
	if err := settings.Parse(fmt.Sprintf(fieldSettings, outKeys), field); err != nil {
		t.Fatal(err)
	}
	text := "{name: derived, type: computed, devices: [{name: c, variables: [\n{" +
		strings.Join(variables, "},\n{") + "}]}]}"
	if err := settings.Parse(text, bus); err != nil {
		t.Fatal(err)
	}
	config := &core.Config{Name: "test", Root: "fieldbridge", Transports: []core.Transport{field, bus}}
	var problems core.Problems
	config.Link(&problems)
	return bus, config, problems
}

// A rig runs a calculator in virtual time, and is its resultTable.
type rig struct {
	*testing.T
	bus        *busSettings
	plan       *core.Plan
	calculator *calculator
	now        core.Instant
	saved      map[string][]byte
	results    []string
	// stateDir is where latches are kept, if it is set. warnings has those that are raised.
	stateDir      string
	warnings      []string
	warningsMutex sync.Mutex
}

func newRig(t *testing.T, variables ...string) *rig {
	r := &rig{T: t, now: core.Instant(time.Hour), saved: map[string][]byte{}}
	r.restart(variables...)
	return r
}

// restart replaces the calculator, as a reload does.
func (r *rig) restart(variables ...string) {
	r.Helper()
	bus, config, problems := link(r.T, "", variables...)
	if err := problems.Err(); err != nil {
		r.Fatal(err)
	}
	r.bus, r.plan = bus, config.Buses[1]
	r.calculator = newCalculator(bus.Devices[0].Variables, r.plan.Inputs())
	if r.stateDir != "" {
		r.plan.StateDir = r.stateDir
		r.calculator.latches = openLatchFile(r.plan, r)
	}
	r.calculator.Start(r, r.now)
}

func (r *rig) Discard(*core.Device, []byte, string, core.Instant) {}

func (r *rig) Warn(_ *core.Device, text string, active bool) {
	r.warningsMutex.Lock()
	defer r.warningsMutex.Unlock()
	r.warnings = slices.DeleteFunc(r.warnings, func(raised string) bool { return raised == text })
	if active {
		r.warnings = append(r.warnings, text)
	}
}

func (r *rig) note(v *core.Variable, format string, args ...any) {
	r.results = append(r.results, v.Name+fmt.Sprintf(format, args...))
}

func (r *rig) Put(v *core.Variable, raw core.Value, _ core.Instant) {
	r.note(v, "=%v", readingOf(raw).value)
}
func (r *rig) Bad(v *core.Variable, reason string, _ core.Instant) { r.note(v, " bad: %s", reason) }
func (r *rig) Stale(v *core.Variable, reason string)               { r.note(v, " stale: %s", reason) }
func (r *rig) StaleFromRestart(v *core.Variable, reason string)    { r.note(v, " waits: %s", reason) }
func (r *rig) ComputedState(v *core.Variable) []byte               { return r.saved[v.Path] }
func (r *rig) SaveComputedState(v *core.Variable, state []byte) {
	r.saved[v.Path] = slices.Clone(state)
}

func (r *rig) PutStale(v *core.Variable, raw core.Value, reason string, _ core.Instant) {
	r.note(v, "=%v stale: %s", raw.Float(), reason)
}

func (r *rig) number(name string) int {
	return slices.IndexFunc(r.plan.Inputs(), func(v *core.Variable) bool { return v.Name == name })
}

// frame gives the calculator one frame with the values of in/a and, if there are two, in/b.
func (r *rig) frame(values ...float64) {
	for i, value := range values {
		r.calculator.SetValue(r.number("ab"[i:i+1]), core.Float64Value(value), r.now, false)
	}
	r.calculator.Evaluate()
}

func (r *rig) fail(name string, quality core.Quality, reason string) {
	r.calculator.SetFailure(r.number(name), quality, reason, reason == "reloaded", r.now)
	r.calculator.Evaluate()
}

func (r *rig) pass(d time.Duration) {
	r.now = r.now.Add(d)
	r.calculator.Advance(r.now)
}

// want checks the results since the last call.
func (r *rig) want(results ...string) {
	r.Helper()
	if !slices.Equal(r.results, results) {
		r.Fatalf("got %q, want %q", r.results, results)
	}
	r.results = nil
}

// set writes to the first variable, and checks the outcome.
func (r *rig) set(value bool, want core.Outcome) {
	r.Helper()
	result := r.calculator.execute(&core.Command{
		Op: core.Set, Variable: &r.bus.Devices[0].Variables[0].Variable, Value: core.BoolValue(value), Expires: r.now,
	}, r.now)
	if result.Outcome != want {
		r.Fatalf("got %+v, want %s", result, want)
	}
}
