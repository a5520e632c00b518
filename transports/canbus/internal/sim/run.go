// Package sim plays the devices of a CAN bus, for the commands sim and demo and for tests.
//
// [Devices] is the state machine: it sends each message in its period with values from
// a core.Plant, applies writes, answers calls, and misbehaves as the plant's faults
// say. A [Port] does its I/O, and [Run] joins the two.
//
// A message without a period is sent twice a second. On a packet socket the simulator is also a hub, where what one
// client sends reaches all the others. The fault noise adds error frames there, and the socket is removed while all
// the bus's devices are unplugged.
package sim

import (
	"context"
	"fmt"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/model"
)

// FaultInterval is the longest that a simulator goes without asking the plant for faults.
const FaultInterval = 25 * time.Millisecond

// Run plays the bus's devices until ctx ends. It calls ready once a gateway could connect.
func Run(ctx context.Context, b *model.Bus, plant core.Plant, ready func()) error {
	if _, ok := model.RecordingPath(b.Interface); ok {
		ready() // the recording plays itself
		<-ctx.Done()
		return nil
	}
	p := &Port{Endpoint: b.Interface}
	if err := p.Plug(); err != nil {
		return fmt.Errorf("cannot play the devices on %s: %w", b.Interface, err)
	}
	defer p.Unplug()
	ready()
	devices := NewDevices(b, plant, p.Send)
	for ctx.Err() == nil {
		if devices.AllUnplugged() {
			p.Unplug()
		} else if p.Socket == nil {
			_ = p.Plug() // after a failure, the next round tries again
		}
		now := core.Now()
		devices.SendForeign(now, p.Send)
		p.Receive(min(devices.Step(now), now.Add(FaultInterval)), func(f *canframe.Frame, at core.Instant) {
			if devices.Echoing() {
				p.Send(f)
			}
			devices.Hear(f, at)
		})
	}
	return nil
}
