package session_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"testing"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/session"
	st "github.com/fieldbridge/fieldbridge/core/internal/uplink/sessiontest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// encodeBatches returns the payloads of the samples one after another, and the size of the largest.
func encodeBatches(t *testing.T, compression string, limit int, samples []sample.Sample) (all []byte, largest int) {
	gateway := &st.Gateway{}
	settings := &core.Uplink{URL: "mqtt://localhost", Format: "batch", Compression: compression}
	up := session.NewUplink(st.Config(t), settings, "test", gateway, gateway.Logger())
	_ = up.NewEncoder(up.Topics("/"), limit).Encode(&all, samples, func(_ string, payload []byte, _ *sample.Sample) error {
		largest = max(largest, len(payload))
		return nil
	})
	return all, largest
}

func TestRandomRegistersTakeAtMost12BytesEachWhenCompressed(t *testing.T) {
	random, samples := rand.New(rand.NewPCG(1, 2)), make([]sample.Sample, 3000)
	for i := range samples {
		samples[i] = sample.Sample{
			Path: fmt.Sprintf("plc%d/register%d", i/1000, i%1000), Boot: "b", Seq: 70000 + random.Uint64N(3),
			Time: 1.8e18 + int64(i/125)*123456, Quality: core.Good, Value: core.IntValue(random.Int64N(1 << 16)),
		}
	}
	want, _ := encodeBatches(t, "none", 1<<20, samples)
	for _, compression := range []string{"gzip", "zstd"} {
		payloads, _ := encodeBatches(t, compression, 1<<20, samples)
		if len(payloads) > 12*len(samples) {
			t.Errorf("%s takes %d bytes for %d samples", compression, len(payloads), len(samples))
		}
		decompress := exec.Command(testenv.Program(t, compression), "-d")
		decompress.Stdin = bytes.NewReader(payloads)
		if got, err := decompress.Output(); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s -d gave %d bytes and the error %v, want %d bytes", compression, len(got), err, len(want))
		}
	}
}

func TestACompressedBatchOfNoiseKeepsToTheLimit(t *testing.T) {
	const limit = 300
	random := rand.NewChaCha8([32]byte{})
	var samples []sample.Sample
	for size := range limit {
		noise := make([]byte, size)
		_, _ = random.Read(noise)
		samples = append(samples, sample.Sample{Path: "a/b", Quality: core.Good, Value: core.BytesValue(noise)})
	}
	for _, compression := range []string{"gzip", "zstd"} {
		const header = len("NATS/1.0\r\nContent-Encoding: gzip\r\n\r\n")
		if _, largest := encodeBatches(t, compression, limit, samples); largest+header > limit {
			t.Errorf("%s made a payload of %d bytes", compression, largest)
		}
	}
}
