package gateway

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/settings"
)

type testBus struct {
	core.Bus
	Devices []*testDevice `key:"devices"`
	// Input makes this a computed bus, whose first variable has that input.
	Input string `key:"input"`
}

func (b *testBus) LinkInputs(find func(string) *core.Variable, _ *core.Problems) map[*core.Variable][]*core.Variable {
	if b.Input == "" {
		return nil
	}
	return map[*core.Variable][]*core.Variable{b.Devices[0].Variables[0]: {find(b.Input)}}
}

type testDevice struct {
	core.Device
	// Unit is a setting of the protocol that has the key of a variable's unit.
	Unit      int              `key:"unit"`
	Variables []*core.Variable `key:"variables"`
}

func (b *testBus) Plan(*core.Problems) *core.Plan {
	plan := &core.Plan{Bus: &b.Bus}
	for _, d := range b.Devices {
		plan.Add(&d.Device, d.Variables, nil)
	}
	return plan
}

const testConfig = `
name: g
uplinks: [{name: cloud, url: "mqtt://user:hunter2@localhost"}]
buses:
- {name: a, type: test, devices: [{name: d, unit: 1,
    variables: [{name: x, type: int8, period: 1s}, {name: y, type: int8}]}]}
- {name: b, type: test, devices: [{name: e, variables: [{name: z, type: int8}]}]}
`

func loadText(t *testing.T, text string) *core.Config {
	t.Helper()
	config := new(core.Config)
	if err := settings.Parse(text, config, settings.OneOf(map[string]core.Transport{"test": new(testBus)})); err != nil {
		t.Fatal(err)
	}
	var problems core.Problems
	config.Link(&problems)
	if err := problems.Err(); err != nil {
		t.Fatal(err)
	}
	return config
}

func TestAChangeIsDescribedAndRestartsOnlyWhatItMust(t *testing.T) {
	for _, c := range []struct{ from, to, line, restarts string }{
		{"name: g", "# a comment\n\nname: g", "", ""},
		{"name: x, type: int8", "type: int8, name: x", "", ""},
		{"period: 1s", "period: 2s", "bus a, device d, variable x: period: 1s → 2s", "a"},
		{"name: z,", "name: z, scale: 2,", "bus b, device e, variable z: scale: unset → 2", "b"},
		{"name: z,", "name: z, unit: bar,", `bus b, device e, variable z: unit: "" → "bar"`, ""},
		{"name: z,", "name: z, deadband: 2,", "bus b, device e, variable z: deadband: unset → 2", ""},
		{"name: e,", "name: e, deadband: 2%,", "bus b, device e: deadband in %: unset → 2", ""},
		{"name: z,", "name: z, invalid: [0],", "bus b, device e, variable z: invalid: changed", "b"},
		{"name: z,", "name: z, texts: {0: Off},", "bus b, device e, variable z: texts: changed", "b"},
		{"name: e,", "name: e, enabled: true,", "", ""},
		{"name: b,", "name: b, enabled: false,", "bus b: disabled", "b"},
		{"[{name: e", "[{name: f, enabled: false}, {name: e", "the list of disabled buses and devices has changed", ""},
		{"name: e, variables", "name: e, enabled: false}, {name: f, variables", "bus b, device f: added", "b"},
		{"name: e,", "name: e, heartbeat: 5s,", "bus b, device e: heartbeat: unset → 5s", ""},
		{"name: b,", "name: b, label: Hall,", `bus b: label: "" → "Hall"`, ""},
		{"name: g", "name: g\nlabel: Line", `label: "" → "Line"`, ""},
		{"unit: 1", "unit: 2", "bus a, device d: unit: 1 → 2", "a"},
		{", {name: y, type: int8}", "", "bus a, device d, variable y: removed", "a"},
		{"[{name: z", "[{name: w, type: bool}, {name: z", "bus b, device e, variable w: added", "b"},
		{"name: b,", "name: c,", "bus b: removed", "b"},
		{"buses:", "buses:\n- {name: first, type: test}", "bus first: added", ""},
		{"hunter2", "swordfish", "uplink cloud: url: changed", "uplinks"},
		{"name: cloud,", "name: cloud, spool: false,", "uplink cloud: spool.enabled: true → false", "uplinks"},
	} {
		got := compare(loadText(t, testConfig), loadText(t, strings.Replace(testConfig, c.from, c.to, 1)))
		restarts := slices.Sorted(maps.Keys(got.restarts))
		if got.uplinkRestarts {
			restarts = append(restarts, "uplinks")
		}
		if first := append(got.lines, "")[0]; first != c.line || strings.Join(restarts, " ") != c.restarts {
			t.Errorf("%q: got %q, restarting %q; want %q, restarting %q", c.to, got.lines, restarts, c.line, c.restarts)
		}
	}
}

func TestAChangeShowsNothingFromTheEnvironment(t *testing.T) {
	before := loadText(t, strings.Replace(testConfig, "name: b,", "name: b, label: PIN 1234,", 1))
	before.Expanded = map[string]string{"PIN 1234": "PIN ${PIN}"}
	const want = `bus b: label: "PIN ${PIN}" → ""`
	if got := compare(before, loadText(t, testConfig)).lines; !slices.Equal(got, []string{want}) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestMovingTheStateFolderRestartsAComputedBus(t *testing.T) {
	text := strings.Replace(testConfig, "name: b,", "name: b, input: d/x,", 1)
	got := compare(loadText(t, text), loadText(t, text+"state_dir: /elsewhere"))
	if !maps.Equal(got.restarts, map[string]bool{"b": true}) {
		t.Errorf("%q restart %v", got.lines, got.restarts)
	}
}

func TestSeqNeverStartsAgainWhileBootLasts(t *testing.T) {
	config, g := loadText(t, testConfig), new(gateway)
	plan := config.Buses[1]
	start := func() *bus {
		b, err := g.newBus(plan)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(b.shared.Release)
		g.histories.restore(plan, b)
		return b
	}
	for want := uint64(1); want <= 3; want++ {
		b := start()
		b.shared.Abandon(strings.Repeat("x", int(want))) // which makes one sample
		g.histories.remember(plan, b)
		g.histories.finish()
		if got := g.histories.removed["e/z"]; got != want {
			t.Fatalf("seq is %d after %d samples", got, want)
		}
	}
}
