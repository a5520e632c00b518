package main

import (
	"fmt"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// faultyDevices are the simulated devices of a busyPlant that can fail and keep their port open.
// The Modbus TCP device is not among them: the gateway would connect to it anew, which allocates.
var faultyDevices = []string{"inverter", "ups", "room", "node", "meter"}

// simulatedBuses returns a bus of each type that the release has, for fieldbridge sim, with every value read
// in each period. The SPI bus's text ends within its list of devices, so that a caller can add more.
func (r *run) simulatedBuses(period time.Duration) (others, spi string) {
	folder := r.TempDir()
	others = fmt.Sprintf(`
		- name: drive
		  type: can
		  interface: unix://%[1]s/can
		  devices:
		  - name: inverter
		    variables:
		    - {name: speed, id: 0x181, type: uint16, scale: 0.1, period: %[3]v}
		    - {name: power, id: 0x181, byte: 4, type: float32, period: %[3]v}
		- name: legacy
		  type: serialfsm
		  devices:
		  - {name: ups, port: %[1]s/tty, baud: 115200, scan: 2ms, timeout: 200ms, variables: [
		      {name: voltage, subtype: 1, type: uint16, scale: 0.1, request: "", period: %[3]v}]}
		- name: climate
		  type: cndep
		  devices:
		  - {name: room, address: "%[2]s", transaction_time: 2ms, timeout: 200ms, variables: [
		      {name: temperature, command: 1, type: float64, period: %[3]v},
		      {name: humidity, command: 2, type: float64, period: %[3]v}]}
		`, folder, testenv.FreeAddress(r), period)
	return others, fmt.Sprintf(`
		- name: nodes
		  type: parsecs
		  burst: 32
		  devices:
		  - {name: node, port: "unix://%s/spi", address: 6, variables: [
		      {name: pressure, parameter: 1, type: uint16, scale: 0.1, period: %v}]}
		`, folder, period)
}

func (r *run) simulate(buses string) *gatewaytest.Process {
	return gatewaytest.Sim(r, gatewaytest.Config(r, "name: bench\nbuses:\n%s", buses))
}

// A busyPlant is a gateway with five transports at work, and more samples than its uplink can carry.
type busyPlant struct {
	*gateway
	broker     *testenv.Broker
	sim        *gatewaytest.Process
	flood      *canBus
	timedSlave *slave
}

func (r *run) startBusyPlant() *busyPlant {
	p := &busyPlant{
		broker: testenv.Mosquitto(r), timedSlave: r.newSlave(32, 16),
		flood: r.newCANBus("flood", traffic{devices: 1, messages: 16, signals: 16, bits: 4}),
	}
	p.timedSlave.lead = 32
	others, spi := r.simulatedBuses(20 * time.Millisecond)
	others += fmt.Sprintf(`
		- name: meters
		  type: modbus
		  devices:
		  - {name: meter, port: %s/tty, baud: 115200, response_time: 2ms, timeout: 200ms, variables: %[3]s}
		  - {name: plc, address: %[2]q, response_time: 2ms, variables: %[3]s}
		`, r.TempDir(), testenv.FreeAddress(r), "[{name: energy, holding: 0, type: uint32, period: 20ms}]")
	p.sim = r.simulate(others + spi)
	timed := fmt.Sprintf(`  - {name: timed, port: "unix://%s", address: 1, response_time: 20ms,
		      publish: always, variables: [
		      {name: block, parameter: 1, type: bytes, size: 16, period: 50ms}]}
		`, p.timedSlave.path)
	p.gateway = r.startGateway(uplinkTo(p.broker, "json"), spi+timed+others+p.flood.yaml())
	r.serve(p.timedSlave)
	r.feed(fullBus, time.Millisecond, p.flood)
	p.awaitDevicesIn("online")
	return p
}

// stress saturates the uplink, freezes its broker and lets it drain its spool, for a
// third of the time each. It returns the backlog at the end of each.
func (p *busyPlant) stress(length time.Duration) (saturated, frozen, drained float64) {
	phase := func() float64 {
		p.run.sleep(length / 3)
		return float64(p.status().Uplinks[0].Backlog)
	}
	p.flood.fewChanges.Store(false)
	saturated = phase()
	p.broker.Freeze()
	frozen = phase()
	p.flood.fewChanges.Store(true)
	p.broker.Thaw()
	return saturated, frozen, phase()
}
