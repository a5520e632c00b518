package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// A run is one pass of a row. Whatever it starts ends with it.
type run struct {
	testing.TB
	*results
	options *options
	length  time.Duration
	// environment is added to that of each gateway.
	environment []string
}

func (r *run) must(err error) {
	if err != nil {
		r.Fatal(err)
	}
}

func (r *run) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-r.Context().Done():
		r.Fatal("interrupted")
	}
}

// isSmokeTest reports whether the run is too short to measure anything, so that a small plant will do.
func (r *run) isSmokeTest() bool { return r.length < time.Second }

// command runs a tool in the module's folder.
func (r *run) command(name string, arguments ...string) {
	cmd := exec.CommandContext(r.Context(), name, arguments...)
	cmd.Dir = gatewaytest.Root()
	if output, err := cmd.CombinedOutput(); err != nil {
		r.Fatalf("%s: %v: %s", cmd, err, output)
	}
}

// rateOf returns a function that says by how much a second the count has risen since now.
func rateOf(count *atomic.Int64) func() float64 {
	began, before := time.Now(), count.Load()
	return func() float64 { return float64(count.Load()-before) / time.Since(began).Seconds() }
}

// warmUp waits while the uplink's send window grows, buffers fill and heaps settle.
func (r *run) warmUp() {
	const settleTime = 3 * time.Second // a gateway gives back the memory of its start after 2 s
	if r.isSmokeTest() {
		r.sleep(r.length / 4)
	} else {
		r.sleep(max(r.length/4, settleTime))
	}
}

// A gateway is a running fieldbridge, named bench.
type gateway struct {
	*gatewaytest.Process
	run             *run
	folder, console string
	launched        time.Time
	startup         time.Duration // until it logged that it runs
}

// binary returns the gateway that is measured.
func (r *run) binary() string {
	path, err := filepath.Abs(gatewaytest.Binary(r))
	r.must(err)
	return path
}

// launch starts a gateway, and waits for nothing. Every setting that uplink and
// buses leave out has its default, so the spool and the console are on.
func (r *run) launch(binary, uplink, buses string) *gateway {
	config := gatewaytest.Config(r, "name: bench\nuplinks: [{name: up, %s}]\nbuses:\n%s", uplink, buses)
	g := &gateway{run: r, folder: filepath.Dir(config)}
	// PSS divides a file's pages among all that map it, so no simulator or other gateway may run from the same file.
	ownCopy := filepath.Join(g.folder, "fieldbridge")
	r.command("cp", binary, ownCopy)
	command := exec.Command(ownCopy, "run", config)
	command.Env = append(os.Environ(), r.environment...)
	g.launched = time.Now()
	g.Process = gatewaytest.StartCommand(r, command)
	return g
}

// startBinary launches a gateway, and waits until it is connected to its broker.
func (r *run) startBinary(binary, uplink, buses string) *gateway {
	g := r.launch(binary, uplink, buses)
	g.AwaitLog(1, `"message":"running"`)
	g.startup = time.Since(g.launched)
	testenv.Eventually(r, "the uplink to connect", func() bool {
		url, _ := os.ReadFile(filepath.Join(g.folder, "state", api.URLFile))
		g.console = strings.TrimSpace(string(url))
		return g.console != "" && g.status().Uplinks[0].Connected
	})
	return g
}

func (r *run) startGateway(uplink, buses string) *gateway {
	return r.startBinary(r.binary(), uplink, buses)
}

func uplinkTo(broker *testenv.Broker, format string) string {
	return fmt.Sprintf("url: %q, format: %s", broker.URL, format)
}

func fetch[Document any](g *gateway, path string) (document Document) {
	response, err := http.Get(g.console + path)
	g.run.must(err)
	defer response.Body.Close()
	g.run.must(json.NewDecoder(response.Body).Decode(&document))
	return document
}

func (g *gateway) status() api.Status { return fetch[api.Status](g, "/api/status") }

// awaitDevicesIn returns once every device is in the state.
func (g *gateway) awaitDevicesIn(state string) {
	testenv.Eventually(g.run, "every device to be "+state, func() bool {
		for _, bus := range g.status().Buses {
			for _, device := range bus.Devices {
				if device.State != state {
					return false
				}
			}
		}
		return true
	})
}

// lost returns the samples that the gateway says it has lost, in its rings or its uplink.
func (g *gateway) lost() float64 {
	status := g.status()
	lost := status.Uplinks[0].Dropped
	for _, bus := range status.Buses {
		lost += bus.Lost
	}
	return float64(lost)
}
