package scheduled

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/driver"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/hybrid"
)

// Finding the bus's time takes about four slots, in which the gateway's hard frames would be missing. So a driver
// that a reload stops leaves its node's state in the core.Handover. That keeps a state for each device, and the
// reload may remove any device, so every device gets a copy. A driver whose process dies leaves nothing.

// successorLead is the time that a successor is given to open the bus before the next slot.
const successorLead = 100 * time.Millisecond

type savedState struct {
	Identity uint32
	hybrid.State
}

// identity is a checksum of what must be unchanged for a saved state to hold:
// the table, the gateway's part, and the wires.
func (s *Schedule) identity() uint32 {
	sum := crc32.NewIEEE()
	fmt.Fprintln(sum, s.table.Checksum, s.table.ClockID, s.self, s.Bitrate, s.Interface, s.Schedule.Redundant)
	return sum.Sum32()
}

// Drain reports whether this is a good moment for the bus to stop: no frame awaits
// its confirmation, and a successor has time to start before the next slot.
func (g *gateway) Drain() (done bool) {
	return g.node.CanPause(g.now, successorLead) && !slices.ContainsFunc(g.outboxes, (*driver.Outbox).Pending)
}

func (g *gateway) saveState() {
	state, ok := g.node.State(g.now)
	if !ok {
		return
	}
	encoded, _ := binary.Append(nil, binary.LittleEndian, savedState{g.identity(), state}) // its size is fixed
	for _, d := range g.Devices {
		g.handover.SaveState(&d.Device, encoded)
	}
}

// takeState returns the state that the last driver saved, or nil if there is none that fits this schedule.
// It removes the state, which is outdated as soon as this driver has run.
func (g *gateway) takeState() (state *hybrid.State) {
	identity := g.identity()
	for _, d := range g.Devices {
		var saved savedState
		encoded, _ := g.handover.SavedState(&d.Device)
		if _, err := binary.Decode(encoded, binary.LittleEndian, &saved); err == nil && saved.Identity == identity {
			state = &saved.State
		}
		g.handover.SaveState(&d.Device, nil)
	}
	return state
}
