package console

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/core/internal/testplant"
	"github.com/fieldbridge/fieldbridge/core/internal/view"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	token   = "0123456789abcdef"
	devices = `[
  {name: tank, variables: [{name: level, type: uint16, unit: "%", label: Füllstand},
      {name: valve, type: uint8, writable: true}]},
  {name: room, variables: [{name: level, type: uint16}, {name: note, type: string}]}]`
)

// A rig is a console on a real port, in which the test plays the buses.
type rig struct {
	*Console
	t *testing.T
	// config is the summary that the console reads, as in a gateway.
	config  *core.Config
	region  *testplant.Memory
	url     string
	stalled atomic.Bool
	seq     map[int]uint64
	logged  testenv.Buffer
}

func newRig(t *testing.T, settings core.Console) *rig {
	t.Setenv(api.AddressVariable, "127.0.0.1:0")
	return startRig(t, settings)
}

func startRig(t *testing.T, settings core.Console) *rig {
	r := &rig{t: t, seq: map[int]uint64{}}
	original, region := testplant.New(t, devices)
	original.Console = &settings
	summary, whole := view.Summarize(original, func() (*core.Config, error) { return original, nil })
	r.config, r.region = summary, region
	log := zerolog.New(&r.logged)
	plant := view.New(view.Setup{Config: summary, Whole: whole, Buses: r.region.Buses}, r.region.Region, log)
	var running sync.WaitGroup
	running.Go(func() { plant.Run(t.Context()) })
	r.Console = Start(plant, func() bool { return !r.stalled.Load() }, log)
	t.Cleanup(func() {
		running.Wait()
		r.Stop()
	})
	r.findURL()
	return r
}

func (r *rig) findURL() bool {
	text, _ := os.ReadFile(filepath.Join(r.config.StateDir, api.URLFile))
	r.url = strings.TrimSpace(string(text))
	return r.url != ""
}

// publish gives a variable of the first bus its next sample, and releases it as an uplink would.
func (r *rig) publish(id int, value uint64) {
	bus := r.region.Buses[0]
	entry := shm.Entry{
		ID: id, Quality: core.Good, Seq: r.seq[id], Time: time.Now().UnixNano(), Value: core.UintValue(value),
	}
	bus.Publish(&entry)
	bus.Samples.Release(bus.Samples.Head())
	r.seq[id]++
}

var client = http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: testenv.Patience}

// open sends "METHOD /path" with headers, which are names and values by turns.
func (r *rig) open(request, body string, headers ...string) (code int, response io.ReadCloser) {
	r.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	q, err := http.NewRequest(method, r.url+path, strings.NewReader(body))
	if err != nil {
		r.t.Fatal(err)
	}
	for i := 0; i < len(headers); i += 2 {
		q.Header.Set(headers[i], headers[i+1])
	}
	q.Host = q.Header.Get("Host")
	answer, err := client.Do(q)
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { _ = answer.Body.Close() })
	return answer.StatusCode, answer.Body
}

func (r *rig) ask(request, body string, headers ...string) (code int, text string) {
	r.t.Helper()
	code, response := r.open(request, body, headers...)
	all, err := io.ReadAll(response)
	if err != nil {
		r.t.Fatal(err)
	}
	return code, string(all)
}

func (r *rig) expect(code int, part, request, body string, headers ...string) {
	r.t.Helper()
	if got, text := r.ask(request, body, headers...); got != code || !strings.Contains(text, part) {
		r.t.Errorf("%s %q: %d %.300s; want %d with %q", request, headers, got, text, code, part)
	}
}

func next[T any](t *testing.T, from *json.Decoder) (document T) {
	t.Helper()
	if err := from.Decode(&document); err != nil {
		t.Fatal(err)
	}
	return document
}

func (r *rig) lines(path string) *json.Decoder {
	r.t.Helper()
	code, body := r.open("GET "+path, "")
	if code != http.StatusOK {
		r.t.Fatalf("%s: %d", path, code)
	}
	return json.NewDecoder(body)
}
