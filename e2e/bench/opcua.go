package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/opcuatest"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
	"github.com/fieldbridge/fieldbridge/internal/uaclient"
)

// measureOPCUA subscribes to nodes that change at every sample, over an encrypted channel, beside the 600 µs SPI loop.
func measureOPCUA(r *run) {
	cyclictest := testenv.Program(r, "cyclictest")
	server := opcuatest.Start(r, opcuatest.Options{
		BusyNodes: r.options.OPCUANodes, NodesPerCall: 1000, TokenLifetime: time.Hour,
	})
	spi := r.newSlave(32, 16)
	spi.lead = 32
	g := r.startGateway(uplinkTo(testenv.Mosquitto(r), "batch"), fmt.Sprintf(`
		- {name: nodes, type: parsecs, burst: 32, devices: [{name: timed, port: "unix://%s", address: 1,
		    response_time: 20ms, variables: [{name: block, parameter: 1, type: bytes, size: 16, period: 50ms}]}]}
		`, spi.path)+r.opcuaBus(server))
	r.serve(spi)
	if !g.status().Buses[0].Realtime {
		r.Skipf("needs permission for SCHED_FIFO")
	}
	r.record("time until every node is good", g.awaitGoodNodes(r.options.OPCUANodes), " s")
	r.warmUp()

	stop, before := r.startCyclictest(cyclictest), g.lateness(nil)
	began, values := time.Now(), g.opcuaMetric("values_received")
	all := g.usage(r.length)
	source := all.role("source")
	rate := (g.opcuaMetric("values_received") - values) / time.Since(began).Seconds()
	ours, floor := g.lateness(before), stop().withSkipped()

	r.record(fmt.Sprintf("values from the server, of %d asked for", 2*r.options.OPCUANodes), rate, "/s")
	r.record("CPU of the source process", source.cpu, "%").show()
	r.record("PSS of the source process", source.memory, " MB").show()
	r.record("CPU of the whole gateway", all.cpu, "%")
	r.record("PSS of the whole gateway", all.memory, " MB")
	r.record("samples lost", g.lost(), "").check()
	r.record("sessions lost before the restart", g.opcuaMetric("sessions")-1, "").check()
	r.compare("p99", "cyclictest", ours.quantile(0.99), floor.quantile(0.99), " µs").atMost(1.25)
	r.compare("p99.9", "cyclictest", ours.quantile(0.999), floor.quantile(0.999), " µs").atMost(1.5)

	server.Do("stop")
	g.awaitGoodNodes(0)
	server.Do("start")
	r.record("time from the server's restart until every node is good", g.awaitGoodNodes(r.options.OPCUANodes), " s")
}

// opcuaBus returns a bus with every busy node of the server, and has the server trust that bus's certificate.
func (r *run) opcuaBus(server *opcuatest.Server) string {
	folder := r.TempDir()
	identity, err := uaclient.LoadOrCreateIdentity(folder, "client")
	r.must(err)
	server.Do("trust " + identity.File)
	password := filepath.Join(folder, "password")
	r.must(os.WriteFile(password, []byte(opcuatest.Password), 0o600))
	var bus strings.Builder
	fmt.Fprintf(&bus, `- {name: plcs, type: opcua, devices: [{name: plc, url: "opc.tcp://%s", fingerprint: %q,
		    cert: %q, key: %[3]q, user: %s, password_file: %q, period: 500ms, timeout: 15s, variables: [
		`, server.Address, server.Fingerprint, filepath.Join(folder, "opcua", "client.v1.pem"), opcuatest.User, password)
	for i := range r.options.OPCUANodes {
		fmt.Fprintf(&bus, "    {name: n%d, node: \"nsu=urn:press;s=n%[1]d\", type: float64},\n", i)
	}
	return bus.String() + "    ]}]}\n"
}

func (g *gateway) opcuaMetric(name string) float64 {
	number, err := strconv.ParseFloat(string(g.status().Buses[1].Devices[0].Metrics[name]), 64)
	g.run.must(err)
	return number
}

// awaitGoodNodes returns the seconds until exactly that many of the server's variables are good.
func (g *gateway) awaitGoodNodes(want int) float64 {
	for began := time.Now(); ; g.run.sleep(500 * time.Millisecond) {
		good := fetch[api.Readings](g, "/api/variables?path=plc&quality=good&limit=0").Matched
		if good == want {
			return time.Since(began).Seconds()
		}
		if time.Since(began) > 5*time.Minute {
			g.run.Fatalf("%d nodes are good, and not %d: %s", good, want, g.status().Buses[1].Devices[0].Reason)
		}
	}
}
