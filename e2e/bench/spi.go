package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/internal/testenv"
	"github.com/fieldbridge/fieldbridge/transports/parsecs"
)

const (
	tick = 600 * time.Microsecond
	// busPriority is the gateway's default, and slavePriority is below it.
	busPriority, slavePriority = 80, 70
)

// A slave is a PARSECS_RT device at address 1, whose parameters are all the same octets.
type slave struct {
	*socket
	burst int
	value []byte
	// lead is how many answers wait in the socket ahead of their transfers. The slave
	// reacts that many ticks later, and may be held up as long without missing one.
	lead int

	mutex    sync.Mutex
	arrivals []time.Duration // of its transfers, since 1970, by the kernel
}

func (r *run) newSlave(burst, octets int) *slave {
	text, err := json.Marshal(map[string][]byte{"bytes": make([]byte, octets)})
	r.must(err)
	value, err := parsecs.Codec{}.FromJSON(text)
	r.must(err)
	return &slave{socket: r.listen(), burst: burst, value: value}
}

func (s *slave) Get(byte) ([]byte, parsecs.Result)        { return s.value, parsecs.Success }
func (*slave) Set(byte, []byte) parsecs.Result            { return parsecs.WriteDenied }
func (*slave) Call(byte, []byte) ([]byte, parsecs.Result) { return nil, parsecs.Undefined }

// takeRealTimeThread is for a goroutine that plays a device, since real hardware is never late.
// Without the privilege, the thread stays an ordinary one.
func takeRealTimeThread() {
	runtime.LockOSThread() // never undone: the thread ends with the goroutine
	realtime := unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: slavePriority, Flags: unix.SCHED_FLAG_RESET_ON_FORK}
	_ = unix.SchedSetAttr(0, &realtime, 0)
}

// serve answers transfers for the rest of the run.
func (r *run) serve(s *slave) {
	r.accept(s.socket)
	r.must(unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1))
	r.background(func(ctx context.Context) {
		defer context.AfterFunc(ctx, func() { _ = unix.Shutdown(s.fd, unix.SHUT_RDWR) })()
		takeRealTimeThread()
		device := parsecs.NewSlave(1, s.burst, s)
		in, out, control := make([]byte, s.burst), make([]byte, s.burst), make([]byte, unix.CmsgSpace(16))
		for range s.lead {
			_ = unix.Send(s.fd, bytes.Repeat([]byte{0xFF}, s.burst), unix.MSG_NOSIGNAL) // the neutral byte
		}
		for {
			if n, _, _, _, err := unix.Recvmsg(s.fd, in, control, 0); err != nil || n == 0 {
				return
			}
			device.Transfer(in, out)
			_ = unix.Send(s.fd, out, unix.MSG_NOSIGNAL) // if the gateway has gone, the next read says so
			stamp := control[unix.CmsgLen(0):]
			s.mutex.Lock()
			s.arrivals = append(s.arrivals,
				time.Duration(binary.NativeEndian.Uint64(stamp)*1e9+binary.NativeEndian.Uint64(stamp[8:])))
			s.mutex.Unlock()
		}
	})
}

// takeArrivals returns the times of the transfers since the last call.
func (s *slave) takeArrivals() (arrivals []time.Duration) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	arrivals, s.arrivals = s.arrivals, make([]time.Duration, 0, 1<<16)
	return arrivals
}

// measurePayload polls a block as fast as it can, at a burst of 1 and at one that nearly fills the
// tick at the default clock.
func measurePayload(r *run) {
	const octets, burst = 1000, 96
	broker := testenv.Mosquitto(r)
	subscriber := testenv.Subscribe(r, broker.URL, "fieldbridge/bench/data/#")
	slaves := []*slave{r.newSlave(1, octets), r.newSlave(burst, octets)}
	buses := "- name: nodes\n  type: parsecs\n  devices:\n"
	for _, s := range slaves {
		buses += fmt.Sprintf(`  - {name: burst%d, burst: %[1]d, port: "unix://%s", address: 1, publish: always, variables: [
			     {name: block, parameter: 1, type: bytes, size: %d, period: 5ms, stale_after: 1m}]}
			`, s.burst, s.path, octets)
	}
	r.startGateway(uplinkTo(broker, "json"), buses)
	for _, s := range slaves {
		r.serve(s)
	}
	r.sleep(r.length)

	rate := func(burst int) float64 {
		var times []time.Time
		testenv.Eventually(r, "two good blocks", func() bool {
			times = nil
			for _, m := range subscriber.Messages(fmt.Sprintf("fieldbridge/bench/data/burst%d/block", burst)) {
				var sample struct {
					Value   []byte
					Quality string
					Time    time.Time
				}
				r.must(json.Unmarshal(m.Payload, &sample))
				if sample.Quality == "good" && len(sample.Value) == octets {
					times = append(times, sample.Time)
				}
			}
			return len(times) >= 2
		})
		return float64(octets*(len(times)-1)) / times[len(times)-1].Sub(times[0]).Seconds()
	}
	r.record("`burst: 1`", rate(1), " B/s")
	r.compare(fmt.Sprintf("`burst: %d`", burst), "one byte a tick", rate(burst), 1/tick.Seconds(), " B/s").atLeast(20)
}
