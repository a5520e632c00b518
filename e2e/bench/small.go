package main

import (
	"fmt"
	"strings"

	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// measureSmall measures a plant of 100 variables, a quarter on each of four transports, which are read every second.
func measureSmall(r *run) {
	const perBus = 25
	variables := func(keys string) string {
		var list []string
		for i := range perBus {
			list = append(list, fmt.Sprintf("{name: v%d, type: uint16, period: 1s, "+keys+"}", 2*i+2))
		}
		return "[" + strings.Join(list, ", ") + "]"
	}
	buses := fmt.Sprintf(`
		- {name: drive, type: can, interface: "unix://%[1]s/can", devices: [{name: inverter, variables: %[3]s}]}
		- {name: legacy, type: serialfsm, devices: [
		    {name: ups, port: %[1]s/tty, baud: 115200, scan: 2ms, variables: %[4]s}]}
		- {name: climate, type: cndep, devices: [{name: room, address: %[2]q, transaction_time: 2ms, variables: %[5]s}]}
		- {name: nodes, type: parsecs, burst: 32, devices: [
		    {name: node, port: "unix://%[1]s/spi", address: 6, variables: %[6]s}]}
		`, r.TempDir(), testenv.FreeAddress(r), variables("id: %[1]d"),
		variables(`subtype: 1, byte: %[1]d, request: ""`), variables("command: %[1]d"), variables("parameter: %[1]d"))
	broker := testenv.Mosquitto(r)
	received := r.newDataSeqChecker(broker)
	r.simulate(buses)
	g := r.startGateway(uplinkTo(broker, "json"), buses)
	r.awaitVariables(received, 4*perBus)
	r.warmUp()

	rate := rateOf(&received.good)
	used := g.usage(r.length)
	r.record("samples received", rate(), "/s")
	r.record("PSS", used.memory, " MB").atMost(20)
	r.record("CPU", used.cpu, "%")
	r.recordProcesses(used)
	r.record("holes in `seq`", float64(received.holes.Load()), "").check()
}
