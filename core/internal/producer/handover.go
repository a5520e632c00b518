package producer

import (
	"bytes"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A Drainer is a driver or source that can end its open transactions before its bus stops. A command
// then gets its real result, and the successor need not wait for an answer that it has missed.
type Drainer interface {
	// Drain starts no more transactions, and reports whether the bus can stop. It is called
	// at least once every DrainInterval until it reports true, or DrainTimeout has passed.
	// It must not block. A driver's Drain runs on the bus thread.
	Drain() (done bool)
}

const (
	// DrainTimeout is how long a bus that is to stop waits for its open transactions.
	DrainTimeout = 200 * time.Millisecond
	// DrainInterval is the longest time between two calls of Drain.
	DrainInterval = 2 * time.Millisecond
)

// LastWritten implements core.Handover.
func (h *Host) LastWritten(v *core.Variable) (raw core.Value, ok bool) {
	return h.recall(h.bus.Written, h.indexOf(v))
}

// SavedState implements core.Handover.
func (h *Host) SavedState(d *core.Device) (state []byte, ok bool) {
	value, ok := h.recall(h.bus.DeviceStates, shm.DeviceIndex(d))
	return value.Data, ok
}

// SaveState implements core.Handover.
func (h *Host) SaveState(d *core.Device, state []byte) {
	state = state[:min(len(state), core.MaxDeviceState)]
	h.bus.DeviceStates.Put(&shm.Entry{ID: shm.DeviceIndex(d), Value: core.BytesValue(state)})
}

func (h *Host) recall(table shm.Table, index int) (value core.Value, ok bool) {
	var entry shm.Entry
	if table.Has(index) {
		table.Get(index, &entry, h.scratch)
	}
	entry.Value.Data = bytes.Clone(entry.Value.Data)
	return entry.Value, entry.Value.Kind != core.KindNull
}
