package canbus

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// A bus is the checked form of the settings. It never changes after Plan: what
// does change is in the line, the inbox and the outbox.
type bus struct {
	*settings
	plan     *core.Plan
	devices  []*device
	messages []*message

	byID    map[canframe.ID][]*message // but for J1939
	byGroup map[uint32][]*device       // J1939
	others  map[canframe.ID]bool       // the frames of methods and requests
	targets []target                   // in the order of the variables' IDs
	methods map[*core.Method]*method

	interfacePlan *linePlan
	schedule      *schedule // nil on a plain bus
	counts        counts
}

// A target is the signal behind a variable.
type target struct {
	*message
	signal int
}

func (t target) variable() *core.Variable { return t.variables[t.signal] }

// targetOf returns the zero target for nil, which is a call's variable.
func (b *bus) targetOf(v *core.Variable) target {
	if v == nil {
		return target{}
	}
	return b.targets[v.ID-b.targets[0].variable().ID]
}

type device struct {
	*deviceSettings
	index    int // in bus.devices
	messages []*message
	skipped  []*message // the DBC's unsound ones, which count only as traffic
	methods  []*method
	unplaced []*core.Variable   // those with mistakes, kept so that their other settings are checked
	decoder  *cansignal.Decoder // of messages; to decode, use a clone
	// patience is how long the device may take to be heard first, or 0 if it need never be.
	patience time.Duration
}

type message struct {
	cansignal.Message // without its Signals, once the bus is planned

	device       *device
	index, local int // in bus.messages and in device.messages
	// variables has an entry for each signal, which is nil if the signal is left out.
	variables []*core.Variable
	initial   []core.Value // raw, by signal; null if there is none
	// sized says that Length is the frame's, and not just as far as its variables reach.
	sized bool
	data  hexBytes // the initial bytes, or nil

	writable, cyclic bool
	// lifetime is how long a received frame stays current, or 0 for no limit.
	lifetime time.Duration
	request  *canframe.Frame // what refresh sends, or nil
	blank    canframe.Frame  // what the gateway's frames start as
	// pages has a signal from each form of the frame that is sent cyclically, and readPages from each that has a variable.
	pages, readPages []int
	// unknown has, by signal, the reason for refusing a write that lacks it.
	unknown []string
}

// outgoing reports whether the gateway may send the message.
func (m *message) outgoing() bool { return m.writable || m.cyclic }

// used reports whether any of the message's signals is a variable.
func (m *message) used() bool {
	for _, v := range m.variables {
		if v != nil {
			return true
		}
	}
	return false
}

// wireID returns the identifier with which the message's sender sends it.
func (m *message) wireID() canframe.ID {
	if source := m.device.SourceAddress; m.J1939 && source != nil && !m.outgoing() {
		return m.ID&^0xFF | canframe.ID(*source)
	}
	return m.ID
}

// path names the message for people.
func (m *message) path() string { return m.device.Name + "/" + m.Name }

// newEncoder returns an encoder that knows the message's initial values.
func (m *message) newEncoder() *cansignal.Encoder {
	encoder := cansignal.NewEncoder(m.device.decoder.Layout(m.local), &m.blank)
	if m.data != nil {
		encoder.Remember(&m.blank, core.Never)
	}
	for signal, raw := range m.initial {
		if raw.Kind != core.KindNull {
			_ = encoder.Set(signal, raw) // Plan has checked it
		}
	}
	return encoder
}

// match appends the messages that a frame with this ID belongs to: one for each device at most.
func (b *bus) match(found []*message, id canframe.ID) []*message {
	found = append(found, b.byID[id]...)
	if !id.IsExtended() {
		return found
	}
	for _, d := range b.byGroup[id.PGN()] {
		if d.SourceAddress != nil && *d.SourceAddress != int(id.Source()) {
			continue
		}
		if i, ok := d.decoder.Find(id); ok && d.messages[i].J1939 {
			found = append(found, d.messages[i])
		}
	}
	return found
}

// counts are the metrics of the inbox and the outbox.
type counts struct {
	short, missed, worstLatency, latencyBound *core.Metric
	unknown, unknownIDs, lastUnknownID        *core.Metric // nil with kernel filters
}

func (b *bus) measure() {
	b.counts = counts{
		short:        b.plan.Measure(core.Metric{Name: "short_frames", Help: "Frames shorter than their message, of which only the signals that fit were read."}),
		missed:       b.plan.Measure(core.Metric{Name: "missed_deadlines", Help: "Periods in which a periodic frame was not sent, by the gateway or by a device that is there."}),
		worstLatency: b.plan.Measure(core.Metric{Name: "worst_latency_us", Gauge: true, Help: "The longest time from the start of a period to the end of the gateway's cyclic frame."}),
		latencyBound: b.plan.Measure(core.Metric{Name: "latency_bound_us", Gauge: true, Help: "The proved bound on that time, or -1 if there is none."}),
	}
	if b.KernelFilter {
		return // they would count only what the filters let through
	}
	b.counts.unknown = b.plan.Measure(core.Metric{Name: "unknown_frames", Help: "Frames with an id that no device describes."})
	b.counts.unknownIDs = b.plan.Measure(core.Metric{Name: "unknown_ids", Gauge: true, Help: "How many different ids those frames had, up to 4096."})
	b.counts.lastUnknownID = b.plan.Measure(core.Metric{Name: "last_unknown_id", Gauge: true, Help: "The id of the latest of those frames."})
}
