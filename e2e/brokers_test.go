package e2e

import (
	"fmt"
	"io"
	"net"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// brokersDenied ends the topic that every broker of the suite denies.
const brokersDenied = "/data/room/secret"

// A brokerCase is one broker of the suite, and what docs/publish/brokers.md says of it.
type brokerCase struct {
	name string
	// start returns the broker's URL.
	start func(*testing.T) string
	// version is the uplink's mqtt_version, and fallsBack says that auto ends at 3.1.1.
	version   string
	fallsBack bool
	// retains says that the broker has retained messages and wills, and replaysToWildcards that a filter with a
	// wildcard gets those messages.
	retains, replaysToWildcards bool
	// showsRetain says that a command which is published with the retain flag arrives with it.
	showsRetain bool
	// tellsDenial says that the gateway can tell that a sample was denied.
	tellsDenial bool
}

func brokerCases() []brokerCase {
	return []brokerCase{
		{
			name: "Mosquitto at MQTT 5", start: brokersMosquitto, version: "auto",
			retains: true, replaysToWildcards: true, showsRetain: true, tellsDenial: true,
		},
		{
			name: "Mosquitto at MQTT 3.1.1", start: brokersMosquitto, version: "3.1.1",
			retains: true, replaysToWildcards: true, showsRetain: true,
		},
		{
			name: "nats-server by MQTT", start: brokersNATSByMQTT, version: "auto", fallsBack: true,
			retains: true, replaysToWildcards: true,
		},
		{
			name: "nats-server by NATS", version: "auto", tellsDenial: true,
			start: func(t *testing.T) string { return testenv.NATS(t, brokersNATSRules).URL },
		},
		{
			name: "aedes", version: "auto", fallsBack: true,
			retains: true, replaysToWildcards: true, showsRetain: true, tellsDenial: true,
			start: func(t *testing.T) string { return testenv.Aedes(t, brokersDenied).URL },
		},
		{
			name: "RabbitMQ", version: "auto", fallsBack: true, retains: true, tellsDenial: true,
			start: func(t *testing.T) string { return testenv.RabbitMQ(t, brokersDenied).URL },
		},
	}
}

func brokersMosquitto(t *testing.T) string {
	rules := testenv.File(t, "topic readwrite #\ntopic deny fieldbridge/+"+brokersDenied+"\n")
	// With no limit on its queues, Debian 12's Mosquitto hangs up after each message that it denies.
	return testenv.Mosquitto(t, "acl_file "+rules, "max_queued_messages 100000").URL
}

const brokersNATSRules = `no_auth_user: plant
	authorization {timeout: 30, users: [{user: plant, permissions: {publish: {deny: "*.*.data.room.secret"}}}]}`

func brokersNATSByMQTT(t *testing.T) string {
	address := testenv.FreeAddress(t)
	broker := testenv.NATS(t, brokersNATSRules, "server_name: test", fmt.Sprintf("mqtt {listen: %q}", address))
	broker.AwaitLog("Listening for MQTT clients")
	return "mqtt://" + address
}

// TestEveryBroker runs the same steps against each broker, through the binary.
func TestEveryBroker(t *testing.T) {
	t.Parallel()
	for _, c := range brokerCases() {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			brokerURL := c.start(t)
			site := newBrokerSite(t, c, brokerURL, "g", "")
			site.checkSamples()
			site.checkRetained()
			site.checkCommands()
			site.checkRetainedCommand()
			site.checkOutage()
			site.checkWill()

			const secret = "    - {name: secret, command: 2, type: uint8, period: 100ms, publish: always, stale_after: 1m}\n"
			newBrokerSite(t, c, brokerURL, "h", secret).checkDeniedTopic()
		})
	}
}

// A brokerSite is a gateway with one device, which reaches its broker over a link that the test can cut.
type brokerSite struct {
	brokerCase
	t           *testing.T
	url, prefix string
	device      *controller
	link        *brokerLink
	gateway     *gatewaytest.Process
	// client subscribes to all the gateway's topics, and has its own way to the broker.
	client *testenv.Client
}

// newBrokerSite returns once the uplink is connected and the device is online.
func newBrokerSite(t *testing.T, c brokerCase, brokerURL, name, moreVariables string) *brokerSite {
	t.Helper()
	s := &brokerSite{brokerCase: c, t: t, url: brokerURL, prefix: "fieldbridge/" + name + "/", device: newController(t)}
	s.client = testenv.Subscribe(t, brokerURL, s.prefix+"#")
	throughLink, err := url.Parse(brokerURL)
	if err != nil {
		t.Fatal(err)
	}
	s.link = newBrokerLink(t, throughLink.Host)
	throughLink.Host = s.link.address
	config := strings.NewReplacer(
		"name: g", "name: "+name,
		"commands: true", fmt.Sprintf("commands: true, mqtt_version: %s, status_interval: 200ms, timeout: 5m", c.version),
		"period: 20ms", "period: 50ms",
	).Replace(s.device.config(throughLink.String())) + moreVariables + "    methods: [{name: reset, command: 129}]\n"
	s.gateway = gatewaytest.Gateway(t, gatewaytest.Config(t, "%s", config))
	s.gateway.AwaitLog(1, "uplink connected")
	s.gateway.AwaitLog(1, "device online")
	return s
}

// awaitStatus waits for a new status that is as wanted.
func (s *brokerSite) awaitStatus(what string, wanted func(text string, uplink api.Uplink) bool) {
	s.t.Helper()
	seen := len(s.client.Messages(s.prefix + "status"))
	testenv.Eventually(s.t, what, func() bool {
		all := s.client.Messages(s.prefix + "status")
		if len(all) == seen {
			return false
		}
		seen = len(all)
		text := string(all[seen-1].Payload)
		uplinks := decodeAs[struct{ Uplinks []api.Uplink }](s.t, []byte(text)).Uplinks
		return len(uplinks) == 1 && wanted(text, uplinks[0])
	})
}

// awaitCurrentCount waits until the device's present count has arrived, and fails if any sample before it is missing.
func (s *brokerSite) awaitCurrentCount() {
	s.t.Helper()
	reads, _ := s.device.state()
	s.client.AwaitText(s.prefix+"data/room/count", fmt.Sprintf(`"value":%d,`, reads+1))
	checkSequence(s.t, s.client, s.prefix+"data/room/count", true)
}

func (s *brokerSite) checkSamples() {
	s.client.AwaitText(s.prefix+"data/room/count", `"seq":1,`)
	s.client.AwaitText(s.prefix+"catalog", "room/setpoint")
	s.awaitCurrentCount()
	s.awaitStatus("samples to count as delivered", func(_ string, u api.Uplink) bool { return u.Delivered > 0 })
	if fellBack := s.gateway.CountLog("lacks MQTT 5") > 0; fellBack != s.fallsBack {
		s.t.Errorf("the uplink fell back to MQTT 3.1.1: %v", fellBack)
	}
}

func (s *brokerSite) checkRetained() {
	if !s.retains {
		return
	}
	for topic, want := range map[string]string{"status": "online", "catalog": "room/count", "data/room/count": "good"} {
		if first := s.firstMessage(s.prefix + topic); !first.Retained || !strings.Contains(string(first.Payload), want) {
			s.t.Errorf("a new subscriber to %s got %s, retained: %v", topic, first.Payload, first.Retained)
		}
	}
	if first := s.firstMessage(s.prefix + "data/#"); first.Retained != s.replaysToWildcards {
		s.t.Errorf("a filter with a wildcard gets retained messages: %v", first.Retained)
	}
}

// firstMessage subscribes anew. It returns the retained message if one comes before twenty live ones have.
func (s *brokerSite) firstMessage(filter string) (first testenv.Message) {
	late := testenv.Subscribe(s.t, s.url, filter)
	testenv.Eventually(s.t, "a message on "+filter, func() bool {
		all := late.Messages(filter)
		for _, first = range all {
			if first.Retained {
				return true
			}
		}
		return len(all) >= 20
	})
	return first
}

// command publishes a command with publish, and fails unless its result holds want.
func (s *brokerSite) command(publish func(topic, payload string), topic, payload, want string) {
	s.t.Helper()
	before := len(s.client.Messages(s.prefix + "result/#"))
	publish(s.prefix+topic, payload)
	if result := s.client.Await(s.prefix+"result/#", before+1)[before]; !strings.Contains(string(result.Payload), want) {
		s.t.Errorf("%s %s got %s, want %s", topic, payload, result.Payload, want)
	}
}

func (s *brokerSite) checkCommands() {
	s.command(s.client.Publish, "set/room/setpoint", `{"value":1,"id":"a"}`, `"id":"a","status":"ok"`)
	s.command(s.client.Publish, "set/room/setpoint", "300", `"rejected"`)
	if !s.retains {
		uplinksWantWrites(s.t, s.device, "1")
		return
	}
	// Some brokers pass the sender's DUP flag on, although this is the command's first delivery.
	s.command(s.publishWithDUP, "set/room/setpoint", "2", `"ok"`)
	uplinksWantWrites(s.t, s.device, "1", "2")
}

func (s *brokerSite) publishWithDUP(topic, payload string) {
	testenv.PublishWithDUP(s.t, s.url, topic, payload)
}

func (s *brokerSite) checkRetainedCommand() {
	if !s.retains {
		return
	}
	const warning = "protection against retained commands is off"
	s.awaitStatus("the right warning", func(text string, _ api.Uplink) bool {
		return strings.Contains(text, warning) != s.showsRetain
	})
	_, before := s.device.state()
	if s.showsRetain {
		s.command(s.client.Retain, "call/room/reset", "{}", "retained")
		s.client.Retain(s.prefix+"call/room/reset", "")
	} else {
		s.gateway.AwaitLog(1, warning)
		s.command(s.client.Retain, "call/room/reset", "{}", `"ok"`)
		s.command(s.client.Retain, "call/room/reset", "", `"rejected"`)
		before = append(before, "")
	}
	s.command(s.client.Publish, "set/room/setpoint", "3", `"ok"`)
	uplinksWantWrites(s.t, s.device, append(before, "3")...)
}

// checkOutage also leaves a retained command at the broker while the gateway is away, which must never run.
func (s *brokerSite) checkOutage() {
	_, before := s.device.state()
	s.link.set(false)
	if s.retains {
		s.client.AwaitText(s.prefix+"status", `"offline"`) // the broker has noticed, so the command is not passed on live
		s.client.Retain(s.prefix+"set/room/setpoint", "4")
	}
	s.device.awaitReads(s.t, 10)
	s.link.set(true)
	s.awaitCurrentCount()
	s.awaitStatus("a second connection", func(_ string, u api.Uplink) bool { return u.Connects > 1 && u.Dropped == 0 })
	if s.replaysToWildcards {
		s.client.AwaitText(s.prefix+"result/room/setpoint", "retained")
	}
	s.client.Publish(s.prefix+"set/room/setpoint", "5")
	s.client.AwaitText(s.prefix+"result/room/setpoint", `"value":5`) // a result from before the cut may come again
	uplinksWantWrites(s.t, s.device, append(before, "5")...)
}

func (s *brokerSite) checkWill() {
	if s.retains {
		s.gateway.Kill()
	} else {
		s.gateway.Stop() // NATS has no will
	}
	awaitLatest(s.t, s.client, s.prefix+"status", `"offline"`)
	if !s.retains {
		return
	}
	testenv.Eventually(s.t, "the will to be retained", func() bool { // a broker may pass it on before it stores it
		return strings.Contains(string(s.firstMessage(s.prefix+"status").Payload), `"offline"`)
	})
}

func (s *brokerSite) checkDeniedTopic() {
	if s.tellsDenial {
		s.gateway.AwaitLog(1, "room/secret")
		s.awaitStatus("the denied variable's name", func(_ string, u api.Uplink) bool {
			return u.Refused > 0 && len(u.Refusals) == 1 && u.Refusals[0].Variable == "room/secret"
		})
	}
	s.device.awaitReads(s.t, 10)
	s.client.AwaitText(s.prefix+"data/room/count", `"seq":1,`)
	s.awaitCurrentCount()
	if leaked := s.client.Messages(s.prefix + "data/room/secret"); len(leaked) > 0 {
		s.t.Errorf("the broker did not deny %s", leaked[0].Topic)
	}
}

// A brokerLink relays TCP connections to a broker while it is up.
type brokerLink struct {
	address string

	mutex sync.Mutex
	down  bool
	conns []net.Conn
}

func newBrokerLink(t *testing.T, broker string) *brokerLink {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l := &brokerLink{address: listener.Addr().String()}
	t.Cleanup(func() {
		_ = listener.Close()
		l.set(false)
	})
	go func() {
		for {
			gateway, err := listener.Accept()
			if err != nil {
				return
			}
			l.join(gateway, broker)
		}
	}()
	return l
}

func (l *brokerLink) join(gateway net.Conn, address string) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.down {
		_ = gateway.Close()
		return
	}
	broker, err := net.Dial("tcp", address)
	if err != nil {
		_ = gateway.Close()
		return
	}
	l.conns = append(l.conns, gateway, broker)
	relay := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	go relay(gateway, broker)
	go relay(broker, gateway)
}

// set takes the link up or down. Going down breaks its connections.
func (l *brokerLink) set(up bool) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.down = !up
	if l.down {
		for _, conn := range l.conns {
			_ = conn.Close()
		}
		l.conns = nil
	}
}
