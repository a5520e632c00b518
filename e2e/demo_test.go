package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// startDemo runs the demo as an ordinary user, and subscribes in both protocols.
func startDemo(t *testing.T) (demo *gatewaytest.Process, mqtt, nats *testenv.Client) {
	t.Parallel()
	mqttAddress, natsAddress := testenv.FreeAddress(t), testenv.FreeAddress(t)
	cmd := exec.Command(gatewaytest.Binary(t), "demo", "--mqtt", mqttAddress, "--nats", natsAddress)
	cmd.Dir = gatewaytest.Folder(t)
	cmd.Env = append(os.Environ(), "TMPDIR="+cmd.Dir)
	if os.Geteuid() == 0 {
		const nobody = 65534
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		if err := os.Chown(cmd.Dir, nobody, nobody); err != nil {
			t.Fatal(err)
		}
	}
	demo = gatewaytest.StartCommand(t, cmd)
	testenv.Eventually(t, "live values", func() bool { return strings.Contains(demo.Output(), " kPa") || demo.Exited() })
	t.Cleanup(func() {
		demo.Stop()
		if left, _ := filepath.Glob(cmd.Dir + "/*"); len(left) > 0 {
			t.Errorf("the demo left %v", left)
		}
	})
	return demo, testenv.Subscribe(t, "mqtt://"+mqttAddress, "fieldbridge/#"),
		testenv.Subscribe(t, "nats://"+natsAddress, "fieldbridge/#")
}

const demoData = "fieldbridge/demo/data/"

func TestTheDemoPublishesEverySampleOnceInBothProtocols(t *testing.T) {
	demo, mqtt, nats := startDemo(t)
	for _, client := range []*testenv.Client{mqtt, nats} {
		for _, path := range []string{
			"tank/pressure", "pump/bearing", "inverter/Status/Current", "scale/weight", "ups/voltage", "room1/temperature",
			"meter/voltage", "line/apparent_power",
		} {
			client.Await(demoData+path, 2)
			awaitLatest(t, client, demoData+path, `"good"`)
		}
		checkSequence(t, client, demoData+"#", false)
	}
	mqtt.AwaitText(demoData+"inverter/Status/State", `"text":"R`)
	mqtt.AwaitText("fieldbridge/demo/catalog", `"name":"tank/valve"`)
	mqtt.AwaitText("fieldbridge/demo/status", `"lateness_us"`)
	if !strings.Contains(demo.Output(), "mqtt://127.0.0.1:") {
		t.Errorf("it does not say how to subscribe:\n%s", demo.Output())
	}
	if warnings := demo.CountLog("SCHED_FIFO"); warnings > 1 || warnings == 0 && os.Geteuid() == 0 {
		t.Errorf("%d warnings about real-time priority, want 1", warnings)
	}
}

func TestTheDemoObeysCommandsAndRehearsesAFault(t *testing.T) {
	demo, mqtt, nats := startDemo(t)
	awaitLatest(t, mqtt, demoData+"tank/valve", `"good"`)
	mqtt.Publish("fieldbridge/demo/set/tank/valve", "80")
	mqtt.AwaitText("fieldbridge/demo/result/tank/valve", `"status":"ok"`)
	awaitLatest(t, mqtt, demoData+"tank/valve", `"value":80`)
	for topic, payload := range map[string]string{
		"set/room1/setpoint": "26", "set/ups/limit": "200", "set/meter/power_limit": "900", "call/tank/flush": "",
		"refresh/tank/level": "", "refresh/ups/voltage": "", "refresh/room1/humidity": "", "refresh/scale/weight": "",
	} {
		if reply := string(nats.Request("fieldbridge/demo/"+topic, payload)); !strings.Contains(reply, `"status":"ok"`) {
			t.Errorf("%s: %s", topic, reply)
		}
	}

	mqtt.AwaitText(demoData+"tank/ambient", `"value":21.`)
	demo.Fault("room1:unplug")
	awaitLatest(t, mqtt, demoData+"room1/temperature", `"stale"`)
	awaitLatest(t, mqtt, demoData+"tank/ambient", `"value":20,`)
	demo.Fault("room1:ok")
	awaitLatest(t, mqtt, demoData+"room1/temperature", `"good"`)
	testenv.Eventually(t, "the follower to leave its fallback", func() bool {
		return decodeAs[float64](t, awaitLatest(t, mqtt, demoData+"tank/ambient", `"good"`).Value) > 21
	})
	demo.AwaitLog(1, "device recovered", "room1")
}

func TestEachCommandThatTheDemoPrintsWorksInAnotherTerminal(t *testing.T) {
	t.Parallel()
	testenv.Program(t, "mosquitto_sub")
	// As under go run, the binary is not in the PATH. The demo's folder needs quotes in a shell.
	folder := filepath.Join(gatewaytest.Folder(t), "it's a")
	must(t, os.Mkdir(folder, 0o700))
	demo := shell{t, []string{"TMPDIR=" + folder}}.start(
		"demo --mqtt " + testenv.FreeAddress(t) + " --nats " + testenv.FreeAddress(t))
	testenv.Eventually(t, "live values", func() bool { return strings.Contains(demo.Output(), " kPa") })

	wanted := map[string]string{
		"Read": `tank/valve +40 % +good`, "Write": "^tank/valve: ok: 80 %", "Subscribe": `data/tank/level {"value":`,
		"Command": "^$",
	}
	_, commands, _ := strings.Cut(demo.Output(), "In another terminal:\n\n")
	commands, _, _ = strings.Cut(commands, "\n\n")
	for line := range strings.Lines(commands) {
		label, command, _ := strings.Cut(strings.TrimSpace(line), " ")
		want, known := wanted[label]
		if !known {
			t.Fatalf("the test does not know what this should give: %s", line)
		}
		delete(wanted, label)
		testenv.Eventually(t, want+" from "+command, func() bool {
			cmd := exec.Command("sh", "-c", "exec "+command)
			cmd.Dir, cmd.Env = "/", []string{"PATH=" + os.Getenv("PATH")}
			p := gatewaytest.StartCommand(t, cmd)
			matches := func() bool { return regexp.MustCompile(want).MatchString(p.Output()) }
			switch label {
			case "Subscribe": // it runs until Ctrl-C
				testenv.Eventually(t, "a sample", matches)
				return true
			case "Command": // only the gateway knows the result
				return p.Wait() == 0 && demo.CountLog(`"path":"tank/valve"`, `"value":"60"`, `"status":"ok"`) > 0
			default:
				return p.Wait() == 0 && matches()
			}
		})
	}
	if len(wanted) > 0 {
		t.Errorf("the demo does not print the commands for %v:\n%s", wanted, demo.Output())
	}
	demo.Stop()
}

func TestTheDemoShowsAComputedValueAnAlarmAndItsTrend(t *testing.T) {
	demo, _, _ := startDemo(t)
	console := regexp.MustCompile(`http://[\d.:]+`).FindString(demo.Output())
	listed := func() bool {
		time.Sleep(50 * time.Millisecond) // the wait is long, and need not keep the console busy
		alarms := decodeAs[api.Alarms](t, []byte(consoleGet(t, console+"/api/alarms"))).Alarms
		return slices.ContainsFunc(alarms, func(a api.Alarm) bool { return a.Name == "line/crate_full" && a.Active })
	}
	goodValues := func(path string) (values []string) {
		history := decodeAs[api.History](t, []byte(consoleGet(t, console+"/api/history?path="+path)))
		for _, point := range history.Trends[0].Points {
			if point.Quality == "" {
				values = append(values, string(point.Value))
			}
		}
		return slices.Compact(values)
	}

	// Nobody touches the plant: a crate fills, and is replaced by an empty one.
	testenv.Eventually(t, "the alarm to turn on", listed)
	testenv.Eventually(t, "the alarm to turn off", func() bool { return !listed() })
	testenv.Eventually(t, "the alarm's trend", func() bool {
		return strings.Contains(strings.Join(goodValues("line/crate_full"), " "), "true false")
	})
	testenv.Eventually(t, "the computed value's trend", func() bool { return len(goodValues("line/apparent_power")) > 2 })
	powers := goodValues("line/apparent_power")
	if power := decodeAs[float64](t, []byte(powers[len(powers)-1])); power < 340 || power > 3000 {
		t.Errorf("the apparent power is %v VA, but the line draws from 350 to 2,950 W", power)
	}
	testenv.Eventually(t, "both in the demo's table", func() bool {
		return regexp.MustCompile(`\d VA +true\n`).MatchString(demo.Output())
	})
}
