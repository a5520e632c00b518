package e2e

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

type timingReport struct {
	Verdict string
	Buses   []struct {
		Channels []struct {
			Void, Advice []string
			Bounds       []struct {
				Name    string
				Latency float64 `json:"latency_us"`
			}
		}
	}
}

func timingJSON(t *testing.T, command, path string, wantStatus int) (report timingReport) {
	t.Helper()
	output, log, status := gatewaytest.Execute(t, command, path, "--json")
	if err := json.Unmarshal([]byte(output), &report); err != nil || status != wantStatus {
		t.Fatalf("status %d, want %d; %v\n%s%s", status, wantStatus, err, output, log)
	}
	return report
}

// timingPlant has one CNDEP device, with the variables d/0, d/1… at the periods given.
func timingPlant(address, policy, transaction string, periods ...string) string {
	text := fmt.Sprintf("name: line\nbuses:\n- name: b\n  type: cndep\n  policy: %s\n"+
		"  devices:\n  - name: d\n    address: %s\n    transaction_time: %s\n    variables:\n", policy, address, transaction)
	for i, period := range periods {
		text += fmt.Sprintf("    - {name: v%d, command: %d, type: float64, period: %s}\n", i, i+1, period)
	}
	return text
}

const timingUnused = "127.0.0.1:9" // check opens no device

func TestCheckAdviceFitsWhenFollowed(t *testing.T) {
	clause := regexp.MustCompile(`period of (.+?) from \S+ to ([0-9a-z.]*[a-z])`)
	for name, periods := range map[string][]string{
		"overloaded":       {"20ms", "40ms", "1s"},
		"short microcycle": {"100ms", "101ms", "330ms"},
		"huge macrocycle":  {"997s", "1009s", "1013s", "1019s"},
		"only by EDF":      {"100ms", "200ms", "200ms", "300ms", "300ms", "300ms"},
	} {
		t.Run(name, func(t *testing.T) {
			check := func(policy string, status int) timingReport {
				return timingJSON(t, "check", gatewaytest.Config(t, "%s",
					timingPlant(timingUnused, policy, "30ms", periods...)), status)
			}
			advice := strings.Join(check("rm", 1).Buses[0].Channels[0].Advice, " ")
			if offered := strings.Contains(advice, "policy to edf"); offered != (name == "only by EDF") {
				t.Errorf("advice: %s", advice)
			} else if offered {
				check("edf", 0)
			}
			for _, edit := range clause.FindAllStringSubmatch(advice, -1) {
				for i := range periods {
					if strings.Contains(edit[1], fmt.Sprint("d/v", i)) {
						periods[i] = edit[2]
					}
				}
			}
			check("rm", 0)
		})
	}
}

func TestCheckFailsAVoidProofOnlyOnAHardBus(t *testing.T) {
	for hard, status := range map[bool]int{false: 0, true: 1} {
		config := gatewaytest.Config(t, `name: line
			buses:
			- {name: b, type: can, interface: can0, bitrate: 500000, hard: %v,
			   devices: [{name: d, variables: [{name: event, id: 0x181, byte: 0, type: uint8}]}]}`, hard)
		if output, log, got := gatewaytest.Execute(t, "check", config); got != status ||
			!strings.Contains(output, "no period") || !strings.Contains(output, "not proved") ||
			strings.Contains(output, "void") {
			t.Errorf("hard: %v gave status %d\n%s%s", hard, got, output, log)
		}
		report := timingJSON(t, "check", config, status)
		if report.Verdict != []string{"void", "no"}[status] || len(report.Buses[0].Channels[0].Void) != 1 {
			t.Errorf("hard: %v gave the JSON %+v", hard, report)
		}
	}
}

func TestCheckDrawsAndExports(t *testing.T) {
	folder, example := gatewaytest.Folder(t), filepath.Join(gatewaytest.Root(), "examples", "hybrid-can.yaml")
	picture := filepath.Join(folder, "round.svg")
	exported, table, status := gatewaytest.Execute(t, "check", example, "--svg", picture, "--export", "-")
	var schedules struct{ Buses []json.RawMessage }
	if err := json.Unmarshal([]byte(exported), &schedules); err != nil || status != 0 || len(schedules.Buses) != 1 ||
		!strings.Contains(table, "Timeline") {
		t.Errorf("status %d, %v\n%s%s", status, err, exported, table)
	}
	var drawn struct {
		Bars []struct{} `xml:"g>rect"`
	}
	if svg, err := os.ReadFile(picture); err != nil || xml.Unmarshal(svg, &drawn) != nil || len(drawn.Bars) == 0 {
		t.Errorf("no bars in the picture: %v", err)
	}
}

func TestTimingCommandsRefuseBadUse(t *testing.T) {
	config := gatewaytest.Config(t, "%s", timingPlant(timingUnused, "rm", "1ms", "1s"))
	for want, args := range map[string][]string{
		"cannot be read":    {"check", config + ".absent"},
		"type is missing":   {"analyze", config},
		"nothing to export": {"check", config, "--export", config + ".json"},
		"no bus or channel": {"check", config, "--only", "e"},
		"standard output":   {"check", config, "--json", "--svg", "-"},
	} {
		if _, log, status := gatewaytest.Execute(t, args...); status != 2 || !strings.Contains(log, want) {
			t.Errorf("%q gave status %d and %q, want %q", args, status, log, want)
		}
	}
}

func TestAnalyzeExamples(t *testing.T) {
	for name, want := range map[string]float64{"can": 940, "worldfip": 97.6, "pnet": 19205.73, "profibus": 17000,
		"tasks": 75000} {
		report := timingJSON(t, "analyze", filepath.Join(gatewaytest.Root(), "examples", "networks", name+".yaml"), 0)
		if first := report.Buses[0].Channels[0].Bounds[0]; report.Verdict != "yes" || first.Latency != want {
			t.Errorf("%s: %s, %+v, want %v us", name, report.Verdict, first, want)
		}
	}
	overloaded := gatewaytest.Config(t, "{type: can, bitrate: 125000, messages: [{name: a, id: 1, period: 1ms}]}")
	advice := timingJSON(t, "analyze", overloaded, 1).Buses[0].Channels[0].Advice
	if !strings.Contains(strings.Join(advice, " "), "bitrate to 250000") {
		t.Errorf("advice: %q", advice)
	}
}

// timingDevice returns the address of a CNDEP device that takes 60 ms over each answer.
func timingDevice(t *testing.T) string {
	device, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { device.Close() })
	go func() {
		for request := make([]byte, 64); ; {
			_, from, err := device.ReadFrom(request)
			if err != nil {
				return
			}
			time.Sleep(60 * time.Millisecond)
			answer := []byte{2, request[1], 2, '7', 3}
			if request[2] == 129 {
				answer = []byte{2, request[1], 0, 3}
			}
			_, _ = device.WriteTo(answer, from)
		}
	}()
	return device.LocalAddr().String()
}

// timingGateway runs a plant, and returns its file and the URL of its broker.
func timingGateway(t *testing.T, plant string) (config, broker string) {
	address := testenv.FreeAddress(t)
	config = gatewaytest.Config(t, "broker: {mqtt: %q, nats: %q, commands: true}\n%s", address, testenv.FreeAddress(t),
		plant)
	gatewaytest.Gateway(t, config)
	return config, "mqtt://" + address
}

// The file promises 1 ms, which the device does not keep.
func TestStatusShowsLatencyBesideItsBound(t *testing.T) {
	config, _ := timingGateway(t, timingPlant(timingDevice(t), "rm", "1ms", "50ms"))
	bound := timingJSON(t, "check", config, 0).Buses[0].Channels[0].Bounds[0].Latency
	var status struct {
		Buses []struct {
			Devices []struct {
				Metrics struct {
					Worst  float64 `json:"worst_latency_us"`
					Bound  float64 `json:"latency_bound_us"`
					Missed int     `json:"missed_deadlines"`
				}
			}
		}
	}
	testenv.Eventually(t, "a late poll in the status", func() bool {
		output, _, _ := gatewaytest.Execute(t, "status", "--config", config, "--json")
		if json.Unmarshal([]byte(output), &status) != nil || len(status.Buses) == 0 {
			return false
		}
		m := status.Buses[0].Devices[0].Metrics
		return m.Worst >= 60_000 && m.Missed > 0
	})
	if got := status.Buses[0].Devices[0].Metrics.Bound; got != bound {
		t.Errorf("check gave a bound of %v us, and the status has %v", bound, got)
	}
}

// The two polls need 120 ms of every 100.
func TestOnAnOverloadedChannelACommandIsForcedInOrToldWhatToChange(t *testing.T) {
	_, broker := timingGateway(t, timingPlant(timingDevice(t), "rm", "60ms", "100ms", "100ms")+
		"    - {name: valve, type: float64, writable: true, set: {command: 129}}\n    timeout: 30s\n    overdue_after: 1m\n")
	client := testenv.Subscribe(t, broker, "fieldbridge/line/data/d/v1", "fieldbridge/line/result/#")
	client.AwaitText("fieldbridge/line/data/d/v1", `"good"`)
	client.Publish("fieldbridge/line/set/d/valve",
		fmt.Sprintf(`{"value": 1, "expires": %d}`, time.Now().Add(time.Hour).Unix()))
	if result := string(client.Await("fieldbridge/line/result/#", 1)[0].Payload); !strings.Contains(result, `"ok"`) {
		t.Errorf("a lone command got %s", result)
	}
	for range 40 {
		client.Publish("fieldbridge/line/set/d/valve", "2")
	}
	client.AwaitText("fieldbridge/line/result/#", "change its periods of 100ms to 200ms")
}
