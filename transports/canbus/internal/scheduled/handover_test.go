package scheduled

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
)

const slowSlot = 500 * time.Millisecond

// newSlowNetwork returns a network with slots of 500 ms, which the gateway has joined.
func newSlowNetwork(t *testing.T, masters string) *network {
	schedule := "drift_ppm: 1, longest_slot: 500ms, masters: [" + masters + "], " + sampleHard
	devices := strings.NewReplacer("10ms", "500ms", "50ms", "1s").Replace(sampleDevices)
	c := newNetworkOf(t, schedule, devices, true)
	c.run(20 * slowSlot)
	c.ExpectMetric("clock_state", 1)
	return c
}

// stopGateway drains and closes the driver, as a reload does.
func (c *network) stopGateway() {
	for stopBy := c.Now.Add(200 * time.Millisecond); c.Now < stopBy; c.run(time.Millisecond) {
		c.gateway.Step(c.Now)
		if c.gateway.Drain() {
			break
		}
	}
	c.gateway.Close()
}

func TestAReloadCostsNoHardFrame(t *testing.T) {
	for _, masters := range []string{"scale, pump", "gateway, scale, pump", "gateway"} {
		c := newSlowNetwork(t, masters)
		mistakes := func() (counts []int64) {
			for _, p := range c.others.all {
				n := p.node
				counts = append(counts, n.Omissions, n.Misplaced, n.LateFrames, n.SilentMasters, n.FaultyClocks, n.SyncLosses)
			}
			return counts
		}
		c.run(slowSlot / 2)
		before, began := mistakes(), c.Now
		c.traffic = nil
		for phase := time.Duration(0); phase < slowSlot; phase += 5 * time.Millisecond {
			c.run(3*slowSlot - c.Now.Sub(began)%slowSlot + phase)
			c.stopGateway()
			c.runWith(50*time.Millisecond, false)
			c.startGateway(true)
		}
		c.run(2*slowSlot - c.Now.Sub(began)%slowSlot)
		sent := len(slices.DeleteFunc(c.traffic, func(id string) bool { return id != "202" }))
		if periods := int(c.Now.Sub(began) / slowSlot); sent != periods || !slices.Equal(mistakes(), before) {
			t.Errorf("masters %s: %d frames in %d periods, and the peers' counts went from %v to %v",
				masters, sent, periods, before, mistakes())
		}
		c.ExpectMetric("omissions", 0)
	}
}

func TestASuccessorListensFirstIfTheStateIsUnsafe(t *testing.T) {
	changed := func(change func(s *Schedule)) func(*network) {
		return func(c *network) {
			c.stopGateway()
			change(c.schedule)
		}
	}
	for name, stop := range map[string]func(c *network){
		"another table":     changed(func(s *Schedule) { s.table.Checksum++ }),
		"another interface": changed(func(s *Schedule) { s.Interface = "can1" }),
		"a long absence": func(c *network) {
			c.stopGateway()
			c.runWith(6*slowSlot, false)
		},
		"a driver that died": func(c *network) {
			c.stopGateway()
			c.startGateway(true)
			c.run(time.Millisecond)
		},
		"a clock that has gone uncorrected": func(c *network) {
			c.stopGateway()
			state := c.gateway.takeState()
			state.Corrected = c.Now.Add(-c.schedule.table.Holdover() - 1)
			c.gateway.node.Restart(c.Now)
			c.gateway.node.Resume(c.Now, *state)
			c.gateway.Close()
		},
		"a bus without masters": func(c *network) {
			c.lose = func(int, *canframe.Frame) bool { return true }
			c.run(6 * slowSlot)
			c.stopGateway()
			c.lose = nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newSlowNetwork(t, "scale, pump")
			stop(c)
			c.startGateway(true)
			c.traffic = nil
			c.run(2 * slowSlot)
			if slices.Contains(c.traffic, "202") {
				t.Errorf("the gateway sent before it could know the bus's time: %v", c.traffic)
			}
			c.run(4 * slowSlot)
			c.ExpectMetric("clock_state", 1)
		})
	}
}
