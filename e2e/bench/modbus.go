package main

import (
	"fmt"
	"net"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// The Modbus work is 15 devices with 1,000 changing registers each, which are read twice a second.
const modbusDevices, modbusRegisters, modbusPeriod = 15, 1000, 500 * time.Millisecond

// A modbusServer is a libmodbus process that plays devices whose registers change at every read.
type modbusServer struct {
	*gatewaytest.Process
	addresses []string
}

func (r *run) startModbusServer(devices int) *modbusServer {
	s := &modbusServer{}
	var ports []string
	for range devices {
		address := testenv.FreeAddress(r)
		_, port, _ := net.SplitHostPort(address)
		s.addresses, ports = append(s.addresses, address), append(ports, port)
	}
	s.Process = gatewaytest.StartCommand(r, exec.Command(r.modbusServerProgram(), ports...))
	s.AwaitLog(1, "listening")
	return s
}

// stopModbusServer returns how many registers the server has served.
func (r *run) stopModbusServer(s *modbusServer) int64 {
	r.must(s.Input.Close())
	s.Wait()
	served, err := strconv.ParseInt(strings.TrimSpace(s.Output()), 10, 64)
	r.must(err)
	return served
}

// yaml returns a bus that reads the first registers of every device.
func (s *modbusServer) yaml(registers int, period time.Duration) string {
	var text strings.Builder
	text.WriteString("- name: plcs\n  type: modbus\n  devices:\n")
	for d, address := range s.addresses {
		fmt.Fprintf(&text, "  - name: plc%d\n    address: %s\n    variables:\n", d, address)
		for i := range registers {
			fmt.Fprintf(&text, "    - {name: r%d, holding: %[1]d, type: uint16, period: %v}\n", i, period)
		}
	}
	return text.String()
}

// A modbusWork is the devices and the broker of the Modbus work, for one program to join them.
type modbusWork struct {
	server   *modbusServer
	broker   *testenv.Broker
	received *seqChecker
}

func (r *run) newModbusWork() *modbusWork {
	broker := testenv.Mosquitto(r)
	return &modbusWork{server: r.startModbusServer(r.modbusDevices()), broker: broker, received: r.newSeqChecker(broker)}
}

func (r *run) modbusDevices() int {
	if r.isSmokeTest() {
		return 1
	}
	return modbusDevices
}

func (w *modbusWork) yaml() string { return w.server.yaml(modbusRegisters, modbusPeriod) }

func (r *run) awaitRegisters(w *modbusWork) {
	r.awaitVariables(w.received, len(w.server.addresses)*modbusRegisters)
}

// recordDelivery ends the work, and checks that every register that was read has reached the subscriber.
func (r *run) recordDelivery(w *modbusWork) {
	r.record("registers not delivered", r.missing(w.received, r.stopModbusServer(w.server)), "").none()
	r.record("holes in `seq`", float64(w.received.holes.Load()), "").check()
}

// measureModbus runs the gateway and the minimal program at once, each with its own devices and broker.
func measureModbus(r *run) {
	ours, theirs := r.newModbusWork(), r.newModbusWork()
	path := r.minimalProgram()
	g := r.startGateway(uplinkTo(ours.broker, "batch"), ours.yaml())
	arguments := append([]string{theirs.broker.Address}, theirs.server.addresses...)
	minimal := gatewaytest.StartCommand(r, exec.Command(path, arguments...))
	r.awaitRegisters(ours)
	r.awaitRegisters(theirs)
	r.warmUp()

	ourRate, theirRate := rateOf(&ours.received.good), rateOf(&theirs.received.good)
	used := r.usages(r.length, g.processes(), program{minimal.PID(): "minimal"})
	r.record("samples from the gateway", ourRate(), "/s")
	r.record("samples from the minimal program", theirRate(), "/s")
	r.record("PSS", used[0].memory, " MB").atMost(32)
	r.compare("CPU", "the minimal program", used[0].cpu, used[1].cpu, "%").atMost(1.5)
	r.record("PSS of the minimal program", used[1].memory, " MB")
	r.record("size of the gateway's samples over the minimal program's", ours.sampleSize()/theirs.sampleSize(), "×")
	r.recordProcesses(used[0])
	r.recordDelivery(ours)
}

func (w *modbusWork) sampleSize() float64 {
	return float64(w.received.batchBytes.Load()) / float64(w.received.good.Load())
}
