package e2e

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// A shell runs commands with some variables added to the environment.
type shell struct {
	t   *testing.T
	env []string
}

func (s shell) start(line string) *gatewaytest.Process {
	cmd := exec.Command(gatewaytest.Binary(s.t), strings.Fields(line)...)
	cmd.Env = append(os.Environ(), s.env...)
	return gatewaytest.StartCommand(s.t, cmd)
}

// expect returns the output of a command that must end with status, and write something that matches pattern.
func (s shell) expect(line string, status int, pattern string) string {
	s.t.Helper()
	p := s.start(line)
	if got := p.Wait(); got != status || !regexp.MustCompile(pattern).MatchString(p.Output()+p.Log()) {
		s.t.Errorf("fieldbridge %s: status %d, %q %q; want %d and %s", line, got, p.Output(), p.Log(), status, pattern)
	}
	return p.Output()
}

func (s shell) await(line, text string) {
	s.t.Helper()
	p := s.start(line)
	testenv.Eventually(s.t, text+" from "+line, func() bool { return strings.Contains(p.Output(), text) })
	p.Stop()
}

func consoleGet(t *testing.T, url string) string {
	t.Helper()
	response, err := http.Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return string(body)
}

func TestTheCommandLineReachesTheDemoWithNoFlagsOrToken(t *testing.T) {
	t.Parallel()
	address := testenv.FreeAddress(t)
	sh := shell{t, []string{api.AddressVariable + "=" + address, "TMPDIR=" + gatewaytest.Folder(t)}}
	demo := sh.start("demo --mqtt " + testenv.FreeAddress(t) + " --nats " + testenv.FreeAddress(t))
	testenv.Eventually(t, "the introduction", func() bool {
		return strings.Contains(demo.Output(), " set tank/valve 80")
	})
	sh.await("watch room1/temperature", "good")
	sh.await("watch tank/valve", "good")

	sh.expect("get room1.temperature", 0, `^room1/temperature +[\d.]+ °C +(good|stale) +\S+ ago`)
	sh.expect("get room1/temprature", 1, "did you mean room1/temperature")
	sh.expect("get ups/limit --bare", 1, "only written")
	if v := decodeAs[api.Reading](t, []byte(sh.expect("get tank/valve --json", 0, ""))); v.Unit != "%" || v.Time == nil {
		t.Errorf("%+v", v)
	}
	sh.expect("set tank/valve 0x50", 0, "^tank/valve: ok: 80 %\n$")
	sh.await("watch tank/valve --json", `"value":80`)
	sh.expect("set tank/valve -5 --json", 1, `"status":"rejected".*below min`)
	sh.expect("set tank/valve 2,5", 2, "not a number")
	sh.expect("set tank/valve", 2, "value")
	sh.expect("set tank 1", 1, "whole path")
	sh.expect("call tank/flush --id 7 --json", 0, `^{"id":"7","status":"ok"`)
	sh.expect("call tank/flsh", 1, "has tank/flush")
	sh.expect("refresh room1/humidity", 0, `ok: [\d.]+ %`)
	demo.AwaitLog(1, `"op":"set"`, `"origin":"console 127.0.0.1:`, `"value":"80"`, `"status":"ok"`)
	shell{t, append(sh.env, "FIELDBRIDGE_TOKEN=other")}.expect("set tank/valve 1", 1, "token is wrong")
	shell{t, sh.env[:1]}.expect("set tank/valve 1", 1, "token is needed; give it in FIELDBRIDGE_TOKEN")

	for bus, meaning := range map[string]string{
		"nodes": "GetRequest", "scale": "weight=", "ups": "subtype 1", "climate": "command 1",
	} {
		sh.await("watch --frames "+bus, meaning)
	}
	sh.expect("watch --frames drive --json -n 2", 0, `^({"time":.*"direction":"rx".*}\n){2}$`)
	sh.expect("watch --frames nope", 1, "the buses are")

	demo.Fault("ups:unplug")
	demo.AwaitLog(1, "device lost", "ups")
	sh.await("watch ups/voltage", "stale: ")
	sh.expect("status --counters", 0, `(?s)ups +legacy +lost.*embedded +connected.*frames_sent`)
	sh.expect("status --health", 0, "^ok; devices lost: [1-9]")
	sh.expect("status --json", 0, `"name":"nodes".*"realtime":.*"lateness_us":{"p50":`)
	metrics := consoleGet(t, "http://"+address+"/metrics")
	if problems, err := promlint.New(strings.NewReader(metrics)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("the metrics: %v %v", err, problems)
	}
	if !strings.Contains(metrics, `fieldbridge_device_up{bus="legacy",device="ups"} 0`) {
		t.Errorf("the metrics do not show the lost device:\n%s", metrics)
	}
	demo.Stop()
}

func TestTwoGatewaysOnAHostAreEachFoundByTheirConfiguration(t *testing.T) {
	t.Parallel()
	sh := shell{t, []string{api.AddressVariable + "=" + testenv.FreeAddress(t)}}
	var configs []string
	var gateways []*gatewaytest.Process
	for _, name := range []string{"first", "second"} {
		text := strings.Replace(newController(t).config("mqtt://"+testenv.FreeAddress(t)), "name: g", "name: "+name, 1)
		configs = append(configs, gatewaytest.Config(t, "%s", text))
		gateways = append(gateways, sh.start("run "+configs[len(configs)-1]))
		gateways[len(gateways)-1].AwaitLog(1, `"message":"running"`)
	}
	sh.expect("status", 0, `(?s)^first: online.*cloud +down`)
	sh.expect("status --config "+configs[1], 0, "^second: online")
	const notice = `this is the gateway "first", at http://127.0.0.1:\d+; --config or --url chooses another\n$`
	sh.expect("set room/setpoint 1", 1, "commands are off.*\nfieldbridge: "+notice)
	sh.expect("get", 0, notice)
	sh.expect("get absent", 1, `gateway "first"`)
	sh.expect("watch -n 1", 0, notice)
	sh.expect("reload", 0, notice)
	sh.expect("get --json", 0, `^({.*}\n)+$`)
	sh.expect("get --config "+configs[1], 0, `^(room/.*\n)+$`)
	gateways[1].AwaitLog(1, "usual port is taken", "--config")
	gateways[1].Stop()
	sh.expect("get --config "+configs[1], 1, "no gateway answers")
	_ = os.RemoveAll(filepath.Join(filepath.Dir(configs[1]), "state"))
	sh.expect("get --config "+configs[1], 1, "is not second")
}

func TestAReloadChangesTheConsoleAndAWatcherCarriesOn(t *testing.T) {
	t.Parallel()
	device, address := newController(t), testenv.FreeAddress(t)
	text := device.config("mqtt://" + testenv.FreeAddress(t))
	config := gatewaytest.Config(t, "%sconsole: {listen: %q}", text, address)
	gateway := gatewaytest.Gateway(t, config)
	field := gateway.Child("field")
	sh := shell{t: t}
	watcher := sh.start("watch room/count --json --url " + address)
	testenv.Eventually(t, "samples", func() bool { return strings.Contains(watcher.Output(), "good") })
	reload := func(console, outcome string) {
		gatewaytest.WriteFile(t, filepath.Dir(config), "plant.yaml", text+"console: {listen: '"+address+"'"+console+"}")
		gateway.Signal(syscall.SIGHUP)
		gateway.AwaitLog(1, outcome)
	}
	reload("", "nothing changed")
	reload(", commands: true", "reload refused")
	sh.expect("set room/setpoint 1 --url "+address, 1, "commands are off")
	if watcher.Log() != "" {
		t.Errorf("the watcher was disturbed: %s", watcher.Log())
	}

	token := gatewaytest.WriteFile(t, filepath.Dir(config), "token", "0123456789abcdef\n")
	reload(", commands: true, token_file: token", "the buses run on")
	watcher.AwaitLog(1, "the gateway is back")
	sh.expect("set room/setpoint 2 --config "+config, 0, "ok")
	sh.expect("set room/setpoint 3 --url "+address+" --token-file "+token, 0, "ok")
	if _, writes := device.state(); !slices.Equal(writes, []string{"2", "3"}) || gateway.Child("field") != field {
		t.Errorf("the device got %q; the field process was %d and is %d", writes, field, gateway.Child("field"))
	}
	gateway.Stop()
	watcher.AwaitLog(2, "waiting for it")
	watcher.Stop()
	if !strings.Contains(watcher.Output(), `"quality":"stale","reason":"the gateway was stopped"`) {
		t.Error("the watcher's last word is not that the value is stale")
	}
}

func TestEveryCommandsHelpHasAnExample(t *testing.T) {
	t.Parallel()
	sh := shell{t: t}
	_, list, _ := strings.Cut(sh.expect("--help", 0, "doctor"), "Commands:")
	for _, match := range regexp.MustCompile(`(?m)^  (\w+) `).FindAllStringSubmatch(list, -1) {
		sh.expect(match[1]+" --help", 0, `(?s)Examples?:.*fieldbridge `+match[1])
	}
	sh.expect("version", 0, `^fieldbridge \S+ \(linux/`)
	sh.expect("--version", 0, `^fieldbridge \S+ \(linux/`)
	sh.expect("help", 0, "Commands:")
	sh.expect("help set", 0, "^Usage: fieldbridge set")
	sh.expect("version --json", 0, `^{"version":"`)
}

func TestTheDoctorNamesAnAbsentPortAndItsFix(t *testing.T) {
	t.Parallel()
	config := gatewaytest.Config(t, `
		name: g
		buses: [{name: b, type: can, interface: vcan77,
		    devices: [{name: d, variables: [{name: v, id: 1, byte: 0, type: uint8}]}]}]`)
	sh := shell{t: t}
	sh.expect("doctor "+config, 1, `fail +bus b +there is no interface vcan77\n +fix: sudo ip link add vcan77`)
	sh.expect("doctor --json", 0, `"check":"kernel".*"check":"priority"`)
	sh.expect("doctor "+config+".absent", 2, "cannot be read")
	if left, _ := filepath.Glob(filepath.Dir(config) + "/*"); len(left) != 1 {
		t.Errorf("it left %v", left)
	}
}

func TestKernelDoctor(t *testing.T) {
	testenv.NeedDevices(t)
	const plant = `
		name: g
		buses:
		- {name: a, type: can, interface: %s, devices: [{name: scale, variables: [{name: v, id: 1, byte: 0, type: uint8}]}]}
		- {name: b, type: parsecs, devices: [{name: node, port: %s, address: 1,
		    variables: [{name: v, parameter: 1, type: uint8}]}]}`
	sh := shell{t: t}
	sh.expect("doctor "+gatewaytest.Config(t, plant, "can0", "/dev/spidev42.1"), 0,
		`(?s)can0 is up.*spidev42.1 can be read and written`)
	sh.expect("doctor "+gatewaytest.Config(t, plant, "lo", "/dev/spidev9.9"), 1,
		`(?s)lo is not a CAN interface.*modprobe spidev`)
	sh.expect("doctor", 0, `(?s)spidev42.1 can be read.*vcan0 is up`)
}
