package canbus

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/wire"
)

func runProgram(t *testing.T, command string) {
	t.Helper()
	words := strings.Fields(command)
	if output, err := exec.Command(testenv.Program(t, words[0]), words[1:]...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", command, err, output)
	}
}

func openInterface(t *testing.T, name string) *wire.Socket {
	t.Helper()
	socket, err := wire.Open(name, wire.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

// awaitPacket returns the one packet that is on its way.
func awaitPacket(t *testing.T, socket *wire.Socket) wire.Packet {
	t.Helper()
	var packets []wire.Packet
	testenv.Eventually(t, "a frame", func() bool {
		packets, _ = socket.Receive()
		return len(packets) > 0
	})
	if len(packets) > 1 {
		t.Fatalf("%d frames came for one", len(packets))
	}
	packets[0].Bytes = slices.Clone(packets[0].Bytes)
	return packets[0]
}

// Clock synchronisation rests on this.
func TestKernelDatesAFrameAndItsEchoAlike(t *testing.T) {
	testenv.NeedDevices(t)
	const slack = 5 * time.Millisecond // between the wall clock and the monotonic one
	sender, receiver := openInterface(t, "vcan0"), openInterface(t, "vcan0")
	// The kernel turns timestamps on in the background, and until then dates a frame when it is read.
	testenv.Eventually(t, "one time for both", func() bool {
		before := core.Now()
		sender.Write(packetOf("001#"))
		echo := awaitPacket(t, sender)
		time.Sleep(4 * slack)
		frame := awaitPacket(t, receiver)
		if !echo.Echo || frame.Echo || frame.At < before.Add(-slack) {
			t.Fatalf("sent at %d, echoed as %+v and received as %+v", before, echo, frame)
		}
		return frame.At.Sub(echo.At).Abs() < slack
	})
}

func TestKernelCountsEveryDroppedFrame(t *testing.T) {
	testenv.NeedDevices(t)
	l := newLive(t, "interface: vcan0\nreceive_buffer: 64KB\n%s", counterDevice)
	l.untilOpen()
	runProgram(t, "cangen vcan0 -g 0 -n 1000 -I 1 -L 2")
	drops, received := l.metricNamed("kernel_drops"), l.metricNamed("frames_received")
	l.until("all frames to be read or counted", func() bool { return drops.Load()+received.Load() == 1000 })
	if drops.Load() == 0 {
		t.Error("the buffer held them all")
	}
}

func TestKernelFilters(t *testing.T) {
	testenv.NeedDevices(t)
	l := newLive(t, `
		interface: vcan0
		kernel_filter: true
		devices:
		- name: m
		  dbc: x
		  timeout: 10s
		  include: [Status, Oil]
		  source_address: 0x17
		  variables: [{name: out, id: 0x201, type: uint8, writable: true}, {name: addressed, id: 0x18EF0001, type: uint8}]`)
	l.untilOpen()
	for _, frame := range []string{"200#0000", "00000100#010101", "18FEEE18#01", "18FEEF17#01", "0CFEEE17#02", "18EF4217#03", "100#040000"} {
		runProgram(t, "cansend vcan0 "+frame)
	}
	l.untilValue("m/Status/Speed", 4)
	received := l.metricNamed("frames_received")
	l.until("the frames that pass", func() bool { return received.Load() >= 3 })
	if got := received.Load(); got != 3 {
		t.Errorf("the kernel passed %d frames, want 3", got)
	}
	if result := l.set("m/out", 1); result.Outcome != core.OK {
		t.Errorf("the echo did not pass the filters: %+v", result)
	}
}

func TestKernelErrorFrames(t *testing.T) {
	testenv.NeedDevices(t)
	l := newLive(t, "interface: vcan1\n%s", oneValve)
	l.untilOpen()
	runProgram(t, "cansend vcan1 20000040#0000000000000000")
	l.untilLost(reasonBusOff)
	if result := l.set("d/v", 1); result.Outcome != core.Rejected {
		t.Errorf("set while bus-off: %+v", result)
	}
	runProgram(t, "cansend vcan1 20000100#0000000000000000")
	l.until("the restart", func() bool { return l.Lost(l.plan.Devices[0]) == "" })
}

func TestKernelController(t *testing.T) {
	testenv.NeedDevices(t)
	const devices = `
		devices:
		- name: d
		  timeout: 10s
		  variables: [{name: v, id: 0x201, type: uint8, writable: true}, {name: fd, id: 0x202, fd: true, type: uint8, writable: true}]`
	writer, reader := newLive(t, "interface: can0%s", devices), newLive(t, "interface: can1%s", devices)
	writer.untilOpen()
	reader.untilOpen()
	if info := writer.driver.(*driver).line.info; info.Bitrate != 500_000 || info.BusOff {
		t.Errorf("%+v", info)
	}
	if result := writer.set("d/v", 9); result.Outcome != core.OK {
		t.Errorf("set: %+v", result)
	}
	reader.untilValue("d/v", 9)
	if result := writer.set("d/fd", 9); result.Outcome != core.Rejected || !strings.Contains(result.Reason, "CAN FD") {
		t.Errorf("an FD frame on a classic controller: %+v", result)
	}
}

func TestKernelInterfaceComesAndGoes(t *testing.T) {
	testenv.NeedDevices(t)
	newLive(t, "interface: lo\n%s", oneValve).untilLost("not a CAN interface")
	l := newLive(t, "interface: plugged\n%s", oneValve)
	for value := range uint64(2) {
		l.untilLost("no such interface")
		runProgram(t, "ip link add plugged type vcan")
		l.untilLost("the interface is down")
		runProgram(t, "ip link set plugged up")
		l.untilOpen()
		if result := l.set("d/v", value); result.Outcome != core.OK {
			t.Errorf("set: %+v", result)
		}
		runProgram(t, "ip link delete plugged")
	}
}

func TestKernelSimulator(t *testing.T) {
	testenv.NeedDevices(t)
	l := newLive(t, "interface: vcan0\ndevices: [{name: d, variables: [{name: far, id: 0x12345, byte: 60, type: uint32, period: 50ms}]}]")
	playDevices(t, l.bus)
	l.untilValue("d/far", 7)
}
