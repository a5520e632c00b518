package view

import (
	"bytes"
	"sync"
	"sync/atomic"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A Plant is one configuration with the shared memory of its buses. Its methods
// take only the variables and devices of that configuration.
type Plant struct {
	Config *core.Config
	// Buses is indexed like Config.Buses.
	Buses []*shm.Bus
	// Reloads counts the reloads that led to this configuration.
	Reloads uint64

	whole      func() (*core.Config, error)
	boot       string
	replaced   chan struct{}
	references atomic.Int32
	byPath     func() map[string]*core.Variable
	buffers    sync.Pool
}

func newPlant(setup Setup, boot string) *Plant {
	p := &Plant{
		Config: setup.Config, Buses: setup.Buses, Reloads: setup.Reloads,
		whole: setup.Whole, boot: boot, replaced: make(chan struct{}),
	}
	p.references.Store(1)
	p.buffers.New = func() any { return new(readBuffer) }
	p.byPath = sync.OnceValue(func() map[string]*core.Variable {
		all := make(map[string]*core.Variable, len(p.Config.Variables))
		for _, v := range p.Config.Variables {
			all[v.Path] = v
		}
		return all
	})
	for i, bus := range p.Buses {
		bus.Retain()
		bus.BindMetrics(p.Config.Buses[i])
	}
	return p
}

// Whole returns Config with the transports' own settings, which may have to be loaded first.
// Its variables and devices are not the Plant's own, but have the same IDs.
func (p *Plant) Whole() (*core.Config, error) { return p.whole() }

// Release ends one Acquire.
func (p *Plant) Release() {
	if p.references.Add(-1) == 0 {
		for _, bus := range p.Buses {
			bus.Release()
		}
	}
}

// Replaced reports whether a reload has put another Plant in force.
func (p *Plant) Replaced() bool {
	select {
	case <-p.replaced:
		return true
	default:
		return false
	}
}

// counterpart returns this Plant's variable with the same path as one of any configuration, or nil.
func (p *Plant) counterpart(v *core.Variable) *core.Variable {
	if all := p.Config.Variables; v.ID < len(all) && all[v.ID].Path == v.Path {
		return all[v.ID]
	}
	return p.byPath()[v.Path]
}

// A readBuffer is the memory for one read. A pool keeps them, so that a pass over every variable makes no garbage.
type readBuffer struct {
	entry   shm.Entry
	scratch shm.Scratch
}

// read passes a table's entry to use, which must not keep its memory.
func (p *Plant) read(table shm.Table, index int, use func(*shm.Entry)) {
	buffer, _ := p.buffers.Get().(*readBuffer)
	defer p.buffers.Put(buffer)
	buffer.entry = shm.Entry{ID: index}
	if table.Has(index) {
		table.Get(index, &buffer.entry, &buffer.scratch)
	}
	use(&buffer.entry)
}

// BusOf returns the shared memory of a device's bus.
func (p *Plant) BusOf(d *core.Device) *shm.Bus { return p.Buses[d.Plan.Index] }

// Latest returns the variable's latest reading, with the Seq of its last sample.
func (p *Plant) Latest(v *core.Variable) (latest sample.Sample) {
	p.read(p.BusOf(v.Device).Variables, shm.VariableIndex(v), func(e *shm.Entry) {
		e.Value.Data = bytes.Clone(e.Value.Data)
		latest.SetEntry(v, p.boot, e)
	})
	if v.WriteOnly {
		latest.Reason = "the variable is only written, never read"
	} else if latest.Seq == 0 {
		latest.Reason = "no value has arrived yet"
	}
	return latest
}

// lastSample is Latest, unless a deadband or a minimum interval has held that reading back.
// A subscriber must not get such a reading: if the value then returns, no sample follows to correct it.
func (p *Plant) lastSample(v *core.Variable) sample.Sample {
	latest := p.Latest(v)
	buffer, _ := p.buffers.Get().(*readBuffer)
	defer p.buffers.Put(buffer)
	buffer.entry = p.BusOf(v.Device).LastSample(shm.VariableIndex(v), &buffer.scratch)
	if buffer.entry.Seq == 0 {
		return latest
	}
	var last sample.Sample
	last.SetEntry(v, p.boot, &buffer.entry)
	if last.Value.Equal(latest.Value) {
		return latest
	}
	return last
}

// Quality returns the quality of Latest, for less work.
func (p *Plant) Quality(v *core.Variable) (quality core.Quality) {
	p.read(p.BusOf(v.Device).Variables, shm.VariableIndex(v), func(e *shm.Entry) {
		quality = e.Quality
		if quality != core.Good {
			return
		}
		if _, err := sample.Publish(v, e.Value); err != nil {
			quality = core.Bad
		}
	})
	return quality
}

// Qualities counts a bus's readable variables, by core.Quality.
func (p *Plant) Qualities(plan *core.Plan) (counts [3]int) {
	for _, d := range plan.Devices {
		for _, v := range d.AllVariables {
			if !v.WriteOnly {
				counts[p.Quality(v)]++
			}
		}
	}
	return counts
}

// Lost returns why the device cannot be reached, or "" if it can.
func (p *Plant) Lost(d *core.Device) (reason string) {
	p.read(p.BusOf(d).Links, shm.DeviceIndex(d), func(e *shm.Entry) { reason = string(e.Reason) })
	return reason
}
