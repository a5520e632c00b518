package broker_test

import (
	"cmp"
	"io/fs"
	"net"
	"path/filepath"
	"testing"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/broker"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	st "github.com/fieldbridge/fieldbridge/core/internal/uplink/sessiontest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

type fixture struct {
	st.Gateway
	config     *core.Config
	broker     *broker.Broker
	mqtt, nats string
}

func start(t *testing.T, settings core.Broker) *fixture {
	t.Helper()
	f := &fixture{config: st.Config(t)}
	settings.MQTT, settings.NATS = cmp.Or(settings.MQTT, testenv.FreeAddress(t)), cmp.Or(settings.NATS, testenv.FreeAddress(t))
	f.config.Broker, f.mqtt, f.nats = &settings, "mqtt://"+settings.MQTT, "nats://"+settings.NATS
	var err error
	if f.broker, err = broker.Start(f.config, f.Logger()); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(f.broker.Close)
	return f
}

func (f *fixture) open(t *testing.T) uplink.Session {
	t.Helper()
	return st.Open(t, f.broker.Dialer(f))
}

func TestBothKindsOfSubscriberGetEachSampleOnce(t *testing.T) {
	for qos := range 2 {
		f := start(t, core.Broker{QoS: qos})
		clients := []*testenv.Client{testenv.Subscribe(t, f.mqtt, st.Prefix+"#"), testenv.Subscribe(t, f.nats, st.Prefix+"#")}
		session := f.open(t)
		st.Deliver(t, session, st.Samples("room/t", 1, 300))
		late := testenv.Subscribe(t, f.mqtt, st.Prefix+"data/#").Await("#", 1)[0]
		if st.WantText(t, late.Payload, `"seq":300`); !late.Retained {
			t.Error("the last sample is not retained")
		}
		session.Close(t.Context())
		for _, client := range clients {
			client.AwaitText(st.Prefix+"status", "offline")
			client.Await(st.Prefix+"data/room/t", 300)
			st.WantSequence(t, client.Messages(st.Prefix+"data/room/t"), 300)
		}
		if f.Log() != "" {
			t.Errorf("a healthy broker logged %s", f.Log())
		}
	}
}

func TestSamplesAreNotWrittenToDisk(t *testing.T) {
	f := start(t, core.Broker{QoS: 1})
	testenv.Subscribe(t, f.mqtt, "#")
	st.Deliver(t, f.open(t), st.Samples("room/t", 1, 100))
	f.broker.Close()
	err := filepath.WalkDir(f.config.StateDir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			t.Errorf("the broker wrote %s", path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestCommandsFromBothKindsOfClientRunOnce(t *testing.T) {
	f := start(t, core.Broker{Commands: true})
	f.open(t)
	mqtt, nats := testenv.Subscribe(t, f.mqtt, st.Prefix+"result/#"), testenv.Subscribe(t, f.nats, st.Prefix+"result/#")
	mqtt.Publish(st.Prefix+"set/room/温度", "1")
	st.WantText(t, nats.Request(st.Prefix+"call/room/reset", ""), `"ok"`)
	mqtt.Await(st.Prefix+"result/room/温度", 1)
	if len(mqtt.Await("#", 2)) != 2 || len(nats.Await("#", 2)) != 2 {
		t.Error("a result came twice")
	}
	requests := f.Requests()
	if len(requests) != 2 || requests[0].Path != "room/温度" || string(requests[0].Payload) != "1" || requests[1].Op != core.Call {
		t.Errorf("requests: %+v", requests)
	}
	st.WantText(t, nats.Request(st.Prefix+"status", ""), "online")
}

func TestRetainedCommandsNeverRun(t *testing.T) {
	f := start(t, core.Broker{Commands: true})
	client := testenv.Subscribe(t, f.mqtt, st.Prefix+"result/#")
	client.Retain(st.Prefix+"set/room/early", "1")
	f.open(t)
	client.Retain(st.Prefix+"set/room/valve", "2")
	client.Retain(st.Prefix+"call/room/reset", "")
	client.Publish(st.Prefix+"set/room/valve", "2")
	results := client.Await("#", 2)
	st.WantText(t, results[0].Payload, "rejected", "retained")
	st.WantText(t, results[1].Payload, `"ok"`)
	if len(f.Requests()) != 2 {
		t.Errorf("requests: %+v", f.Requests())
	}
}

func TestCommandsAreOffByDefault(t *testing.T) {
	f := start(t, core.Broker{MQTT: "off"})
	f.open(t)
	st.WantText(t, testenv.Subscribe(t, f.nats).Request(st.Prefix+"set/room/valve", "1"), "rejected", "commands: true")
}

func TestLargeCatalogStaysWhole(t *testing.T) {
	f := start(t, core.Broker{NATS: "off"})
	f.Variables = 15000
	client := testenv.Subscribe(t, f.mqtt, st.Prefix+"catalog")
	f.open(t)
	if got := client.Await("#", 1)[0].Payload; len(got) != len(f.Catalog()) {
		t.Errorf("the catalog has %d bytes of %d", len(got), len(f.Catalog()))
	}
}

func TestPortInUseIsNamedAndLeavesNothingOpen(t *testing.T) {
	for _, key := range []string{"mqtt", "nats"} {
		config := st.Config(t)
		config.Broker = &core.Broker{MQTT: testenv.FreeAddress(t), NATS: testenv.FreeAddress(t)}
		address := map[string]string{"mqtt": config.Broker.MQTT, "nats": config.Broker.NATS}[key]
		other, err := net.Listen("tcp", address)
		if err != nil {
			t.Fatal(err)
		}
		_, err = broker.Start(config, new(st.Gateway).Logger())
		st.WantText(t, err, address, "in use", "broker."+key)
		other.Close()
		b, err := broker.Start(config, new(st.Gateway).Logger())
		if err != nil {
			t.Fatal(err)
		}
		b.Close()
	}
}

func TestSessionNoticesThatTheBrokerStopped(t *testing.T) {
	f := start(t, core.Broker{})
	session := f.open(t)
	f.broker.Close()
	if st.AwaitLost(t, session) == nil {
		t.Error("lost without a cause")
	}
}
