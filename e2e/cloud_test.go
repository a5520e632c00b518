package e2e

import (
	"bytes"
	"strings"
	"syscall"
	"testing"

	"github.com/fieldbridge/fieldbridge/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// heldBackConfig gives room/count a deadband, so that only its first reading is published.
func heldBackConfig(t *testing.T, device *controller, url, settings string) string {
	t.Helper()
	return gatewaytest.Config(t, "%s", strings.NewReplacer("period: 20ms", "period: 20ms, deadband: 1000000", "commands: true", settings).Replace(device.config(url)))
}

func TestARepeatIsAnExactCopyOfItsSample(t *testing.T) {
	broker, device := testenv.Mosquitto(t), newController(t)
	client := testenv.Subscribe(t, broker.URL, countTopic)
	gateway := gatewaytest.Gateway(t, heldBackConfig(t, device, broker.URL, "qos: 1"))
	first := client.AwaitText(countTopic, `"good"`)
	device.awaitReads(t, 30) // by now the sample has left the buffer
	before := len(client.Messages(countTopic))
	signal(t, gateway.Child("uplink"), syscall.SIGKILL)
	if repeat := client.Await(countTopic, before+1)[before]; !bytes.Equal(repeat.Payload, first.Payload) {
		t.Errorf("%s was repeated as %s", first.Payload, repeat.Payload)
	}
}

func TestABirthGivesNoValueThatWasHeldBack(t *testing.T) {
	broker, device := testenv.Mosquitto(t), newController(t)
	host := testenv.Subscribe(t, broker.URL, "spBv1.0/fieldbridge/#")
	gateway := gatewaytest.Gateway(t, heldBackConfig(t, device, broker.URL, "format: sparkplug, sparkplug: {primary_host: h}"))
	gateway.AwaitLog(1, "device online")
	device.awaitReads(t, 3)
	host.Retain("spBv1.0/STATE/h", `{"online":true,"timestamp":1}`)
	const intValueOfOne = "\x50\x01"
	if birth := host.Await("spBv1.0/fieldbridge/DBIRTH/g/room", 1)[0]; !bytes.Contains(birth.Payload, []byte(intValueOfOne)) {
		t.Errorf("the birth lacks the published value: %q", birth.Payload)
	}
}
