package canbus

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/coretest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/wire"
)

const (
	kernelSlot      = 500 * time.Millisecond
	kernelPrecision = 20 * time.Millisecond
)

// A kernelNode is one of three gateways that share vcan0 and vcan1. Node n sends its number
// in the hard frame 0x10n, on both buses, and again and again in the soft frame 0x00n.
type kernelNode struct {
	*bus
	heard [3]atomic.Int64 // good values of each node's hard frame
	stale [3]atomic.Bool
	stop  func()
}

func startKernelNode(t *testing.T, self int) *kernelNode {
	var text strings.Builder
	fmt.Fprintf(&text, "interface: vcan0\nbitrate: 500000\nschedule:\n  node: n%d\n  nodes: [n0, n1, n2]\n", self)
	fmt.Fprintf(&text, "  precision: %v\n  wake_margin: 150ms\n  redundant_interfaces: vcan1\n  hard_frames:\n", kernelPrecision)
	for n := range 3 {
		fmt.Fprintf(&text, "  - {id: 0x10%d, copies: 2, redundancy: buses}\n", n)
	}
	text.WriteString("devices:\n")
	for n := range 3 {
		fmt.Fprintf(&text, `- name: n%d
			  variables: [{name: number, id: 0x10%[1]d, type: uint8, stale_after: 1h}]
			  frames:
			  - {id: 0x10%[1]d, period: %[2]v, cyclic: %[3]v, data: "0%[1]d"}
			  - {id: 0x00%[1]d, period: 100ms, cyclic: %[3]v, data: "0%[1]d"}
			`, n, kernelSlot, n == self)
	}
	node := &kernelNode{bus: mustBus(t, text.String())}
	host := coretest.NewHost(node.plan)
	host.OnPut = func(_ *core.Variable, raw core.Value, _ core.Instant) { node.heard[raw.Bits].Add(1) }
	driver := node.plan.Open(host)
	var stopped atomic.Bool
	var running sync.WaitGroup
	running.Go(func() {
		defer driver.Close()
		host.RunUntil(driver, time.Hour, func() bool {
			for n, d := range node.plan.Devices {
				node.stale[n].Store(host.Reading(d.AllVariables[0]).Reason == reasonOmitted)
			}
			return stopped.Load()
		})
	})
	node.stop = func() {
		stopped.Store(true)
		running.Wait()
	}
	t.Cleanup(node.stop)
	return node
}

func (n *kernelNode) count(names ...string) (sum int64) {
	for _, name := range names {
		sum += n.metricNamed(name).Load()
	}
	return sum
}

// A sighted is a frame as a fourth socket saw it.
type sighted struct {
	id canframe.ID
	at core.Instant
}

// awaitCleanRun waits for some slots in a row in which no node counts an error, and returns their frames.
// An emulated machine may stall for longer than any margin, so one error alone proves nothing.
func awaitCleanRun(t *testing.T, nodes []*kernelNode, slots int64) (frames []sighted) {
	t.Helper()
	witness, err := wire.Open("vcan0", wire.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer witness.Close()
	errorsBefore, from, heardBefore := int64(-1), int64(0), int64(0)
	testenv.Eventually(t, "slots with no error", func() bool {
		var errors int64
		for _, n := range nodes {
			errors += n.count("omissions", "zone1_frames", "early_soft_frames", "lost_copies", "late_frames",
				"misplaced_frames", "silent_masters", "faulty_clocks", "sync_losses")
			if n.count("clock_state") == 0 {
				errorsBefore = -1
			}
		}
		packets, _ := witness.Receive()
		for _, packet := range packets {
			var f canframe.Frame
			f.Unmarshal(packet.Bytes)
			frames = append(frames, sighted{f.ID, packet.At})
		}
		if errors != errorsBefore {
			errorsBefore, from, heardBefore, frames = errors, nodes[0].count("slots"), nodes[0].heard[1].Load(), nil
		}
		return nodes[0].count("slots") >= from+slots
	})
	if heard := nodes[0].heard[1].Load() - heardBefore; heard < slots-1 || heard > slots+1 {
		t.Errorf("a frame with two copies was delivered %d times in %d slots", heard, slots)
	}
	return frames
}

// checkSlots holds the frames against the protocol by the kernel's timestamps alone.
func checkSlots(t *testing.T, frames []sighted) {
	t.Helper()
	isSoft := func(f sighted) bool { return f.id < 0x010 }
	var masters []canframe.ID
	for i := 1; i+4 < len(frames); i++ {
		if !isSoft(frames[i-1]) || isSoft(frames[i]) {
			continue
		}
		if gap := frames[i].at.Sub(frames[i-1].at); gap < 2*kernelPrecision {
			t.Errorf("the bus was silent for only %v between two slots", gap)
		}
		var sum canframe.ID
		for _, f := range frames[i : i+4] {
			if sum += f.id; isSoft(f) {
				t.Errorf("the soft frame %s went ahead of a hard one", f.id)
			}
		}
		masters = append(masters, sum-0x100-0x101-0x102)
	}
	if len(masters) < 6 {
		t.Fatalf("only %d slots can be told apart in %v", len(masters), frames)
	}
	for i, id := range masters {
		if id != 0x010+(masters[0]-0x010+canframe.ID(i))%3 {
			t.Fatalf("the masters did not take turns: %v", masters)
		}
	}
}

func TestKernelThreeScheduledNodes(t *testing.T) {
	testenv.NeedDevices(t)
	nodes := []*kernelNode{startKernelNode(t, 0), startKernelNode(t, 1), startKernelNode(t, 2)}
	checkSlots(t, awaitCleanRun(t, nodes, 9))
	for i, n := range nodes {
		t.Logf("node %d: worst correction %d µs, worst latency %d µs", i, n.count("worst_clock_skew_us"), n.count("worst_latency_us"))
	}

	nodes[0].stop() // the master that started the bus
	testenv.Eventually(t, "an omission", func() bool { return nodes[1].stale[0].Load() && nodes[2].stale[0].Load() })
	heard := nodes[1].heard[2].Load()
	testenv.Eventually(t, "the others to go on", func() bool { return nodes[1].heard[2].Load() > heard+4 })

	nodes[0] = startKernelNode(t, 0)
	checkSlots(t, awaitCleanRun(t, nodes, 9))
	if losses := nodes[1].count("sync_losses") + nodes[2].count("sync_losses"); losses > 0 {
		t.Errorf("the others lost the time %d times", losses)
	}
}
