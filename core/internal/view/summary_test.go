package view

import (
	"runtime"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/testplant"
)

func summaryExample(t *testing.T) *core.Config {
	t.Helper()
	config, err := testplant.Link(t, `
  - name: a
    variables:
      - {name: x, type: uint8, writable: true, follows: b/z}
      - {name: y, type: uint8, writable: true, follows: c/z}
    methods: [{name: reset}]
  - {name: b, variables: [{name: w, type: bool}, {name: z, type: uint8, unit: V}]}
  - {name: c, enabled: false, variables: [{name: z, type: uint8}]}`)
	if err != nil {
		t.Fatal(err)
	}
	plan := config.Buses[1]
	plan.Measure(core.Metric{Name: "errors", Device: plan.Devices[0]})
	plan.Describe = func(d *core.Device, _ bool, frame []byte) string {
		if d != plan.Devices[0] {
			return "a stranger"
		}
		return string(frame)
	}
	return config
}

func TestASummaryHasEveryVariableAndKeepsNothingOfTheOriginal(t *testing.T) {
	original := summaryExample(t)
	plan, device := weak.Make(original.Buses[1]), weak.Make(original.DisabledDevices[0].Plan)
	summary, _ := Summarize(original, nil)
	runtime.GC()
	if plan.Value() != nil || device.Value() != nil { // every variable, device and bus leads to a plan
		t.Error("the summary keeps the original in memory")
	}

	a, b := summary.Devices[0], summary.Devices[1]
	z := summary.Variables[3]
	if z.Path != "b/z" || z.ID != 3 || z.Unit != "V" || z.Device != b || b.Plan != summary.Buses[1] {
		t.Errorf("the last variable is %+v", z)
	}
	if a.AllVariables[0].Source != z || !a.AllVariables[1].Source.Device.Disabled() {
		t.Error("the followers have lost their sources")
	}
	if summary.Methods[0].Device != a || b.Plan.Metrics[0].Device != b {
		t.Error("a method or a metric has lost its device")
	}
}

func TestTheWholeConfigurationIsKeptOnlyWhileItIsUsed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		loads := 0
		summary, _ := Summarize(summaryExample(t), func() (*core.Config, error) {
			loads++
			return summaryExample(t), nil
		})
		for _, step := range []struct {
			pause time.Duration
			loads int
		}{{0, 1}, {cacheTime * 2 / 3, 1}, {cacheTime * 2 / 3, 1}, {cacheTime * 2, 2}} {
			time.Sleep(step.pause)
			if got := summary.Buses[1].Describe(summary.Devices[1], true, []byte("ping")); got != "ping" {
				t.Errorf("the frame is described as %q", got)
			}
			if loads != step.loads {
				t.Errorf("%d loads after a pause of %v, want %d", loads, step.pause, step.loads)
			}
		}
		time.Sleep(2 * cacheTime)
	})
}
