package e2e

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	natsgo "github.com/nats-io/nats.go"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// wantCompressedBatch checks that the program named after a compression makes a batch of a payload.
func wantCompressedBatch(t *testing.T, compression string, payload []byte) {
	t.Helper()
	decompress := exec.Command(testenv.Program(t, compression), "-d")
	decompress.Stdin = bytes.NewReader(payload)
	text, err := decompress.Output()
	var batch struct{ Samples []struct{ Name string } }
	if err != nil || json.Unmarshal(text, &batch) != nil || len(batch.Samples) == 0 ||
		!strings.HasPrefix(batch.Samples[0].Name, "room/") {
		t.Errorf("%s -d made %q of %q, with the error %v", compression, text, payload, err)
	}
}

func TestCompressedBatchesOnMQTT(t *testing.T) {
	t.Parallel()
	modern, old := testenv.Mosquitto(t), testenv.Mosquitto(t)
	gatewaytest.Gateway(t, uplinksConfig(t, newController(t), `uplinks:
		- {name: modern, url: %q, format: batch, compression: zstd}
		- {name: old, url: %q, format: batch, compression: gzip, mqtt_version: 3.1.1}`, modern.URL, old.URL))
	for _, c := range []struct{ address, compression, contentType string }{
		{modern.Address, "zstd", "application/zstd"},
		{old.Address, "gzip", ""},
	} {
		host, port, _ := net.SplitHostPort(c.address)
		output, err := exec.Command(testenv.Program(t, "mosquitto_sub"), "-h", host, "-p", port, "-V", "5",
			"-t", "fieldbridge/g/batch", "-C", "1", "-W", "60", "-N", "-F", "%C;%x").Output()
		contentType, digits, _ := strings.Cut(string(output), ";")
		if err != nil || contentType != c.contentType {
			t.Fatalf("mosquitto_sub printed %q, with the error %v", output, err)
		}
		payload, _ := hex.DecodeString(digits)
		wantCompressedBatch(t, c.compression, payload)
	}
}

func TestCompressedBatchesOnNATS(t *testing.T) {
	t.Parallel()
	plain, stream := testenv.NATS(t), testenv.NATS(t)
	gatewaytest.Gateway(t, uplinksConfig(t, newController(t), `uplinks:
		- {name: plain, url: %q, format: batch, compression: gzip}
		- {name: stream, url: %q, format: batch, compression: zstd, jetstream: {bucket: latest}}`, plain.URL, stream.URL))
	next := func(url, subject string) *natsgo.Msg {
		client, err := natsgo.Connect(url, natsgo.Timeout(time.Minute))
		if err != nil {
			t.Fatal(err)
		}
		defer client.Close()
		subscription, err := client.SubscribeSync(subject)
		if err != nil {
			t.Fatal(err)
		}
		message, err := subscription.NextMsg(time.Minute)
		if err != nil {
			t.Fatal(err)
		}
		return message
	}
	for compression, url := range map[string]string{"gzip": plain.URL, "zstd": stream.URL} {
		batch := next(url, "fieldbridge.g.batch")
		if got := batch.Header.Get("Content-Encoding"); got != compression {
			t.Errorf("the header names the compression %q, want %s", got, compression)
		}
		wantCompressedBatch(t, compression, batch.Data)
	}
	if key := next(stream.URL, "$KV.latest.>"); !json.Valid(key.Data) || key.Header.Get("Content-Encoding") != "" {
		t.Errorf("a key of the bucket has %q, with the header %v", key.Data, key.Header)
	}
}
