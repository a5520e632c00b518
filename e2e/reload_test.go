package e2e

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// A reloadSite has two buses, steady and edited, each with a controller whose count it polls.
// The setpoint of each follows a constant on the other bus.
type reloadSite struct {
	*testing.T
	steady, edited *controller
	broker         *testenv.Broker
	client         *testenv.Client
	gateway        *gatewaytest.Process
	file, text     string
}

const (
	steadyCount = "fieldbridge/g/data/steady/count"
	editedCount = "fieldbridge/g/data/edited/count"
)

func newReloadSite(t *testing.T) *reloadSite {
	t.Parallel()
	s := &reloadSite{T: t, steady: newController(t), edited: newController(t), broker: testenv.Mosquitto(t)}
	s.client = testenv.Subscribe(t, s.broker.URL, "fieldbridge/#")
	bus := func(name, other string, device *controller) string {
		return fmt.Sprintf(`
			- name: %[1]s
			  type: cndep
			  devices:
			  - name: %[1]s
			    address: %[3]s
			    transaction_time: 2ms
			    timeout: 10s
			    overdue_after: 1m
			    variables:
			    - {name: count, command: 1, type: uint32, period: 20ms, stale_after: 1m} # count of %[1]s
			    - {name: constant, command: 2, type: uint8, period: 1s, stale_after: 1m} # constant of %[1]s
			    - {name: setpoint, type: uint8, writable: true, set: {command: 129}, follows: %[2]s/constant, fallback: 0}`,
			name, other, device.address)
	}
	s.text = "name: g\nuplinks: [{name: cloud, url: " + s.broker.URL + "}]\nbuses:" +
		bus("steady", "edited", s.steady) + bus("edited", "steady", s.edited) + "\n"
	s.file = gatewaytest.Config(t, "%s", s.text)
	s.gateway = gatewaytest.Gateway(t, s.file)
	s.client.AwaitText(editedCount, `"good"`)
	s.gateway.AwaitLog(2, `"origin":"follows`, `"status":"ok"`)
	return s
}

// reload applies one edit to the first text, and returns what fieldbridge reload prints.
func (s *reloadSite) reload(wantStatus int, from, to string) string {
	s.Helper()
	if !strings.Contains(s.text, from) {
		s.Fatalf("the file has no %q", from)
	}
	gatewaytest.WriteFile(s, filepath.Dir(s.file), filepath.Base(s.file), strings.Replace(s.text, from, to, 1))
	output, notes, status := gatewaytest.Execute(s, "reload", s.file)
	if status != wantStatus {
		s.Fatalf("exit status %d, want %d: %s%s", status, wantStatus, output, notes)
	}
	return output + notes
}

func (s *reloadSite) editStaleAfter(seconds int) string {
	return s.reload(0, "1m} # count of edited", fmt.Sprintf("%ds}", seconds))
}

func (s *reloadSite) status() api.Status {
	output, _, _ := gatewaytest.Execute(s, "status", "--json", "--config", s.file)
	return decodeAs[api.Status](s.T, []byte(output))
}

// wantSteadyUntouched checks the steady bus as its device and a subscriber have seen it.
func (s *reloadSite) wantSteadyUntouched() {
	s.Helper()
	if _, writes := s.steady.state(); !slices.Equal(writes, []string{controllerConstant}) {
		s.Errorf("the follower on the unchanged bus wrote %q", writes)
	}
	if starts := s.gateway.CountLog(`"device":"steady"`); starts != 1 {
		s.Errorf("the unchanged bus's device came or went %d times", starts)
	}
	for _, message := range s.client.Messages("fieldbridge/g/data/steady/#") {
		if decodeAs[published](s.T, message.Payload).Quality != "good" {
			s.Errorf("the unchanged bus published %s", message.Payload)
		}
	}
	checkSequence(s.T, s.client, "fieldbridge/g/data/#", true)
}

func wantParts(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func TestAReloadReplacesOnlyTheChangedBusWhateverTheBrokerDoes(t *testing.T) {
	s := newReloadSite(t)
	boot := awaitLatest(t, s.client, editedCount, `"good"`).Boot
	wantParts(t, s.editStaleAfter(61), "bus edited, device edited, variable count: stale_after: 1m0s → 1m1s",
		"Reload accepted. Buses started with new settings: edited. No other bus was interrupted.")
	s.client.AwaitText(editedCount, "the configuration was reloaded")

	s.broker.Freeze()
	s.edited.awaitReads(t, 10)
	waiting, _ := s.edited.state()
	s.reload(0, "count, command: 1, type: uint32, period: 20ms, stale_after: 1m} # count of edited",
		"renamed, command: 1, type: uint32, period: 20ms, stale_after: 1m}")
	s.edited.awaitReads(t, 10)
	s.broker.Thaw()
	s.client.AwaitText(editedCount, fmt.Sprintf(`{"value":%d,`, waiting-1))
	s.client.AwaitText("fieldbridge/g/data/edited/renamed", `"seq":1,`)
	s.client.AwaitText("fieldbridge/g/catalog", "edited/renamed")

	s.editStaleAfter(62) // the old name is back, and its seq carries on
	reads, _ := s.edited.state()
	s.client.AwaitText(editedCount, fmt.Sprintf(`{"value":%d,`, reads+5))
	s.wantSteadyUntouched()
	if status := s.status(); status.Boot != boot || status.Reloads != 3 || status.Uplinks[0].Connects != 1 {
		t.Errorf("after three reloads: %+v", status)
	}
}

func TestALabelAUnitOrAPublishingRuleInterruptsNoBus(t *testing.T) {
	s := newReloadSite(t)
	field := s.gateway.Child("field")
	wantParts(t, s.reload(0, "1m} # constant of steady", "1m, unit: bar, label: Set pressure}"), "No bus was interrupted.")
	s.client.AwaitText("fieldbridge/g/data/steady/constant", `"unit":"bar"`)
	s.client.AwaitText("fieldbridge/g/catalog", "Set pressure")
	s.reload(0, "1m} # constant of steady", "1m, heartbeat: 50ms}")
	s.client.Await("fieldbridge/g/data/steady/constant", 10)
	s.wantSteadyUntouched()
	if s.gateway.Child("field") != field || s.gateway.CountLog(`"device":"edited"`) != 1 {
		t.Error("a bus was restarted")
	}
}

func TestReloadSaysWhyItWasRefused(t *testing.T) {
	s := newReloadSite(t)
	wantParts(t, s.reload(2, "period", "perido"), "plant.yaml:13", "period", "Reload refused")
	wantParts(t, s.reload(2, "name: g", "name: [g"), "plant.yaml:", "Reload refused")
	wantParts(t, s.reload(2, "period", "max: 3, unknown: 1, period"), "warning: max has no effect")
	s.gateway.AwaitLog(3, "reload refused")
	if s.gateway.CountLog("mistake in the configuration", "max has no effect") > 0 {
		t.Error("a warning was logged as a mistake")
	}
	sound := s.text
	s.text = strings.Replace(s.text, "transaction_time: 2ms", "transaction_time: 30ms", 1)
	wantParts(t, s.reload(1, "type: cndep", "type: cndep\n  hard: true"), "bus steady is hard")
	s.text = sound
	wantParts(t, s.reload(0, "name: g", "# nothing\nname: g"), "nothing changed")
	s.wantSteadyUntouched()

	url, err := os.ReadFile(filepath.Join(filepath.Dir(s.file), "state", api.URLFile))
	must(t, err)
	output, _, status := gatewaytest.Execute(t, "reload", "--json", "--url", strings.TrimSpace(string(url)))
	if status != 0 || !decodeAs[api.Reload](t, []byte(output)).Accepted {
		t.Errorf("by the console's address: status %d, %s", status, output)
	}
	s.gateway.Stop()
	wantParts(t, s.reload(1, "name: g", "name: g"), "no gateway on this host")
}

// A footprint is what all of a gateway's processes hold.
type footprint struct{ processes, threads, descriptors, segments, kilobytes int }

func footprintOf(supervisor int) (f footprint) {
	pids := []string{strconv.Itoa(supervisor)}
	lists, _ := filepath.Glob("/proc/[0-9]*/status")
	for _, list := range lists {
		if status, _ := os.ReadFile(list); strings.Contains(string(status), "\nPPid:\t"+pids[0]+"\n") {
			pids = append(pids, filepath.Base(filepath.Dir(list)))
		}
	}
	for _, pid := range pids {
		threads, _ := os.ReadDir("/proc/" + pid + "/task")
		descriptors, _ := os.ReadDir("/proc/" + pid + "/fd")
		mappings, _ := os.ReadFile("/proc/" + pid + "/maps")
		status, _ := os.ReadFile("/proc/" + pid + "/status")
		_, anonymous, _ := strings.Cut(string(status), "RssAnon:")
		var kilobytes int
		_, _ = fmt.Sscan(anonymous, &kilobytes) // a process that has just ended holds nothing
		f = footprint{
			f.processes + 1, f.threads + len(threads), f.descriptors + len(descriptors),
			f.segments + strings.Count(string(mappings), "memfd:fieldbridge"), f.kilobytes + kilobytes,
		}
	}
	return f
}

// FIELDBRIDGE_RELOADS=1000 makes this the manual's long run.
func TestReloadsLeakNothing(t *testing.T) {
	gatewaytest.SkipUnderRaceDetector(t, "the detector's own memory grows")
	reloads, err := strconv.Atoi(cmp.Or(os.Getenv("FIELDBRIDGE_RELOADS"), "20"))
	must(t, err)
	s := newReloadSite(t)
	const warmUp = 5
	var before, after footprint
	for n := range warmUp + reloads {
		s.editStaleAfter(61 + n)
		if n == warmUp-1 {
			testenv.Eventually(t, "the retired buses to be freed", func() bool {
				before = footprintOf(s.gateway.PID())
				return before.segments == 3*before.processes // the gateway's own, and two buses
			})
		}
	}
	// The Go runtime starts a few more threads under load, and keeps them.
	defer func() { t.Logf("before %d reloads: %+v; after: %+v", reloads, before, after) }()
	testenv.Eventually(t, "the footprint to return", func() bool {
		after = footprintOf(s.gateway.PID())
		return after.processes == before.processes && after.segments == before.segments &&
			after.descriptors <= before.descriptors && after.threads <= before.threads+8 &&
			after.kilobytes <= before.kilobytes+4096
	})
	s.wantSteadyUntouched()
}

func TestValuesTurnStaleWhileTheFieldProcessIsStopped(t *testing.T) {
	s := newReloadSite(t)
	s.reload(0, "1m} # count of edited", "200ms}")
	s.client.AwaitText(editedCount, "the configuration was reloaded")
	awaitLatest(t, s.client, editedCount, `"good"`)
	fields := gatewaytest.FindChildren(s.gateway.PID(), "field")
	for _, pid := range fields {
		signal(t, pid, syscall.SIGSTOP)
	}
	// Killing the process for hanging would give another reason.
	awaitLatest(t, s.client, editedCount, "not refreshed in time")
	for _, pid := range fields {
		_ = syscall.Kill(pid, syscall.SIGCONT) // on a very slow machine it has been killed by now
	}
	awaitLatest(t, s.client, editedCount, `"good"`)
	checkSequence(t, s.client, editedCount, false)
}

func TestNoBusNeedsAnUplinksFile(t *testing.T) {
	t.Parallel()
	device, broker := newController(t), testenv.Mosquitto(t)
	client := testenv.Subscribe(t, broker.URL, "fieldbridge/#")
	folder := gatewaytest.Folder(t)
	gatewaytest.WriteFile(t, folder, "password", "")
	text := strings.Replace(device.config(broker.URL), "commands: true", "user: u, password_file: password", 1)
	file := gatewaytest.WriteFile(t, folder, "plant.yaml", text)
	gateway := gatewaytest.Gateway(t, file)
	gateway.AwaitLog(1, "a file cannot be used", "plant.yaml:2", "is empty")
	for n, role := range []string{"field", "uplink"} {
		signal(t, gateway.Child(role), syscall.SIGKILL)
		gateway.AwaitLog(n+1, "a process of the gateway ended")
		device.awaitReads(t, 10)
	}

	gatewaytest.WriteFile(t, folder, "plant.yaml", strings.Replace(text, "20ms", "30ms", 1))
	if output, _, status := gatewaytest.Execute(t, "reload", file); status != 0 {
		t.Errorf("a change to a bus was refused: %s", output)
	}
	gatewaytest.WriteFile(t, folder, "plant.yaml", strings.Replace(text, "user: u", "user: v", 1))
	if _, notes, status := gatewaytest.Execute(t, "reload", file); status != 2 || !strings.Contains(notes, "is empty") {
		t.Errorf("a change to the uplink: status %d, %s", status, notes)
	}
	gatewaytest.WriteFile(t, folder, "password", "secret")
	client.AwaitText(countTopic, `"seq":1,`)
}

func TestADeletedStateFolderIsLockedAgain(t *testing.T) {
	s := newSite(t)
	state := filepath.Join(filepath.Dir(s.config), "state")
	must(t, os.Rename(state, state+".gone"))
	s.gateway.AwaitLog(1, "made and locked again")
	_, log, status := gatewaytest.Execute(t, "run", s.config)
	if status != 1 || !strings.Contains(log, "in use by another") {
		t.Errorf("status %d: %s", status, log)
	}
	testenv.Eventually(t, "the console's address", func() bool {
		_, _, status := gatewaytest.Execute(t, "status", "--config", s.config)
		return status == 0
	})
}

func TestAStopLosesNothingThoughTheUplinkProcessDiesInIt(t *testing.T) {
	s := newSite(t)
	field, uplink := s.gateway.Child("field"), s.gateway.Child("uplink")
	signal(t, uplink, syscall.SIGSTOP)
	s.device.awaitReads(t, 10)
	s.broker.Freeze() // so that the process is still draining when it is killed
	s.gateway.Signal(syscall.SIGTERM)
	testenv.Eventually(t, "the buses to stop", func() bool { return hasEnded(field) })
	_ = syscall.Kill(uplink, syscall.SIGKILL) // on a very slow machine it has been killed for hanging
	s.broker.Thaw()
	if status := s.gateway.Wait(); status != 0 {
		t.Errorf("exit status %d", status)
	}
	gatewaytest.Gateway(t, s.config) // what was spooled instead of delivered comes now
	s.client.AwaitText(countTopic, "the gateway was stopped")
	checkSequence(t, s.client, countTopic, true)
}

func TestAStopDoesNotWaitForAReloadThatWaitsForABroker(t *testing.T) {
	s := newSite(t)
	field, uplink := s.gateway.Child("field"), s.gateway.Child("uplink")
	s.broker.Freeze()
	s.device.awaitReads(t, 5)
	text := strings.Replace(s.device.config(s.broker.URL), "commands: true", "commands: false", 1)
	gatewaytest.WriteFile(t, filepath.Dir(s.config), filepath.Base(s.config), text)
	s.gateway.Signal(syscall.SIGHUP)
	s.gateway.AwaitLog(1, "the uplinks restart")
	s.gateway.Signal(syscall.SIGTERM)
	testenv.Eventually(t, "the buses to stop", func() bool { return hasEnded(field) })
	if s.gateway.CountLog("samples wait in the spool") > 0 && hasEnded(uplink) {
		t.Error("the buses stopped only after the uplinks had")
	}
	s.broker.Thaw()
	s.gateway.Wait()
	gatewaytest.Gateway(t, s.config)
	s.client.AwaitText(countTopic, "the gateway was stopped")
}

func TestACyclicFrameKeepsItsSetpointWhenItsBusRestarts(t *testing.T) {
	t.Parallel()
	broker := testenv.Mosquitto(t)
	client := testenv.Subscribe(t, broker.URL, "fieldbridge/#")
	text := `
		name: g
		uplinks: [{name: cloud, url: "` + broker.URL + `", commands: true}]
		buses:
		- name: drive
		  type: can
		  interface: unix://can.sock
		  devices:
		  - name: pump
		    timeout: 9s
		    frames: [{id: 0x201, period: 20ms, cyclic: true, data: "00"}]
		    variables: [{name: speed, id: 0x201, type: uint8, writable: true, publish: always}]
		`
	file := gatewaytest.Config(t, "%s", text)
	sim, gateway := gatewaytest.Sim(t, file), gatewaytest.Gateway(t, file)
	const speed = "fieldbridge/g/data/pump/speed"
	client.AwaitText(speed, `{"value":0,"quality":"good"`)
	client.Publish("fieldbridge/g/set/pump/speed", "40")
	client.AwaitText("fieldbridge/g/result/pump/speed", `"ok"`)
	sim.AwaitLog(1, "pump/speed", `"40"`)
	zeros := sim.CountLog("pump/speed", `"value":"0"`)

	gatewaytest.WriteFile(t, filepath.Dir(file), filepath.Base(file), strings.Replace(text, "9s", "8s", 1))
	gateway.Signal(syscall.SIGHUP)
	client.AwaitText(speed, "the configuration was reloaded")
	awaitLatest(t, client, speed, `"good"`)
	signal(t, gateway.Child("field"), syscall.SIGKILL)
	client.AwaitText(speed, "the field process is restarting")
	if value := string(awaitLatest(t, client, speed, `"good"`).Value); value != "40" {
		t.Errorf("the frame now has %s", value)
	}
	if sim.CountLog("pump/speed", `"value":"0"`) != zeros {
		t.Error("the device was sent the initial value again")
	}
}
