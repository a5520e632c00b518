package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

const computedData = "fieldbridge/g/data/"

// computedSamples returns a variable's samples, without those that were delivered twice.
func computedSamples(t *testing.T, client *testenv.Client, path string) (samples []published) {
	t.Helper()
	for _, message := range client.Messages(computedData + path) {
		if s := decodeAs[published](t, message.Payload); len(samples) == 0 || s.Seq > samples[len(samples)-1].Seq {
			samples = append(samples, s)
		}
	}
	return samples
}

// The recording has 1 kHz frames whose two signals add up to 5000, and a deadband keeps both from being published.
func TestComputedVariablesSeeEveryFrameWhole(t *testing.T) {
	t.Parallel()
	const frames, peakAt, peak = 1500, 777, 4000
	var recording strings.Builder
	for i := range frames {
		a := i % 100
		if i == peakAt {
			a = peak
		}
		fmt.Fprintf(&recording, "(%.3f) can0 100#%04X%04X\n", 1700000000+float64(i)/1000, a, 5000-a)
	}
	broker := testenv.NATS(t)
	client := testenv.Subscribe(t, broker.URL, "fieldbridge/g/#")
	config := gatewaytest.Config(t, `
		name: g
		uplinks: [{name: up, url: %q}]
		buses:
		  - name: machine
		    type: can
		    priority: 0
		    interface: replay://press.log
		    devices:
		      - name: press
		        deadband: 10000
		        variables:
		          - {name: a, id: 0x100, byte: 0, type: uint16, byte_order: big}
		          - {name: b, id: 0x100, byte: 2, type: uint16, byte_order: big}
		  - name: derived
		    type: computed
		    devices:
		      - name: c
		        min_interval: 0s
		        variables:
		          - {name: total, type: int32, inputs: {a: press/a, b: press/b}, expression: a + b}
		          - {name: pulse, type: bool, inputs: {a: press/a}, expression: a > 1000, alarm: warning}
		          - {name: peak, type: int32, inputs: {a: press/a}, expression: a, aggregate: max, window: 200ms}
		          - {name: count, type: int32, inputs: {a: press/a}, expression: a, aggregate: count, window: 200ms}
		`, broker.URL)
	gatewaytest.WriteFile(t, filepath.Dir(config), "press.log", recording.String())
	gatewaytest.Gateway(t, config)

	// A window with a gap still has its value. On a slow machine, windows can be late and so turn stale in between.
	values := func(path string) (all []int) {
		for _, s := range computedSamples(t, client, path) {
			if s.Quality == "good" || strings.HasPrefix(s.Reason, "the window missed") {
				all = append(all, decodeAs[int](t, s.Value))
			}
		}
		return all
	}
	counted := 0
	testenv.Eventually(t, "every frame to be counted", func() bool {
		counted = 0
		for _, count := range values("c/count") {
			counted += count
		}
		return counted >= frames && slices.Contains(values("c/peak"), peak)
	})
	if counted != frames {
		t.Errorf("%d readings were counted, of %d", counted, frames)
	}
	if totals := slices.Compact(values("c/total")); !slices.Equal(totals, []int{5000}) {
		t.Errorf("half-updated frames gave the totals %v", totals)
	}
	if inputs := values("press/a"); slices.Contains(inputs, peak) {
		t.Errorf("the input itself was published: %v", inputs)
	}
	client.AwaitText(computedData+"c/pulse", `"value":true,"quality":"good"`)
	client.AwaitText("fieldbridge/g/catalog", `"alarm":"warning"`)
}

// A computedOven is a simulated Modbus oven, whose temperature the test sets, with a latched alarm and a horn.
type computedOven struct {
	*testenv.Client
	t            *testing.T
	config, text string
	gateway      *gatewaytest.Process
}

const computedOvenBuses = `
buses:
  - name: plant
    type: modbus
    priority: 0
    devices:
      - name: oven
        address: %q
        timeout: 5s
        variables:
          - {name: t, holding: 0, type: int16, period: 20ms, stale_after: 20s, writable: true, min: 0, max: 100}
          - {name: horn, coil: 0, type: bool, period: 50ms, stale_after: 20s, writable: true, follows: c/hot}
  - name: derived
    type: computed
    devices:
      - name: c
        variables:
          - {name: ratio, type: float64, inputs: {t: oven/t}, expression: 100 / t}
          - {name: hot, type: bool, inputs: {t: oven/t}, expression: t > 90, hysteresis: 5, latch: true}
`

func (o *computedOven) await(path, text string) {
	o.t.Helper()
	awaitLatest(o.t, o.Client, computedData+path, text)
}

// set repeats a command until its result holds the text, since a bus may still be starting.
func (o *computedOven) set(path, value, text string) {
	o.t.Helper()
	testenv.Eventually(o.t, text+" from a set of "+path, func() bool {
		return strings.Contains(string(o.Request("fieldbridge/g/set/"+path, value)), text)
	})
}

func (o *computedOven) reload(from, to, restarted string) {
	o.t.Helper()
	o.text = strings.Replace(o.text, from, to, 1)
	gatewaytest.WriteFile(o.t, filepath.Dir(o.config), filepath.Base(o.config), o.text)
	if output, notes, status := gatewaytest.Execute(o.t, "reload", o.config); status != 0 {
		o.t.Fatalf("exit status %d: %s%s", status, output, notes)
	}
	o.gateway.AwaitLog(1, "reloading", `"buses":["`+restarted+`"]`)
}

func (o *computedOven) kill(role string) {
	o.t.Helper()
	must(o.t, syscall.Kill(o.gateway.Child(role), syscall.SIGKILL))
	o.AwaitText(computedData+"c/hot", "the "+role+" process is restarting")
}

func TestAComputedAlarmLatchesAcrossReloadsAndKilledProcesses(t *testing.T) {
	t.Parallel()
	const ok, on, off = `"status":"ok"`, `"value":true,"quality":"good"`, `"value":false,"quality":"good"`
	broker := testenv.NATS(t)
	o := &computedOven{Client: testenv.Subscribe(t, broker.URL, "fieldbridge/g/#"), t: t}
	o.text = fmt.Sprintf("name: g\nuplinks: [{name: up, url: %q, commands: true}]"+computedOvenBuses,
		broker.URL, testenv.FreeAddress(t))
	o.config = gatewaytest.Config(t, "%s", o.text)
	gatewaytest.Sim(t, o.config)
	o.gateway = gatewaytest.Gateway(t, o.config)
	o.gateway.AwaitLog(1, "uplink connected")

	o.set("oven/t", "0", ok)
	o.await("c/ratio", `"quality":"bad","reason":"division by zero"`)
	o.set("oven/t", "100", ok)
	o.await("oven/horn", on)
	o.set("c/hot", "false", "still present")
	o.set("oven/t", "50", ok)
	o.await("c/ratio", `"value":2,"quality":"good"`)

	o.kill("source")
	o.await("c/hot", on)
	o.kill("field")
	o.await("c/hot", on)
	o.reload("100 / t", "200 / t", "derived")
	o.await("c/ratio", `"value":4,"quality":"good"`)
	o.await("c/hot", on)
	o.reload("type: int16,", "type: int16, scale: 0.5,", "plant")
	o.await("c/ratio", `"value":8,"quality":"good"`)
	o.await("c/hot", on)

	o.set("c/hot", "false", ok)
	o.await("c/hot", off)
	o.await("oven/horn", off)
	checkSequence(t, o.Client, computedData+"c/#", true)
}

// The first gateway never meets its broker. The second must deliver the pulse, and still be latched.
func TestAnAlarmOutlastsAnOutageOfTheBrokerAndARestartOfTheGateway(t *testing.T) {
	t.Parallel()
	broker, folder := testenv.NATS(t), gatewaytest.Folder(t)
	mill := newSpoolMill(t, folder)
	config := func(url string) string {
		return gatewaytest.WriteFile(t, folder, "plant.yaml",
			fmt.Sprintf("name: g\nuplinks: [{name: up, url: %q}]\n", url)+mill.buses()+`
  - name: derived
    type: computed
    devices:
      - name: c
        variables:
          - {name: pulse, type: bool, inputs: {n: mill/v0}, expression: n == 10, alarm: warning}
          - {name: held, type: bool, inputs: {n: mill/v0}, expression: n == 10, latch: true, alarm: critical}
`)
	}
	gateway := gatewaytest.Gateway(t, config("nats://"+testenv.FreeAddress(t)))
	mill.send(3 * spoolFrames) // v0 is 0, 10 and 20
	gateway.AwaitLog(1, "alarm cleared", "c/pulse")
	testenv.Eventually(t, "the latch to be saved", func() bool {
		saved, err := os.ReadFile(filepath.Join(folder, "state/computed/derived.json"))
		return err == nil && strings.Contains(string(saved), "c/held")
	})
	gateway.Stop()

	client := testenv.Subscribe(t, broker.URL, "fieldbridge/g/#")
	gateway = gatewaytest.Gateway(t, config(broker.URL))
	mill.send(spoolFrames)
	gateway.AwaitLog(1, "alarm active", "c/held")
	var pulse []string
	testenv.Eventually(t, "a sample from each of the four frames", func() bool {
		pulse = nil
		for _, message := range client.Messages(computedData + "c/pulse") {
			if s := decodeAs[published](t, message.Payload); s.Quality == "good" {
				pulse = append(pulse, string(s.Value))
			}
		}
		return len(pulse) >= 4
	})
	if want := []string{"false", "true", "false", "false"}; !slices.Equal(pulse, want) {
		t.Errorf("the pulse arrived as %v, want %v", pulse, want)
	}
}
