package dial_test

import (
	"bytes"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/packets"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	st "github.com/fieldbridge/fieldbridge/core/internal/uplink/sessiontest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// mosquittoDenying starts a Mosquitto on which nobody may publish on some of the gateway's topics.
func mosquittoDenying(t *testing.T, levels ...string) *testenv.Broker {
	rules := "topic readwrite #\n"
	for _, denied := range levels {
		rules += "topic deny " + st.Prefix + denied + "\n"
	}
	// With no limit on its queues, Debian 12's Mosquitto hangs up after each message that it denies.
	return testenv.Mosquitto(t, "acl_file "+testenv.File(t, rules), "max_queued_messages 100000")
}

func refusalsOf(t *testing.T, session uplink.Session, samples []sample.Sample) []uplink.Refusal {
	t.Helper()
	return must(must(session.Send(t.Context(), samples)).Wait(t.Context()))
}

func indexesOf(refusals []uplink.Refusal) (indexes []int) {
	for _, refusal := range refusals {
		indexes = append(indexes, refusal.Index)
	}
	return indexes
}

func isSample(p *packets.Publish) bool { return bytes.Contains(p.Payload, []byte(`"seq"`)) }

func TestMQTT5NamesADeniedSampleAndPassesTheOthers(t *testing.T) {
	t.Parallel()
	f := newFixture(t, mosquittoDenying(t, "data/room/secret"))
	client, session := f.subscribe("data/#"), f.open()
	for seq := 1; seq <= 3; seq++ {
		refused := refusalsOf(t, session, slices.Concat(st.Samples("room/t", seq, seq), st.Samples("room/secret", 1, 2)))
		if !slices.Equal(indexesOf(refused), []int{1, 2}) || refused[0].Temporary {
			t.Fatalf("refused %+v", refused)
		}
		st.WantText(t, refused[0].Reason, st.Prefix+"data/room/secret", "not authorized")
	}
	st.WantSequence(t, client.Await("#", 3), 3)
}

func TestMQTT5RefusesEverySampleOfABatchThatIsOverQuota(t *testing.T) {
	t.Parallel()
	broker := &scriptedBroker{script: func(packet packets.Packet, client net.Conn) bool {
		p, ok := packet.(*packets.Publish)
		if !ok || !bytes.Contains(p.Payload, []byte(`"seq":4`)) {
			return false
		}
		answer(client, &packets.Puback{
			PacketID: p.PacketID, ReasonCode: 0x97, Properties: &packets.Properties{ReasonString: "slow\ndown"},
		})
		return true
	}}
	f := broker.start(t)
	f.settings.Format, f.settings.Batch = "batch", core.Batch{MaxSamples: 3}
	refused := refusalsOf(t, f.open(), st.Samples("room/t", 1, 8))
	if !slices.Equal(indexesOf(refused), []int{3, 4, 5}) || !refused[0].Temporary {
		t.Fatalf("refused %+v", refused)
	}
	st.WantText(t, refused[0].Reason, "quota exceeded", "slow down")
}

func TestMQTT5DeniedCatalogAndResultsCostNoSample(t *testing.T) {
	t.Parallel()
	f := newFixture(t, mosquittoDenying(t, "catalog", "result/#"))
	client, session := f.subscribe("data/#"), f.open()
	client.Publish(st.Prefix+"set/room/valve", "1")
	testenv.Eventually(t, "both to be named", func() bool {
		return strings.Contains(f.Warnings(), st.Prefix+"catalog: not authorized") &&
			strings.Contains(f.Log(), st.Prefix+"result/room/valve: not authorized")
	})
	st.Deliver(t, session, st.Samples("room/t", 1, 1))
	client.Await("#", 1)
}

func TestMQTT5KeepsToTheStatedPacketSize(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testenv.Mosquitto(t, "max_packet_size 4000"))
	f.Variables = 500
	client, session := f.subscribe("#"), f.open()
	longTopic := text(1, 3600)
	longTopic[0].Path = "room/" + strings.Repeat("t", 380)
	st.Deliver(t, session, slices.Concat(text(1, 3600), longTopic))
	data := client.Await(st.Prefix+"data/#", 2)
	st.WantText(t, data[0].Payload, `"good"`)
	st.WantText(t, data[1].Payload, `"bad"`, "too large")
	wantCatalog(t, 500, func(topic string) []byte { return client.Await(topic, 1)[0].Payload })
}

func TestMQTT5SplitsBatchesThatAreRefusedAsTooLarge(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testenv.Mosquitto(t, "message_size_limit 8000", "max_queued_messages 100000"))
	f.settings.Format = "batch"
	dialer, client := f.dialer(), f.subscribe("batch")
	testenv.Eventually(t, "batches that fit", func() bool {
		session := st.Open(t, dialer)
		defer session.Close(t.Context())
		refused, err := must(session.Send(t.Context(), st.Samples("room/t", 1, 200))).Wait(t.Context())
		if len(refused) > 0 {
			t.Fatalf("refused %+v", refused[0])
		}
		return err == nil
	})
	client.AwaitText("#", `"seq":200`)
}

func TestMQTT5KeepsToTheStatedMessagesInFlight(t *testing.T) {
	t.Parallel()
	const most = 3
	var held []uint16
	broker := &scriptedBroker{limits: packets.Properties{ReceiveMaximum: new(uint16(most))}}
	broker.script = func(packet packets.Packet, client net.Conn) bool { // it acknowledges only when it is pinged
		switch p := packet.(type) {
		case *packets.Publish:
			held = append(held, p.PacketID)
			if len(held) > most {
				answer(client, &packets.Disconnect{ReasonCode: 0x93})
			}
			return true
		case *packets.Pingreq:
			for _, id := range slices.Backward(held) {
				answer(client, &packets.Puback{PacketID: id})
			}
			held = nil
		}
		return false
	}
	f := broker.start(t)
	f.settings.Keepalive = 15 * time.Millisecond
	st.Deliver(t, f.open(), st.Samples("room/t", 1, 30))
}

func TestMQTT5WaitForRoomInFlightEnds(t *testing.T) {
	t.Parallel()
	broker := &scriptedBroker{limits: packets.Properties{ReceiveMaximum: new(uint16(2))}}
	broker.script = func(packet packets.Packet, _ net.Conn) bool {
		p, ok := packet.(*packets.Publish)
		return ok && isSample(p)
	}
	f := broker.start(t)
	st.WantText(t, st.Try(t.Context(), f.openWithShortTimeout(), st.Samples("room/t", 1, 5)), "has not answered")
}

func TestMQTT5LeavesOutATopicOnceItsAliasIsConfirmed(t *testing.T) {
	t.Parallel()
	broker := &scriptedBroker{limits: packets.Properties{TopicAliasMaximum: new(uint16(1))}}
	session := broker.start(t).open()
	for range 2 {
		st.Deliver(t, session, slices.Concat(st.Samples("room/a", 1, 2), st.Samples("room/b", 1, 1)))
	}
	var got []string
	for _, p := range broker.messages(isSample) {
		topic := strings.TrimPrefix(p.Topic, st.Prefix+"data/room/")
		if alias := p.Properties.TopicAlias; alias != nil {
			topic += fmt.Sprint("=", *alias)
		}
		got = append(got, topic)
	}
	if want := []string{"a=1", "a=1", "b", "=1", "=1", "b"}; !slices.Equal(got, want) {
		t.Errorf("sent %q, want %q", got, want)
	}
}

func TestMQTT5AliasesReachSubscribersAsTopics(t *testing.T) {
	t.Parallel()
	for qos := range 2 {
		f := newFixture(t, testenv.Mosquitto(t))
		f.settings.QoS = qos
		client, session := f.subscribe("data/#"), f.open()
		for seq := 1; seq <= 3; seq++ {
			for i := range 15 { // Mosquitto takes 10 aliases
				st.Deliver(t, session, st.Samples(fmt.Sprint("room/v", i), seq, seq))
			}
		}
		for i := range 15 {
			st.WantSequence(t, client.Await(fmt.Sprint(st.Prefix, "data/room/v", i), 3), 3)
		}
	}
}

func TestBrokerWithoutRetainedMessages(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testenv.Mosquitto(t, "retain_available false"))
	client := f.subscribe("#")
	session := f.open()
	st.Deliver(t, session, st.Samples("room/t", 1, 1))
	client.Await(st.Prefix+"data/room/t", 1)
	st.WantText(t, f.Warnings(), "no retained messages", "retain: false")
	session.Close(t.Context())

	f.settings.MQTTVersion = "3.1.1"
	_, err := f.dialer()(t.Context())
	st.WantText(t, err, "retain: false")
	f.settings.Retain = new(false)
	st.Deliver(t, f.open(), st.Samples("room/t", 2, 2))
}

func TestMQTT5BrokerWithOnlyQoS0(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testenv.Mosquitto(t, "max_qos 0"))
	client := f.subscribe("data/#")
	st.Deliver(t, f.open(), st.Samples("room/t", 1, 3))
	st.WantSequence(t, client.Await("#", 3), 3)
}

func TestMQTT5ReasonsAreNamed(t *testing.T) {
	t.Parallel()
	banned, connects := true, 0
	broker := &scriptedBroker{script: func(packet packets.Packet, client net.Conn) bool {
		if _, ok := packet.(*packets.Connect); !ok {
			return false
		}
		connects++
		if banned {
			banned = false
			answer(client, &packets.Connack{ReasonCode: 0x8A, Properties: &packets.Properties{ReasonString: "ask Ada"}})
			return true
		}
		return false
	}}
	dialer := broker.start(t).dialer()
	_, err := dialer(t.Context())
	st.WantText(t, err, "banned", "ask Ada")
	session := st.Open(t, dialer)
	broker.send(&packets.Disconnect{ReasonCode: 0x98})
	st.WantText(t, st.AwaitLost(t, session), "closed the connection", "administrative action")
	if connects != 2 {
		t.Errorf("a refusal in MQTT 5's own words led to %d CONNECT packets", connects)
	}
}

// publishWithProperties sends a command through Mosquitto's own client. Properties are pairs of a name and a value.
func (f *fixture) publishWithProperties(levels string, properties ...string) {
	f.t.Helper()
	host, port, _ := net.SplitHostPort(f.broker.Address)
	arguments := []string{"-h", host, "-p", port, "-V", "5", "-q", "1", "-t", st.Prefix + levels, "-m", "1"}
	for pair := range slices.Chunk(properties, 2) {
		arguments = append(arguments, "-D", "publish", pair[0], pair[1])
	}
	if output, err := exec.Command(testenv.Program(f.t, "mosquitto_pub"), arguments...).CombinedOutput(); err != nil {
		f.t.Fatalf("%v: %s", err, output)
	}
}

func TestMQTT5ResultGoesToTheResponseTopicUnlessThatIsTheGatewaysOwn(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testenv.Mosquitto(t))
	f.settings.Commands = true
	client := testenv.Subscribe(t, f.broker.URL, "#")
	f.open()
	for _, topic := range []string{st.Prefix + "data/room/t", "fieldbridge/line2/set/room/valve", "spBv1.0/x", "hmi/7"} {
		f.publishWithProperties("set/room/valve", "response-topic", topic, "message-expiry-interval", "600")
	}
	client.AwaitText("hmi/7", `"ok"`)
	client.Await(st.Prefix+"result/room/valve", 4)
	results := client.Messages("#")
	results = slices.DeleteFunc(results, func(m testenv.Message) bool { return string(m.Payload) != `{"status":"ok"}` })
	if len(results) != 5 || len(client.Messages(st.Prefix+"result/room/valve")) != 4 {
		t.Errorf("the results are %+v", results)
	}
	if lifetime := f.Requests()[0].Lifetime; lifetime <= 0 || lifetime > 600*time.Second {
		t.Errorf("the command may wait for %v", lifetime)
	}
}

func TestMQTT5CommandProperties(t *testing.T) {
	t.Parallel()
	broker := &scriptedBroker{}
	f := broker.start(t)
	f.settings.Commands = true
	f.open()
	tooMany := slices.Repeat([]packets.User{{Key: "k", Value: strings.Repeat("v", 60_000)}}, 20)
	for _, properties := range []packets.Properties{
		{User: tooMany}, // it cannot be read, and must not end the connection
		{MessageExpiry: new(uint32(0))},
		{CorrelationData: make([]byte, 1025)},
		{ResponseTopic: "hmi/#"},
		{ResponseTopic: "hmi/7", CorrelationData: []byte{0, 255}},
	} {
		broker.send(&packets.Publish{Topic: st.Prefix + "set/room/valve", Payload: []byte("1"), Properties: &properties})
	}
	var results []*packets.Publish
	testenv.Eventually(t, "the results", func() bool {
		results = broker.messages(func(p *packets.Publish) bool { return bytes.HasPrefix(p.Payload, []byte(`{"status"`)) })
		return len(results) == 6
	})
	if size := len(f.Requests()[0].Payload); size <= uplink.MaxRequest {
		t.Errorf("the command with too many properties has %d bytes, which the gateway would not reject", size)
	}
	results = results[1:]
	st.WantText(t, results[0].Payload, "rejected", "expired")
	st.WantText(t, results[1].Payload, "rejected", "correlation data")
	for i, topic := range []string{"hmi/7", st.Prefix + "result/room/valve"} {
		if p := results[3+i]; p.Topic != topic || !bytes.Equal(p.Properties.CorrelationData, []byte{0, 255}) {
			t.Errorf("want the correlation data on %s, got %v", topic, p)
		}
	}
}

func TestOnlyATrueRepeatOfACommandIsIgnored(t *testing.T) {
	t.Parallel()
	broker := &scriptedBroker{}
	f := broker.start(t)
	f.open()
	for _, p := range []packets.Publish{
		{PacketID: 1, Duplicate: true, Payload: []byte("1")}, // the flag is the sender's
		{PacketID: 1, Duplicate: true, Payload: []byte("1")}, // the broker repeats itself
		{PacketID: 1, Payload: []byte("1")},
		{PacketID: 2, Duplicate: true, Payload: []byte("1")},
		{PacketID: 2, Duplicate: true, Payload: []byte("2")},
	} {
		p.Topic, p.QoS = st.Prefix+"set/room/valve", 1
		broker.send(&p)
	}
	if last := f.AwaitRequests(t, 4)[3]; string(last.Payload) != "2" {
		t.Errorf("the commands are %+v", f.Requests())
	}
}

func TestMQTT5CarriesSparkplug(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testenv.Mosquitto(t))
	f.settings.Format, f.settings.Commands = "sparkplug", true
	f.Reload(st.Plant("room/t"), 0)
	host := testenv.Subscribe(t, f.broker.URL, "spBv1.0/+/NDEATH/#", st.Prefix+"result/#")
	session := f.open()
	const topic, write = "spBv1.0/fieldbridge/DCMD/line1/room", "\x12\x05\x0a\x01t\x50\x01"
	host.Retain(topic, write)
	host.Retain(topic, "")
	host.Publish(topic, write)
	results := host.Await(st.Prefix+"result/room/t", 2)
	st.WantText(t, results[0].Payload, "rejected", "retained")
	st.WantText(t, results[1].Payload, `"ok"`)
	session.Close(t.Context())
	host.Await("spBv1.0/fieldbridge/NDEATH/line1", 1)
}
