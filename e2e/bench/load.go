package main

import (
	"fmt"
	"time"

	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

func measureSaturation(r *run) {
	broker := testenv.Mosquitto(r)
	received := r.newSeqChecker(broker)
	var buses []*canBus
	var config string
	for i := range 4 {
		buses = append(buses, r.newCANBus(fmt.Sprintf("can%d-", i), traffic{devices: 1, messages: 32, signals: 8, bits: 8}))
		config += buses[i].yaml()
	}
	g := r.startGateway(uplinkTo(broker, "batch"), config)
	stop := r.feed(fullBus, time.Millisecond, buses...)
	used := g.usage(r.length)
	stop()
	var sent int64
	for _, b := range buses {
		sent += int64(b.sent * b.signals)
	}
	r.record("signals sent", float64(sent), "")
	r.record("of those, missing at the subscriber", r.missing(received, sent), "").none()
	r.record("holes in `seq`", float64(received.holes.Load()), "").none()
	r.record("CPU", used.cpu, "% of a core")
}

// A cost is what a gateway takes to carry a load.
type cost struct {
	usage
	startup, rate float64
}

// costOf measures a gateway that publishes every variable twice a second, in batches. Frames are evenly
// spaced, which costs the gateway the most wake-ups.
func (r *run) costOf(devices, variables int) cost {
	if r.isSmokeTest() {
		variables = 8 * devices
	}
	t := traffic{devices: devices, messages: variables / devices / 8, signals: 8, bits: 8, period: 500 * time.Millisecond}
	broker, bus := testenv.Mosquitto(r), r.newCANBus("drive", t)
	received := r.newCounter(broker, "fieldbridge/bench/batch")
	g := r.startGateway(uplinkTo(broker, "batch"), bus.yaml())
	defer g.Kill()
	defer r.feed(float64(t.devices*t.messages)/t.period.Seconds(), 0, bus)()
	r.warmUp()
	began, before := time.Now(), received.samples.Load()
	used := g.usage(r.length)
	rate := float64(received.samples.Load()-before) / time.Since(began).Seconds()
	return cost{usage: used, startup: g.startup.Seconds(), rate: rate}
}

func measureFootprint(r *run) {
	c := r.costOf(15, 15_000)
	r.record("samples received", c.rate, "/s")
	r.record("PSS of the three processes", c.memory, " MB").atMost(64)
	r.record("CPU", c.cpu, "% of a core").atMost(15)
	r.record("time to start", c.startup, " s")
}

func measureGrowth(r *run) {
	const devices, variables = 10, 4000
	base := r.costOf(devices, variables)
	r.record("4,000 variables on 10 devices: CPU", base.cpu, "% of a core")
	r.record("4,000 variables on 10 devices: PSS", base.memory, " MB")
	r.record("4,000 variables on 10 devices: time to start", base.startup, " s")
	compare := func(name string, c cost) {
		r.record(name+": samples", c.rate/base.rate, "×")
		r.record(name+": CPU", c.cpu/base.cpu, "×").atMost(10)
		r.record(name+": PSS", c.memory/base.memory, "×").atMost(10)
		r.record(name+": time to start", c.startup/base.startup, "×").atMost(10)
	}
	compare("10× the variables", r.costOf(devices, 10*variables))
	compare("10× the devices", r.costOf(10*devices, 10*variables))
}

// measureIdle measures a gateway whose devices are connected, and are read once an hour.
// An SPI bus ticks even then, so it is measured separately.
func measureIdle(r *run) {
	broker := testenv.Mosquitto(r)
	idle := func(name, buses string) usage {
		defer r.simulate(buses).Kill()
		g := r.startGateway(uplinkTo(broker, "json"), buses)
		defer g.Kill()
		g.AwaitLog(1, "device online")
		r.warmUp()
		used := g.usage(r.length)
		r.record(name+": wake-ups", used.wakeUps, "/s")
		r.record(name+": PSS", used.memory, " MB")
		return used
	}
	others, spi := r.simulatedBuses(time.Hour)
	r.record("CAN, serial and CNDEP: CPU", idle("CAN, serial and CNDEP", others).cpu, "% of a core").atMost(1)
	r.record("SPI at 1,667 ticks/s: CPU", idle("SPI at 1,667 ticks/s", spi).cpu, "% of a core")
}
