package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/modbuswire"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

const (
	rtuBaud, rtuUnits = 115200, 8
	// rtuSilence is what the standard demands between two frames above 19,200 bit/s.
	rtuSilence = 1750 * time.Microsecond
	// rtuRequestSize is the bytes of a read, and uartFIFO is how many a UART hands over at a time.
	rtuRequestSize, uartFIFO = 8, 16
)

// wireTime is for characters of 11 bits: a start bit, 8 data bits, parity and a stop bit.
func wireTime(characters int) time.Duration {
	return time.Duration(characters) * 11 * time.Second / rtuBaud
}

// A pacedLine plays RTU units on a pty, which has no speed of its own. Each byte of a reply
// comes no sooner than it would on a wire, from a unit that answers as soon as the standard allows.
type pacedLine struct {
	path     string
	fd       int
	requests atomic.Int64
	// silences are those before the requests. They may be read once the line has stopped.
	silences histogram
}

func (r *run) newPacedLine() (line *pacedLine, stop func()) {
	master, slave, err := pty.Open() // the slave stays open, or the master would hang up until the gateway comes
	r.must(err)
	r.Cleanup(func() { _, _ = slave.Close(), master.Close() })
	_, err = term.MakeRaw(int(slave.Fd()))
	r.must(err)
	line = &pacedLine{path: slave.Name(), fd: int(master.Fd()), silences: histogram{}}
	return line, r.background(line.serve)
}

func (l *pacedLine) serve(ctx context.Context) {
	takeRealTimeThread()
	var silentSince core.Instant
	request := make([]byte, rtuRequestSize)
	for ctx.Err() == nil {
		const patience = 50 // ms
		if ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(l.fd), Events: unix.POLLIN}}, patience); ready <= 0 {
			continue
		}
		began := core.Now()
		n, _ := unix.Read(l.fd, request)
		frame, _, err := modbuswire.ParseRTURequest(request[:max(n, 0)])
		if err != nil {
			continue // the gateway's timeout lowers its figure
		}
		l.silences[began.Sub(silentSince).Microseconds()]++
		silentSince = l.reply(frame, began.Add(wireTime(n)+rtuSilence))
	}
}

// reply sends new values, with the first bit at start. It returns when the last byte was sent.
func (l *pacedLine) reply(frame modbuswire.Frame, start core.Instant) (end core.Instant) {
	read, _ := modbuswire.ParseRequest(frame.PDU)
	frame.PDU = read.AppendReply(nil, slices.Repeat([]byte{byte(l.requests.Add(1) / rtuUnits)}, 2*int(read.Count)))
	sent := 0
	for chunk := range slices.Chunk(frame.AppendRTU(nil), uartFIFO) {
		sent += len(chunk)
		sleepUntil(start.Add(wireTime(sent)))
		end = core.Now()
		_, _ = unix.Write(l.fd, chunk) // a lost reply lowers the gateway's figure
	}
	return end
}

// measureRTU measures the shortest read, for which each delay counts the most, and the longest.
func measureRTU(r *run) {
	r.recordFullLine("reads of 1 register", 1)
	r.recordFullLine("reads of 125 registers", 125)
}

// recordFullLine gives the units a period that asks for a little more than the line can carry.
func (r *run) recordFullLine(name string, registers int) {
	const replyOverhead = 5 // the unit, the function, the length and the CRC
	exchange := wireTime(rtuRequestSize) + rtuSilence + wireTime(replyOverhead+2*registers) + rtuSilence
	period := (rtuUnits * exchange).Truncate(time.Millisecond)
	line, stop := r.newPacedLine()
	defer stop()
	var bus strings.Builder
	bus.WriteString("- name: meters\n  type: modbus\n  devices:\n")
	for unit := 1; unit <= rtuUnits; unit++ {
		fmt.Fprintf(&bus, "  - {name: meter%d, unit_id: %[1]d, port: %s, baud: %d, parity: even, variables: [\n",
			unit, line.path, rtuBaud)
		for i := range registers {
			fmt.Fprintf(&bus, "    {name: r%d, holding: %[1]d, type: uint16, period: %v},\n", i, period)
		}
		bus.WriteString("    ]}\n")
	}
	broker := testenv.Mosquitto(r)
	received := r.newSeqChecker(broker)
	g := r.startGateway(uplinkTo(broker, "batch"), bus.String())
	defer g.Kill()
	r.awaitVariables(received, rtuUnits*registers)

	requests, samples := rateOf(&line.requests), rateOf(&received.good)
	used := g.usage(r.length)
	r.compare(name, "the wire's limit", requests(), 1/exchange.Seconds(), "/s").atLeast(0.9)
	r.record(name+": samples received", samples(), "/s")
	r.record(name+": CPU of the field process", used.role("field").cpu, "%")
	stop()
	r.record(name+": median silence before a request", line.silences.quantile(0.5), " µs")
	shortfall := max(0, float64(rtuSilence.Microseconds())-line.silences.quantile(0))
	r.record(name+": the most by which a silence was too short", shortfall, " µs").check()
}
