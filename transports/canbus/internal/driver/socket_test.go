package driver

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/cantest"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/wire"
	"github.com/fieldbridge/fieldbridge/transports/internal/port"
)

// newLiveWithPeer also returns the device's end of the socket.
func newLiveWithPeer(tb testing.TB, devices string) (*cantest.Live, port.FD) {
	tb.Helper()
	path := filepath.Join(testenv.Folder(tb), "can")
	listener, err := port.ListenPackets(path)
	if err != nil {
		tb.Fatal(err)
	}
	defer listener.Close()
	line := planLine(tb, "interface: unix://"+path+"\n"+devices)
	line.bus.Plan.Open = func(host core.Host) core.Driver { return Open(line, host) }
	l := cantest.Open(tb, line.bus.Plan)
	l.UntilOpen()
	conn, err := listener.AcceptUnix()
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = conn.Close() })
	raw, _ := conn.SyscallConn()
	var peer port.FD
	if err := raw.Control(func(fd uintptr) { peer = port.FD(fd) }); err != nil {
		tb.Fatal(err)
	}
	return l, peer
}

func TestABusCycleAllocatesNothing(t *testing.T) {
	l, peer := newLiveWithPeer(t, cantest.TwoMethods+`
		- name: m
		  dbc: x
		  signals: [{name: Command/Enable, writable: true, stale_after: 1m}]
		  variables: [{name: text, id: 0x400, type: string, size: 8}]
		  frames: [{id: 0x701, data: "05", period: 1ms, cyclic: true}]`)
	var before, after [][]byte
	for _, text := range []string{"100#010203", "100#01", "200#0000", "300#0101", "18FEEE55#0102", "400#6869",
		"12345678#", "20000004#0010000000000000"} {
		before = append(before, cantest.Packet(text))
	}
	before = append(before, []byte("no frame"), nil)
	for _, text := range []string{"585#4F01", "701#05", "400#6869", "20000040#0000000000000000",
		"20000100#0000000000000000"} {
		after = append(after, cantest.Packet(text))
	}
	set := &core.Command{Op: core.Set, Variable: l.Variable("m/Command/Enable"), Value: core.UintValue(1),
		Expires: core.Never}
	call := &core.Command{Op: core.Call, Method: l.Plan.Devices[0].AllMethods[1], Value: core.UintValue(1),
		Expires: core.Never}
	refresh := &core.Command{Op: core.Refresh, Variable: l.Variable("m/text"), Expires: core.Never}
	var outcomes [core.Timeout + 1]int
	l.OnFinish = func(_ *core.Command, result core.Result) { outcomes[result.Outcome]++ }
	pending, buffer := 0, make([]byte, 100)
	exchange := func(packets [][]byte) {
		for _, packet := range packets {
			peer.Write(packet)
		}
		l.Cycle(l.Driver, core.Now())
	}
	cycle := func() {
		l.Driver.Submit(core.Now(), set) // refused: the bus-off made its neighbour unknown
		for pending++; outcomes[core.Rejected] < pending; {
			exchange(nil)
		}
		exchange(before)
		for _, command := range [...]*core.Command{set, call, refresh} {
			l.Driver.Submit(core.Now(), command)
		}
		for len(l.Driver.(*plainDriver).out.queue.commands) > 0 {
			exchange(nil)
		}
		exchange(after)
		for errno := unix.Errno(0); errno == 0; {
			_, errno = peer.Read(buffer)
		}
	}
	allocations := testenv.Allocations(func() {
		for range 15 {
			cycle()
		}
	})
	if allocations != 0 || outcomes[core.OK] < 2*30 || l.Metric("malformed_packets").Load() != 2*30 {
		t.Errorf("%v allocations; outcomes %v", allocations, outcomes)
	}
}

func TestAValueKeepsTheTimeAtWhichItArrived(t *testing.T) {
	l, peer := newLiveWithPeer(t, "devices: [{name: d, variables: [{name: v, id: 1, type: uint8}]}]")
	const slack = time.Millisecond // between the wall clock and the monotonic one
	before := core.Now()
	peer.Write(cantest.Packet("001#07"))
	after := core.Now()
	time.Sleep(20 * slack)
	l.UntilValue("d/v", 7)
	if at := l.Reading(l.Variable("d/v")).At; at < before.Add(-slack) || at > after.Add(slack) {
		t.Errorf("the value is dated %v after it was sent", at.Sub(before))
	}
}

func TestABusyBusIsReadInBatches(t *testing.T) {
	l, peer := newLiveWithPeer(t,
		"devices: [{name: d, variables: [{name: v, id: 1, type: uint8}, {name: w, id: 2, type: uint8, writable: true}]}]")
	d, now := l.Driver.(*plainDriver), core.Now()
	const frames = 200
	for range frames {
		peer.Write(cantest.Packet("001#07"))
		now = now.Add(125 * time.Microsecond)
		l.Cycle(d, now)
	}
	if next := d.Step(now); d.line.port.Watched() || next.Sub(now) != pollInterval {
		t.Errorf("at 8,000 frames a second, each wakes the thread, or the next look is in %v", next.Sub(now))
	}
	for range 10 {
		now = now.Add(pollInterval)
		l.Cycle(d, now)
	}
	if puts := l.Reading(l.Variable("d/v")).Puts; !d.line.port.Watched() || puts != frames {
		t.Errorf("the quiet bus is still polled, or only %d frames were read", puts)
	}
}

type fixedBatcher bool

func (b fixedBatcher) OnlyBatched() bool { return bool(b) }

func TestABusyBusIsPolledLessOftenOnlyWhileNobodyWaitsForIt(t *testing.T) {
	l, peer := newLiveWithPeer(t,
		"devices: [{name: d, variables: [{name: v, id: 1, type: uint8}, {name: w, id: 2, type: uint8, writable: true}]}]")
	d, now := l.Driver.(*plainDriver), core.Now()
	want := func(when string, interval time.Duration) {
		t.Helper()
		for range 200 {
			peer.Write(cantest.Packet("001#07"))
			now = now.Add(125 * time.Microsecond)
			l.Cycle(d, now)
		}
		if got := d.Step(now).Sub(now); got != interval {
			t.Errorf("%s, the next look is in %v, want %v", when, got, interval)
		}
	}
	d.batcher = fixedBatcher(false)
	want("with an uplink that does not batch", pollInterval)
	d.batcher = fixedBatcher(true)
	want("with only batches", batchPollInterval)
	w := l.Variable("d/w")
	write := core.Command{Op: core.Set, Device: w.Device, Variable: w, Value: core.UintValue(1), Expires: core.Never}
	d.Submit(now, &write)
	want("after a write", pollInterval)
	now = now.Add(talkingTime)
	want("long after the write", batchPollInterval)
}

// BenchmarkReceive is the bus thread's cost for a frame of 8 signals, and the sender's.
func BenchmarkReceive(b *testing.B) {
	devices := "devices:\n- name: d\n  variables:\n"
	for i := range 8 {
		devices += fmt.Sprintf("  - {name: v%d, id: 1, byte: %d, type: uint8}\n", i, i)
	}
	l, peer := newLiveWithPeer(b, devices)
	packet := cantest.Packet("001#0102030405060708")
	for i := 1; b.Loop(); i++ {
		peer.Write(packet)
		if i%wire.Batch == 0 {
			l.Cycle(l.Driver, core.Now())
		}
	}
}
