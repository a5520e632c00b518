package e2e

import (
	"fmt"
	"io"
	"net"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/e2e/internal/opcuatest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// An opcuaLink passes connections on to a server. While it is cut it passes nothing, and closes nothing either.
type opcuaLink struct {
	address string

	mutex sync.Mutex
	cut   bool
	// epoch counts the cuts. A connection that has been through one stays dead, as after a firewall forgets it.
	epoch int
}

func newOPCUALink(t *testing.T, server string) *opcuaLink {
	l := &opcuaLink{address: testenv.FreeAddress(t)}
	listener, err := net.Listen("tcp", l.address)
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far, err := net.Dial("tcp", server)
			if err != nil {
				near.Close()
				continue
			}
			epoch, _ := l.state()
			go l.pass(far, near, epoch)
			go l.pass(near, far, epoch)
		}
	}()
	return l
}

func (l *opcuaLink) state() (epoch int, cut bool) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	return l.epoch, l.cut
}

func (l *opcuaLink) setCut(cut bool) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.epoch, l.cut = l.epoch+1, cut
}

func (l *opcuaLink) pass(to, from net.Conn, epoch int) {
	defer from.Close()
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		if now, cut := l.state(); cut || now != epoch {
			_, _ = io.Copy(io.Discard, from)
			return
		}
		if _, writeErr := to.Write(buffer[:n]); err != nil || writeErr != nil {
			to.Close()
			return
		}
	}
}

// An opcuaSite is a server, and the folder of a gateway that reads it.
type opcuaSite struct {
	server *opcuatest.Server
	folder string
}

const opcuaBusyNodes = 1100 // more than one answer to a browse holds

func (s *opcuaSite) scan(t *testing.T, flags ...string) (output, log string, status int) {
	command := []string{"scan", "opc.tcp://" + s.server.Address, "--state-dir", filepath.Join(s.folder, "state")}
	return gatewaytest.Execute(t, append(command, flags...)...)
}

// TestOPCUAAgainstNodeOPCUA starts the server only once, because that takes seconds. Its parts run in order.
func TestOPCUAAgainstNodeOPCUA(t *testing.T) {
	t.Parallel()
	keyLifetime := 4 * time.Second
	if gatewaytest.HasRaceDetector() {
		// gopcua 0.9.1 renews its keys with a WaitGroup to which a request can add at the same moment, and the
		// detector reports that now and then. So renewals are tested only against the ordinary binary.
		keyLifetime = time.Hour
	}
	s := &opcuaSite{folder: gatewaytest.Folder(t), server: opcuatest.Start(t, opcuatest.Options{
		BusyNodes: opcuaBusyNodes, NodesPerCall: 100, TokenLifetime: keyLifetime,
	})}
	password := gatewaytest.WriteFile(t, s.folder, "password", opcuatest.Password)
	login := []string{"--user", opcuatest.User, "--password-file", password}
	trusting := append([]string{"--fingerprint", s.server.Fingerprint}, login...)
	wantFailure := func(t *testing.T, flags []string, parts ...string) {
		t.Helper()
		output, log, status := s.scan(t, flags...)
		if status == 0 || output != "" {
			t.Errorf("exit status %d, and the output %q", status, output)
		}
		wantParts(t, log, parts...)
	}

	t.Run("each side must trust the other first", func(t *testing.T) {
		certificate := filepath.Join(s.folder, "state", "opcua", "client.der")
		wantFailure(t, login, "give --fingerprint "+s.server.Fingerprint, certificate)
		wantFailure(t, trusting, "trust the gateway's certificate there", certificate)
		s.server.Do("trust " + certificate)
	})
	t.Run("a wrong login is refused, and so is no security", func(t *testing.T) {
		wantFailure(t, append(trusting[:2:2], "--user", "guest", "--password-file", password), "refused the login")
		wantFailure(t, trusting[:2], "takes no anonymous login")
		wantFailure(t, []string{"--security", "none"}, "does not offer security: none, but only: encrypt, sign")
	})
	t.Run("each policy works, and so does a login by certificate", func(t *testing.T) {
		identity := filepath.Join(s.folder, "state", "opcua", "client.v1.pem")
		for _, flags := range [][]string{
			append([]string{"--security", "sign", "--policy", "basic256sha256"}, trusting...),
			append([]string{"--policy", "aes128_sha256_rsaoaep"}, trusting...),
			{"--fingerprint", s.server.Fingerprint, "--user-cert", identity, "--user-key", identity},
		} {
			output, log, _ := s.scan(t, append(flags, "--node", "nsu=urn:press;s=Press", "--tag-list")...)
			wantParts(t, output+log, "name,node,type,index\n", "Zones,nsu=urn:press;s=Zones,int32,0\n")
		}
	})
	t.Run("scan ends loops, enters variables and follows continuation points", func(t *testing.T) {
		output, log, _ := s.scan(t, trusting...)
		wantParts(t, log, `left out "nsu=urn:press;s=Limits": its type is Structure`)
		wantParts(t, output, `{name: "Press_Force_DB1_a_b_s_c", node: "nsu=urn:press;s=\"DB1\".|a b;s=c", type: int16}`,
			`s=Cycle", type: float64}`, `s=Raw", type: bytes}`)
		if found := strings.Count(output, `"Busy0_n`); found != opcuaBusyNodes {
			t.Errorf("found %d of the busy nodes", found)
		}
		config := gatewaytest.WriteFile(t, s.folder, "found.yaml", output)
		if report, log, status := gatewaytest.Execute(t, "check", config); status != 0 {
			t.Errorf("check refuses the output: %s%s", report, log)
		}
	})
	t.Run("the gateway reads and writes through a cut link and a restart", s.testGateway)
}

func (s *opcuaSite) testGateway(t *testing.T) {
	link, broker := newOPCUALink(t, s.server.Address), testenv.Mosquitto(t)
	client := testenv.Subscribe(t, broker.URL, "fieldbridge/line/data/#", "fieldbridge/line/result/#")
	var many strings.Builder
	for i := range 250 {
		fmt.Fprintf(&many, `{name: n%d, node: "@n%[1]d", type: float64, period: 1h}, `, i)
	}
	config := gatewaytest.WriteFile(t, s.folder, "plant.yaml", strings.ReplaceAll(fmt.Sprintf(`
		name: line
		uplinks: [{name: up, url: %q, commands: true}]
		buses:
		- name: plcs
		  type: opcua
		  devices:
		  - name: press
		    url: opc.tcp://%s
		    fingerprint: %s
		    user: %s
		    password_file: password
		    period: 100ms
		    timeout: 3s
		    methods: [{name: double, object: "@Press", node: "@Double", argument: int32, returns: int32}]
		    variables: [{name: recipe, node: "@Recipe", type: string}, %s
		      {name: force, node: "@Force", type: float64},
		      {name: setpoint, node: "@Setpoint", type: float32, writable: true},
		      {name: locked, node: "@Locked", type: int32, writable: true},
		      {name: zone1, node: "@Zones", index: 1, type: int32, writable: true},
		      {name: zone2, node: "@Zones", index: 2, type: int32},
		      {name: raw, node: "@Raw", type: bytes},
		      {name: limits, node: "@Limits", type: float64},
		      {name: worn, node: "@Worn", type: float64},
		      {name: old, node: "@Old", type: bool}]
		`, broker.URL, link.address, s.server.Fingerprint, opcuatest.User, many.String()), "@", "nsu=urn:press;s="))
	gateway := gatewaytest.Gateway(t, config)
	await := func(name, text string) { awaitLatest(t, client, "fieldbridge/line/data/press/"+name, text) }
	awaitAll := func() {
		for i := range 250 {
			await("n"+strconv.Itoa(i), `"good"`)
		}
		await("recipe", `{"value":"Größe 4","quality":"good"`)
	}
	// A busy machine can cost a session, so a command that got no answer from the server is sent again.
	answered := regexp.MustCompile(`"status":"(ok|failed)"`)
	command := func(op, name, value, want string) {
		var result string
		testenv.Eventually(t, "the server's answer to "+name, func() bool {
			results := "fieldbridge/line/result/press/" + name
			before := len(client.Messages(results))
			client.Publish("fieldbridge/line/"+op+"/press/"+name, value)
			result = string(client.Await(results, before+1)[before].Payload)
			return answered.MatchString(result)
		})
		wantParts(t, result, want)
	}

	awaitAll()
	for name, text := range map[string]string{
		"force": `"good"`, "old": `{"value":true`, "zone1": `{"value":20`, "raw": `{"value":"AQID"`,
		"limits": "use its members' own nodes", "worn": `"quality":"bad","reason":"UncertainSensorNotAccurate"`,
	} {
		await(name, text)
	}
	command("set", "setpoint", "2.25", `"ok"`)
	command("set", "zone1", "21", `"ok"`)
	command("set", "locked", "2", `"failed"`)
	command("call", "double", "21", `"value":42`)
	command("refresh", "zone2", "", `"value":30`)
	await("zone1", `{"value":21`)
	for _, message := range client.Messages("fieldbridge/line/data/press/recipe") {
		if text := string(message.Payload); strings.Contains(text, `"good"`) && !strings.Contains(text, "Größe 4") {
			t.Errorf("the first variable got another node's value: %s", text)
		}
	}

	// The channel's keys last 4 s, so values that keep coming for longer have outlived a renewal.
	testenv.Eventually(t, "5 s of unbroken values", func() bool {
		var first, last time.Time
		for _, message := range client.Messages("fieldbridge/line/data/press/force") {
			sample := decodeAs[published](t, message.Payload)
			last, _ = time.Parse(time.RFC3339Nano, sample.Time)
			if sample.Quality != "good" {
				first = time.Time{}
			} else if first.IsZero() {
				first = last
			}
		}
		return !first.IsZero() && last.Sub(first) > 5*time.Second
	})

	link.setCut(true)
	await("recipe", `"quality":"stale","reason":"the server`)
	link.setCut(false)
	awaitAll()
	await("setpoint", `{"value":2.25,"quality":"good"`)

	s.server.Do("stop")
	await("recipe", `"stale"`)
	s.server.Do("start")
	awaitAll()
	await("setpoint", `{"value":1.5,"quality":"good"`)
	await("old", `"quality":"bad","reason":"BadNodeIDUnknown"`)
	gateway.Stop()
	testenv.Eventually(t, "the session to be closed", func() bool { return s.server.Do("sessions") == "0" })
}
