package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"runtime"
	"strings"
	"sync/atomic"
	"time"

	paho5 "github.com/eclipse/paho.golang/paho"
	paho "github.com/eclipse/paho.mqtt.golang"
	"github.com/eclipse/paho.mqtt.golang/packets"
	"github.com/nats-io/nats.go"

	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// wideFrames are CAN FD, so that making the samples takes little from publishing them.
var wideFrames = traffic{devices: 1, messages: 8, signals: 32, bits: 16}

// A counter is a subscriber that counts samples in the bytes from its broker. A real
// client would be slower than any publisher, and make them all look alike.
type counter struct {
	samples, bytes atomic.Int64
}

func (r *run) newCounter(broker *testenv.Broker, topic string) *counter {
	return r.newCounterOf(broker, topic, `q":`) // of "seq": a rare first letter is the quickest to find
}

// newCounterOf returns a counter for samples that each hold the mark once.
func (r *run) newCounterOf(broker *testenv.Broker, topic, mark string) *counter {
	conn, err := net.Dial("tcp", broker.Address)
	r.must(err)
	if strings.HasPrefix(broker.URL, "nats") {
		r.must(subscribeNATS(conn, topic))
	} else {
		r.must(subscribeMQTT(conn, topic))
	}
	t := &counter{}
	r.background(func(ctx context.Context) {
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		buffer := make([]byte, 1<<20)
		for kept := 0; ; {
			n, err := conn.Read(buffer[kept:])
			if err != nil {
				return
			}
			text := buffer[:kept+n]
			t.samples.Add(int64(bytes.Count(text, []byte(mark))))
			t.bytes.Add(int64(n))
			kept = copy(buffer, text[max(0, len(text)-len(mark)+1):])
		}
	})
	return t
}

func subscribeMQTT(conn net.Conn, topic string) error {
	for _, request := range []packets.ControlPacket{
		&packets.ConnectPacket{
			FixedHeader: packets.FixedHeader{MessageType: packets.Connect}, ProtocolName: "MQTT",
			ProtocolVersion: 4, CleanSession: true,
		},
		&packets.SubscribePacket{
			FixedHeader: packets.FixedHeader{MessageType: packets.Subscribe, Qos: 1},
			MessageID:   1, Topics: []string{topic}, Qoss: []byte{0},
		},
	} {
		if err := request.Write(conn); err != nil {
			return err
		}
		if _, err := packets.ReadPacket(conn); err != nil {
			return err
		}
	}
	return nil
}

func subscribeNATS(conn net.Conn, topic string) error {
	subject := strings.NewReplacer("/", ".", "#", ">").Replace(topic)
	_, err := fmt.Fprintf(conn, "CONNECT {\"verbose\":false}\r\nSUB %s 1\r\nPING\r\n", subject)
	for answer := []byte{}; err == nil && !bytes.HasSuffix(answer, []byte("PONG\r\n")); {
		answer = append(answer, 0)
		_, err = io.ReadFull(conn, answer[len(answer)-1:])
	}
	return err
}

// A throughput is what a counter received.
type throughput struct {
	rate, size float64 // samples a second, and bytes on the wire for each
	cores      float64 // how many the whole machine kept busy
}

// saturate calls offer, which makes some samples, whenever fewer than window are on their way.
func (r *run) saturate(t *counter, window int64, offer func() (samples int)) throughput {
	stop := r.background(func(ctx context.Context) {
		for offered := t.samples.Load(); ctx.Err() == nil; {
			if offered-t.samples.Load() < window {
				offered += int64(offer())
			} else {
				time.Sleep(time.Millisecond)
			}
		}
	})
	defer stop()
	r.warmUp()
	began, samplesBefore, bytesBefore, idleBefore := time.Now(), t.samples.Load(), t.bytes.Load(), r.idleSeconds()
	r.sleep(r.length)
	testenv.Eventually(r, "a sample", func() bool { return t.samples.Load() > samplesBefore })
	samples, elapsed := float64(t.samples.Load()-samplesBefore), time.Since(began).Seconds()
	return throughput{
		rate: samples / elapsed, size: float64(t.bytes.Load()-bytesBefore) / samples,
		cores: max(0, float64(runtime.NumCPU())-(r.idleSeconds()-idleBefore)/elapsed),
	}
}

// gatewayThroughput measures the whole way from a bus to the subscriber. Each further setting
// of the uplink starts with a comma.
func (r *run) gatewayThroughput(broker *testenv.Broker, format, settings string, window int64) throughput {
	topic := map[string]string{"json": dataTopics, "batch": batchTopic}[format]
	t, bus := r.newCounter(broker, topic), r.newCANBus("drive", wideFrames)
	g := r.startGateway(uplinkTo(broker, format)+settings, bus.yaml("buffer: 32MB"))
	defer g.Kill()
	r.accept(bus.socket)
	result := r.saturate(t, window, func() int {
		refused := bus.refused
		bus.send()
		if bus.refused > refused {
			bus.sent--
			time.Sleep(time.Millisecond)
			return 0
		}
		return bus.signals
	})
	r.record("samples lost, format "+format, g.lost(), "").check()
	return result
}

// bareThroughput measures a client that publishes one ready-made payload, on topics like the gateway's.
func (r *run) bareThroughput(
	broker *testenv.Broker, separator string, window int64, publish func(topic string, payload []byte),
) throughput {
	payload := []byte(`{"value":1234,"quality":"good","time":"2026-01-01T00:00:00.000000Z","seq":1234,"boot":"abcdefgh"}`)
	topics := make([]string, wideFrames.messages*wideFrames.signals)
	for i := range topics {
		topics[i] = strings.Join([]string{"fieldbridge", "plain", "data", "drive0", fmt.Sprint("signal", i)}, separator)
	}
	return r.saturate(r.newCounter(broker, "fieldbridge/plain/data/#"), window, func() int {
		for _, topic := range topics {
			publish(topic, payload)
		}
		return len(topics)
	})
}

func (r *run) compareThroughput(client string, bare, ours throughput) *figure {
	r.compare("cores busy", client, ours.cores, bare.cores, "")
	r.compare("size of a message", client, ours.size, bare.size, " B")
	return r.compare("samples", client, ours.rate, bare.rate, "/s")
}

// A window is the most samples that may be on their way at once. These hold about
// a tenth of a second: enough to keep a publisher busy, and too few for the gateway to start spooling.
const slowWindow, fastWindow = 8 << 10, 128 << 10

func measureMQTT(r *run) {
	broker := testenv.Mosquitto(r)
	client, unconfirmed := r.connect(broker), make(chan paho.Token, 1024) // as many as the gateway allows itself
	bare := r.bareThroughput(broker, "/", slowWindow, func(topic string, payload []byte) {
		if len(unconfirmed) == cap(unconfirmed) {
			(<-unconfirmed).Wait()
		}
		unconfirmed <- client.Publish(topic, 1, true, payload)
	})
	const version = ", mqtt_version: 3.1.1"
	r.compareThroughput("paho", bare, r.gatewayThroughput(broker, "json", version, slowWindow)).atLeast(0.8)
	batched := r.gatewayThroughput(broker, "batch", version, fastWindow)
	r.compare("batched samples", "paho", batched.rate, bare.rate, "/s").atLeast(15)
}

// measureMQTT5 lets both publishers have as many messages unconfirmed as the broker allows.
func measureMQTT5(r *run) {
	broker := testenv.Mosquitto(r)
	conn, err := net.Dial("tcp", broker.Address)
	r.must(err)
	client := paho5.NewClient(paho5.ClientConfig{Conn: conn})
	_, err = client.Connect(r.Context(), &paho5.Connect{ClientID: "plain", CleanStart: true})
	r.must(err)
	defer func() { _ = client.Disconnect(&paho5.Disconnect{}) }()
	withoutWaiting := paho5.PublishOptions{Method: paho5.PublishMethod_AsyncSend}
	bare := r.bareThroughput(broker, "/", slowWindow, func(topic string, payload []byte) {
		message := &paho5.Publish{Topic: topic, QoS: 1, Retain: true, Payload: payload}
		_, _ = client.PublishWithOptions(r.Context(), message, withoutWaiting) // what fails is not counted
	})
	ours := r.gatewayThroughput(broker, "json", ", mqtt_version: 5", slowWindow)
	r.compareThroughput("paho.golang", bare, ours).atLeast(1)
}

func measureNATS(r *run) {
	broker := testenv.NATS(r)
	client, err := nats.Connect(broker.URL)
	r.must(err)
	defer client.Close()
	bare := r.bareThroughput(broker, ".", fastWindow, func(subject string, payload []byte) {
		_ = client.Publish(subject, payload) // what fails is not counted
	})
	window := min(max(int64(bare.rate/10), slowWindow), fastWindow)
	r.compareThroughput("nats.go", bare, r.gatewayThroughput(broker, "json", "", window)).atLeast(0.9)
}
