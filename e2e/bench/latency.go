package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log"
	"net"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// A latencyPath is one route from a CAN socket to a subscriber.
type latencyPath struct {
	*canBus
	mutex   sync.Mutex
	sentAt  []core.Instant // by the frame's value
	elapsed histogram
}

func (r *run) newLatencyPath(name string, broker *testenv.Broker) *latencyPath {
	c := &latencyPath{
		canBus: r.newCANBus(name, traffic{devices: 1, messages: 1, signals: 1, bits: 32}), elapsed: histogram{},
	}
	r.subscribe(broker, c.topic(), func(m paho.Message) {
		now := core.Now()
		c.mutex.Lock()
		defer c.mutex.Unlock()
		if value, ok := numberAfter(m.Payload(), `"value":`); ok && value < len(c.sentAt) {
			c.elapsed[now.Sub(c.sentAt[value]).Microseconds()]++
		}
	})
	return c
}

func (c *latencyPath) topic() string { return "fieldbridge/bench/data/" + c.name + "0/signal0" }

func (c *latencyPath) quantile(share float64) float64 {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.elapsed.quantile(share)
}

// sendPaced sends frames a millisecond apart, and waits for them all to arrive.
func (r *run) sendPaced(c *latencyPath, frames int) {
	began := core.Now()
	for i := range frames {
		sleepUntil(began.Add(time.Duration(i) * time.Millisecond))
		c.mutex.Lock()
		c.sentAt = append(c.sentAt, core.Now())
		c.mutex.Unlock()
		c.send()
	}
	r.sleep(time.Millisecond)
	testenv.Eventually(r, "every frame to arrive", func() bool {
		c.mutex.Lock()
		defer c.mutex.Unlock()
		return c.elapsed.total() >= int64(c.sent)
	})
}

// measureLatency lets the relay and the gateway take short turns, so that both meet the same noise.
// The gateway also publishes a Modbus device's registers throughout.
func measureLatency(r *run) {
	const turns = 10
	broker := testenv.Mosquitto(r)
	relayed, ours := r.newLatencyPath("relay", broker), r.newLatencyPath("drive", broker)
	self, err := os.Executable()
	r.must(err)
	command := exec.Command(self, relayed.path, broker.Address, relayed.topic())
	command.Env = append(os.Environ(), relayVariable+"=1")
	gatewaytest.StartCommand(r, command)
	r.accept(relayed.socket)
	r.startGateway(uplinkTo(broker, "json"), ours.yaml()+r.startModbusServer(1).yaml(10, 50*time.Millisecond))
	r.accept(ours.socket)
	for range turns {
		r.sendPaced(relayed, int(r.length.Milliseconds()/turns/2))
		r.sendPaced(ours, int(r.length.Milliseconds()/turns/2))
	}
	for _, percent := range []float64{50, 99} {
		share := percent / 100
		r.compare(fmt.Sprint("p", percent), "the relay", ours.quantile(share), relayed.quantile(share), " µs").atMost(2)
	}
}

// relayVariable makes this program, or its test binary, run as the relay. The relay gets a process
// of its own because the gateway has one too.
const relayVariable = "FIELDBRIDGE_BENCH_RELAY"

func init() {
	if os.Getenv(relayVariable) != "" {
		log.Fatal(relay(os.Args[1], os.Args[2], os.Args[3]))
	}
}

// relay is the baseline: the smallest program that publishes a frame as the gateway does: as JSON, retained, at QoS 1.
func relay(socket, broker, topic string) error {
	client, err := connectPaho(broker)
	if err != nil {
		return err
	}
	bus, err := net.Dial("unixpacket", socket)
	if err != nil {
		return err
	}
	var frame [16]byte
	for seq := 1; ; seq++ {
		if _, err := bus.Read(frame[:]); err != nil {
			return err
		}
		client.Publish(topic, 1, true, fmt.Appendf(nil, `{"value":%d,"quality":"good","time":%q,"seq":%d,"boot":"abcdefgh"}`,
			binary.LittleEndian.Uint32(frame[8:]), api.FormatTime(time.Now()), seq))
	}
}

func connectPaho(address string) (paho.Client, error) {
	client := paho.NewClient(paho.NewClientOptions().AddBroker("tcp://" + address).SetAutoReconnect(false))
	token := client.Connect()
	token.Wait()
	return client, token.Error()
}

func (r *run) connect(broker *testenv.Broker) paho.Client {
	client, err := connectPaho(broker.Address)
	r.must(err)
	r.Cleanup(func() { client.Disconnect(0) })
	return client
}

func (r *run) subscribe(broker *testenv.Broker, topic string, take func(paho.Message)) {
	token := r.connect(broker).Subscribe(topic, 0, func(_ paho.Client, m paho.Message) { take(m) })
	token.Wait()
	r.must(token.Error())
}

// numberAfter reads the whole number that follows a key, for far less than decoding the JSON would cost.
func numberAfter(text []byte, key string) (number int, ok bool) {
	_, rest, _ := bytes.Cut(text, []byte(key))
	end := 0
	for end < len(rest) && rest[end]-'0' <= 9 {
		end++
	}
	number, err := strconv.Atoi(string(rest[:end]))
	return number, err == nil
}
