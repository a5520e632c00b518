package main

import (
	"time"

	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// A canWork is a CAN bus whose variables all change twice a second, and a broker, for one gateway to join them.
type canWork struct {
	bus       *canBus
	variables int
	broker    *testenv.Broker
	received  *seqChecker
}

func (r *run) newCANWork(devices, variables int) *canWork {
	if r.isSmokeTest() {
		variables = 8 * devices
	}
	t := traffic{devices: devices, messages: variables / devices / 8, signals: 8, bits: 8, period: 500 * time.Millisecond}
	broker := testenv.Mosquitto(r)
	return &canWork{bus: r.newCANBus("drive", t), variables: variables, broker: broker, received: r.newSeqChecker(broker)}
}

// feedEvenly spaces the frames evenly, which costs the gateway the most wake-ups.
func (r *run) feedEvenly(b *canBus) (stop func()) {
	return r.feed(float64(b.devices*b.messages)/b.period.Seconds(), 0, b)
}

// measureFootprint runs the gateway and the release at once, each with its own bus and broker.
func measureFootprint(r *run) {
	ours, theirs := r.newCANWork(15, 15_000), r.newCANWork(15, 15_000)
	release := r.startBinary(r.release(), uplinkTo(theirs.broker, "batch"), theirs.bus.yaml())
	g := r.startGateway(uplinkTo(ours.broker, "batch"), ours.bus.yaml())
	stopTheirs, stopOurs := r.feedEvenly(theirs.bus), r.feedEvenly(ours.bus)
	r.awaitVariables(theirs.received, theirs.variables)
	r.awaitVariables(ours.received, ours.variables)
	r.warmUp()

	ourRate, theirRate := rateOf(&ours.received.good), rateOf(&theirs.received.good)
	used := r.usages(r.length, g.processes(), release.processes())
	r.record("samples from the gateway", ourRate(), "/s")
	r.record("samples from the release", theirRate(), "/s")
	r.record("PSS", used[0].memory, " MB").atMost(36)
	r.record("PSS of the release", used[1].memory, " MB")
	r.compare("CPU", "the release", used[0].cpu, used[1].cpu, "%").atMost(0.6)
	r.recordProcesses(used[0])

	stopTheirs()
	release.Kill()
	stopOurs()
	r.record("signals not delivered", r.missing(ours.received, int64(ours.bus.sent*ours.bus.signals)), "").check()
	g.awaitDevicesIn("lost")
	testenv.Eventually(r, "a stale sample of every variable", func() bool {
		return ours.received.goodVariables.Load() == 0
	})
	r.record("PSS with every device lost", g.usage(r.length/4).memory, " MB").atMost(36)
	r.record("holes in `seq`", float64(ours.received.holes.Load()), "").check()
}

func measureStart(r *run) {
	theirs := r.timeToFirstSample(r.release())
	r.compare("time to the first sample", "the release", r.timeToFirstSample(r.binary()), theirs, " ms").atMost(0.5)
}

// timeToFirstSample returns the milliseconds from starting a gateway with the footprint's
// variables until a subscriber has a good sample. The bus sends as soon as the gateway has opened it.
func (r *run) timeToFirstSample(binary string) float64 {
	w := r.newCANWork(15, 15_000)
	g := r.launch(binary, uplinkTo(w.broker, "batch"), w.bus.yaml())
	defer g.Kill()
	defer r.feedEvenly(w.bus)()
	r.awaitVariables(w.received, 1)
	return time.Since(g.launched).Seconds() * 1000
}

// A cost is what a gateway takes to carry a load.
type cost struct {
	usage
	startup, rate float64
}

// costOf measures a gateway with a CAN bus and a Modbus bus of so many devices each. A fifth of the variables are
// on the Modbus bus. All are published twice a second, in batches.
func (r *run) costOf(devices, variables int) cost {
	w, server, registers := r.newCANWork(devices, variables*4/5), r.startModbusServer(devices), variables/5/devices
	if r.isSmokeTest() {
		registers = 1
	}
	g := r.startGateway(uplinkTo(w.broker, "batch"), w.bus.yaml()+server.yaml(registers, modbusPeriod))
	defer server.Kill()
	defer g.Kill()
	defer r.feedEvenly(w.bus)()
	r.awaitVariables(w.received, w.variables+devices*registers)
	r.warmUp()
	rate := rateOf(&w.received.good)
	return cost{usage: g.usage(r.length), startup: g.startup.Seconds(), rate: rate()}
}

// measureGrowth multiplies the variables by ten, first on the same devices and then on ten times as many.
func measureGrowth(r *run) {
	const devices, variables = 10, 5000
	measure := func(name string, devices, variables int) cost {
		c := r.costOf(devices, variables)
		r.record(name+": samples", c.rate, "/s")
		r.record(name+": CPU", c.cpu, "%")
		r.record(name+": PSS", c.memory, " MB")
		r.record(name+": time to start", c.startup, " s")
		return c
	}
	base := measure("5,000 variables", devices, variables)
	dense := measure("10× the variables", devices, 10*variables)
	wide := measure("10× the devices", 10*devices, 10*variables)
	r.record("CPU", max(dense.cpu, wide.cpu)/base.cpu, "×").atMost(10)
	r.record("PSS", max(dense.memory, wide.memory)/base.memory, "×").atMost(10)
	r.record("time to start", max(dense.startup, wide.startup)/base.startup, "×").atMost(10)
}

// measureIdle runs the gateway and the release at once, with devices that are connected and are read once an hour.
// An SPI bus ticks even then, so it is measured separately.
func measureIdle(r *run) {
	idle := func(name, ourBuses, theirBuses string) *figure {
		var programs []program
		for _, side := range []struct{ binary, buses string }{{r.binary(), ourBuses}, {r.release(), theirBuses}} {
			defer r.simulate(side.buses).Kill()
			g := r.startBinary(side.binary, uplinkTo(testenv.Mosquitto(r), "json"), side.buses)
			defer g.Kill()
			g.AwaitLog(1, "device online")
			programs = append(programs, g.processes())
		}
		r.warmUp()
		used := r.usages(r.length, programs...)
		r.compare("wake-ups "+name, "the release", used[0].wakeUps, used[1].wakeUps, "/s")
		r.record("PSS "+name, used[0].memory, " MB")
		return r.compare("CPU "+name, "the release", used[0].cpu, used[1].cpu, "%")
	}
	ourOthers, ourSPI := r.simulatedBuses(time.Hour)
	theirOthers, theirSPI := r.simulatedBuses(time.Hour)
	idle("without SPI", ourOthers, theirOthers).atMost(1)
	idle("with SPI", ourSPI, theirSPI)
}
