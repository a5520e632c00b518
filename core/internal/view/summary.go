package view

import (
	"slices"
	"sync"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/footprint"
	"github.com/fieldbridge/fieldbridge/core/timing"
)

// Summarize copies from a configuration what the uplink process needs all the time. The copy has no
// Transports, and keeps none of the transports' settings or plans in memory, which are most of a large
// configuration. The console needs those now and then, and gets them from whole, which calls load.
//
// Prove and Describe of a plan in the copy call whole too. Such a plan cannot be opened, and has no Inputs or Locate.
// Its OpenSource only marks the bus as a source. The copy and the whole configuration have different plans, devices
// and variables, so match those by Index or ID, never by pointer.
func Summarize(
	config *core.Config, load func() (*core.Config, error),
) (summary *core.Config, whole func() (*core.Config, error)) {
	s := summarizer{
		whole: (&configCache{load: load}).get,
		plans: map[*core.Plan]*core.Plan{nil: nil}, devices: map[*core.Device]*core.Device{nil: nil},
	}
	summary = new(*config)
	summary.Transports, summary.Variables, summary.Methods = nil, nil, nil
	summary.Buses = mapped(config.Buses, s.plan)
	summary.Devices = mapped(config.Devices, s.device)
	summary.DisabledDevices = mapped(config.DisabledDevices, s.device)
	summary.DisabledBuses = mapped(config.DisabledBuses, func(b *core.Bus) *core.Bus { return new(*b) })
	summary.Variables = make([]*core.Variable, 0, len(config.Variables))
	for _, d := range summary.Devices {
		summary.Variables = append(summary.Variables, d.AllVariables...)
		summary.Methods = append(summary.Methods, d.AllMethods...)
	}
	for _, d := range slices.Concat(summary.Devices, summary.DisabledDevices) {
		for _, v := range d.AllVariables {
			if source := v.Source; source != nil {
				v.Source = s.device(source.Device).AllVariables[slices.Index(source.Device.AllVariables, source)]
			}
		}
	}
	return summary, s.whole
}

func mapped[T any](list []T, copyOf func(T) T) []T {
	copies := slices.Clone(list)
	for i, item := range list {
		copies[i] = copyOf(item)
	}
	return copies
}

// A summarizer copies each plan and device once.
type summarizer struct {
	whole   func() (*core.Config, error)
	plans   map[*core.Plan]*core.Plan
	devices map[*core.Device]*core.Device
}

func (s summarizer) plan(original *core.Plan) *core.Plan {
	if known, ok := s.plans[original]; ok {
		return known
	}
	p := &core.Plan{Bus: new(*original.Bus), Tick: original.Tick, Index: original.Index, StateDir: original.StateDir}
	s.plans[original] = p
	p.Devices = mapped(original.Devices, s.device)
	p.Metrics = mapped(original.Metrics, func(m *core.Metric) *core.Metric {
		m = new(*m)
		m.Device = s.device(m.Device)
		return m
	})
	lazy := lazyPlan{s.whole, p.Index}
	if original.OpenSource != nil {
		p.OpenSource = func(core.SourceHost) core.Source { panic("view: a summary of a plan cannot be opened") }
	}
	if original.Prove != nil {
		p.Prove = lazy.prove
	}
	if original.Describe != nil {
		p.Describe = lazy.describe
	}
	return p
}

func (s summarizer) device(original *core.Device) *core.Device {
	if known, ok := s.devices[original]; ok {
		return known
	}
	d := new(*original)
	s.devices[original] = d
	variables := make([]core.Variable, len(d.AllVariables))
	d.AllVariables = make([]*core.Variable, len(variables))
	for i, v := range original.AllVariables {
		variables[i], d.AllVariables[i] = *v, &variables[i]
		variables[i].Device = d
	}
	d.AllMethods = mapped(d.AllMethods, func(m *core.Method) *core.Method {
		m = new(*m)
		m.Device = d
		return m
	})
	d.Plan = s.plan(d.Plan)
	return d
}

// A lazyPlan is one plan of the whole configuration. Its methods return nothing if the configuration fails to load.
type lazyPlan struct {
	whole func() (*core.Config, error)
	index int
}

func (l lazyPlan) prove() []timing.Proof {
	config, err := l.whole()
	if err != nil {
		return nil
	}
	return config.Buses[l.index].Prove()
}

func (l lazyPlan) describe(d *core.Device, sent bool, frame []byte) string {
	config, err := l.whole()
	if err != nil {
		return ""
	}
	if d != nil {
		d = config.Devices[d.ID]
	}
	return config.Buses[l.index].Describe(d, sent, frame)
}

// A configCache loads a configuration on demand, and forgets it once nobody has asked for it for cacheTime.
type configCache struct {
	load func() (*core.Config, error)

	mutex  sync.Mutex
	config *core.Config
	expiry *time.Timer
}

const cacheTime = time.Minute

func (c *configCache) get() (*core.Config, error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.config != nil {
		c.expiry.Reset(cacheTime)
		return c.config, nil
	}
	config, err := c.load()
	if err != nil {
		return nil, err
	}
	c.config, c.expiry = config, time.AfterFunc(cacheTime, c.forget)
	return config, nil
}

func (c *configCache) forget() {
	c.mutex.Lock()
	c.config = nil
	c.mutex.Unlock()
	footprint.FreeHeap()
}
