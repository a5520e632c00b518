package main

import (
	"fmt"
	"net"
	"os/exec"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// measureCollectd lets collectd and the gateway take turns, because collectd needs the whole machine.
func measureCollectd(r *run) {
	theirs := r.collectdAtItsHighestRate()

	w := r.newModbusWork()
	g := r.startGateway(uplinkTo(w.broker, "batch"), w.yaml())
	r.awaitRegisters(w)
	r.warmUp()
	rate := rateOf(&w.received.good)
	ours := cost{usage: g.usage(wholePeriods(r.length, modbusPeriod)), rate: rate()}

	r.compare("samples", "collectd", ours.rate, theirs.rate, "/s")
	r.compare("PSS", "collectd", ours.memory, theirs.memory, " MB")
	r.compare("CPU for each sample", "collectd", ours.cpuPerSample(), theirs.cpuPerSample(), " µs").atMost(0.2)
	r.recordDelivery(w)
}

// cpuPerSample is in microseconds.
func (c cost) cpuPerSample() float64 { return c.cpu / 100 * 1e6 / c.rate }

// wholePeriods rounds a length up. Such a stretch holds the same number of polls wherever it begins.
func wholePeriods(length, period time.Duration) time.Duration {
	return (length + period - 1).Truncate(period)
}

// collectdAtItsHighestRate tries ever longer periods, until nearly all the samples that a period asks for arrive.
func (r *run) collectdAtItsHighestRate() cost {
	const keepsUp = 0.97
	server := r.startModbusServer(r.modbusDevices())
	defer server.Kill()
	for _, seconds := range []float64{0.25, 0.375, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 16} {
		c := r.collectdCost(server, time.Duration(seconds*float64(time.Second)))
		if asked := float64(len(server.addresses)*modbusRegisters) / seconds; c.rate >= keepsUp*asked || r.isSmokeTest() {
			r.record("the shortest period that collectd keeps up with", seconds, " s")
			return c
		}
	}
	r.Fatal("collectd keeps up with no period")
	return cost{}
}

func (r *run) collectdCost(server *modbusServer, period time.Duration) cost {
	broker := testenv.Mosquitto(r)
	defer broker.Kill()
	received := r.newCounterOf(broker, "collectd/#", "/gauge")
	config := gatewaytest.WriteFile(r, r.TempDir(), "collectd.conf", r.collectdConfig(server, broker, period))
	collectd := gatewaytest.StartCommand(r, exec.Command(testenv.Program(r, "collectd"), "-f", "-C", config))
	defer collectd.Kill()
	awaitMore := func(count int64) {
		testenv.Eventually(r, "samples from collectd", func() bool {
			if collectd.Exited() {
				r.Fatalf("collectd has ended: %s", collectd.Log())
			}
			return received.samples.Load() > count
		})
	}
	awaitMore(0)
	r.sleep(period)
	before, rate := received.samples.Load(), rateOf(&received.samples)
	used := r.usages(wholePeriods(r.length, period), program{collectd.PID(): "collectd"})[0]
	awaitMore(before)
	return cost{usage: used, rate: rate()}
}

// collectdConfig publishes at QoS 0, which is collectd's default and costs it the least.
func (r *run) collectdConfig(server *modbusServer, broker *testenv.Broker, period time.Duration) string {
	var text strings.Builder
	host, port, _ := net.SplitHostPort(broker.Address)
	fmt.Fprintf(&text, `
		Hostname "bench"
		FQDNLookup false
		BaseDir %q
		Interval %g
		LoadPlugin modbus
		LoadPlugin mqtt
		<Plugin mqtt>
		  <Publish "up">
		    Host %q
		    Port %s
		    QoS 0
		  </Publish>
		</Plugin>
		<Plugin modbus>
		`, r.TempDir(), period.Seconds(), host, port)
	var collect strings.Builder
	for i := range modbusRegisters {
		fmt.Fprintf(&text, `<Data "r%d">
			  RegisterBase %[1]d
			  RegisterType Uint16
			  Type gauge
			  Instance "r%[1]d"
			</Data>
			`, i)
		fmt.Fprintf(&collect, "Collect \"r%d\"\n", i)
	}
	for d, address := range server.addresses {
		host, port, _ := net.SplitHostPort(address)
		fmt.Fprintf(&text, `<Host "plc%d">
			  Address %q
			  Port %q
			  <Slave 1>
			    %s
			  </Slave>
			</Host>
			`, d, host, port, &collect)
	}
	return text.String() + "</Plugin>\n"
}
