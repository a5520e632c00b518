package canbus

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// Plan implements core.Transport.
func (s *settings) Plan(problems *core.Problems) *core.Plan { return s.newBus(problems).plan }

func (s *settings) newBus(problems *core.Problems) *bus {
	b := &bus{
		settings: s, plan: &core.Plan{Bus: &s.Bus},
		byID: map[canframe.ID][]*message{}, byGroup: map[uint32][]*device{}, others: map[canframe.ID]bool{},
		methods: map[*core.Method]*method{},
	}
	for _, d := range s.Devices {
		b.addDevice(d, problems)
	}
	b.checkWriters(problems)
	b.checkRates(problems)
	b.checkReplay(problems)
	b.interfacePlan = b.planLine(s.Interface, s.At.Key("interface"), "", problems)
	b.measure()

	b.plan.Open = func(host core.Host) core.Driver {
		b.counts.latencyBound.Set(b.cyclicBound())
		return newDriver(b, b.interfacePlan.open(host, 0), host)
	}
	b.plan.Prove, b.plan.Simulate, b.plan.Describe = b.prove, b.simulate, b.describe
	if s.Schedule != nil {
		b.schedule = b.planSchedule(problems)
	}
	for _, m := range b.messages {
		m.trim()
	}
	return b
}

func (b *bus) addDevice(s *deviceSettings, problems *core.Problems) {
	d := &device{deviceSettings: s, index: len(b.devices)}
	b.devices = append(b.devices, d)
	if s.DBC == "" && len(s.Variables)+len(s.Frames)+len(s.Methods) == 0 {
		problems.Errorf(s.At, "%s has nothing on the bus: give it a dbc, variables, frames or methods", s.Name)
	}
	d.addDBC(b.load, problems)
	d.addVariables(problems)
	d.applyFrames(problems)

	variables := d.unplaced
	described := make([]cansignal.Message, len(d.messages))
	for i, m := range d.messages {
		m.settle(b.slowdown(), problems)
		described[i] = m.Message
		variables = append(variables, m.variables...)
	}
	b.plan.Add(&s.Device, slices.DeleteFunc(variables, func(v *core.Variable) bool { return v == nil }), b.addMethods(d, problems))

	var err error
	if d.decoder, err = cansignal.NewDecoder(described); err != nil {
		problems.Errorf(s.At, "%s: %v", s.Name, err)
		d.messages = nil
	}
	for _, m := range d.messages {
		b.addMessage(m, problems)
	}
}

// newMessage adds a message that has no variables yet.
func (d *device) newMessage(described cansignal.Message) *message {
	m := &message{
		Message: d.addressed(described), device: d, local: len(d.messages),
		variables: make([]*core.Variable, len(described.Signals)), initial: make([]core.Value, len(described.Signals)),
	}
	m.Signals = slices.Clip(m.Signals) // the loader's, which an append must not touch
	d.messages = append(d.messages, m)
	return m
}

// addressed lets the device's settings say whether a message is matched as J1939.
func (d *device) addressed(m cansignal.Message) cansignal.Message {
	m.J1939 = m.J1939 || d.SourceAddress != nil
	if d.J1939 != nil {
		m.J1939 = *d.J1939
	}
	m.J1939 = m.J1939 && m.ID.IsExtended()
	return m
}

// trim drops what only planning needed, which would be a quarter of a large gateway's heap.
func (m *message) trim() {
	m.readPages = m.pagesOf(func(i int) bool { return m.variables[i] != nil })
	m.Signals = nil // the layouts and the variables have what is needed of them
	if !m.outgoing() {
		m.initial = nil
	}
}

// The default of stale_after, as on every bus, and its limit.
const (
	stalePeriods  = 3
	maxStaleAfter = 168 * time.Hour
)

// slowdown is above 1 for a recording that is played slowly, whose frames are not late for that.
func (b *bus) slowdown() float64 {
	if b.Speed == nil {
		return 1
	}
	return max(1, 1 / *b.Speed)
}

// settle works out what follows from all the settings that touch a message.
func (m *message) settle(slowdown float64, problems *core.Problems) {
	pages, period := pagesAbove(m.Signals), m.Period
	for i, v := range m.variables {
		if v == nil {
			continue
		}
		m.writable = m.writable || v.Writable
		interval := float64(v.Period)
		if v.Period == 0 {
			// The period is the frame's, and a multiplexed signal is not in every frame.
			v.Period, interval = period, float64(period)*float64(pages[i])
		}
		v.StaleAfter = cmp.Or(v.StaleAfter, time.Duration(min(stalePeriods*interval*slowdown, float64(maxStaleAfter))))
		if period == 0 && v.Period > 0 {
			m.Period = min(cmp.Or(m.Period, v.Period), v.Period)
		}
	}
	if m.cyclic && m.Period == 0 {
		problems.Errorf(m.At, "%s is cyclic, so it needs a period", m.path())
	}
	if m.outgoing() && !m.sized {
		m.guardGaps()
	}
	m.FD = m.FD || m.Length > canframe.MaxClassic
}

// pagesAbove returns, for each signal, how many frames pass before it comes
// again, if its multiplexers take their pages in turn.
func pagesAbove(signals []cansignal.Signal) []int {
	const most = 4096
	pages, above := map[string]map[uint64]bool{}, map[string]string{}
	for _, s := range signals {
		if s.Multiplexer == "" || len(s.When) == 0 {
			continue
		}
		if above[s.Name] = s.Multiplexer; pages[s.Multiplexer] == nil {
			pages[s.Multiplexer] = map[uint64]bool{}
		}
		pages[s.Multiplexer][s.When[0].Low] = true
	}
	counts := slices.Repeat([]int{1}, len(signals))
	for i, s := range signals {
		for name, depth := above[s.Name], 0; name != "" && depth < len(signals); name, depth = above[name], depth+1 {
			counts[i] = min(counts[i]*len(pages[name]), most)
		}
	}
	return counts
}

// minPatience keeps a hiccup in fast frames from counting as a lost device.
const minPatience = time.Second

// addMessage enters a message whose variables have their defaults.
func (b *bus) addMessage(m *message, problems *core.Problems) {
	d := m.device
	m.index = len(b.messages)
	b.messages = append(b.messages, m)
	if !m.J1939 {
		b.byID[m.ID] = append(b.byID[m.ID], m)
	} else if group := m.ID.PGN(); !slices.Contains(b.byGroup[group], d) {
		b.byGroup[group] = append(b.byGroup[group], d)
	}
	for i, v := range m.variables {
		if v != nil {
			b.targets = append(b.targets, target{m, i})
			m.lifetime = max(m.lifetime, v.StaleAfter)
		}
	}
	if m.lifetime > 0 && !m.outgoing() {
		d.patience = max(d.patience, m.lifetime, minPatience)
	}

	m.blank = b.newFrame(m.ID, m.Length, m.FD)
	if m.J1939 { // which fills unused bits with ones
		copy(m.blank.Payload(), slices.Repeat([]byte{0xFF}, canframe.MaxLength))
	}
	copy(m.blank.Data[:], m.data)
	// Some nodes take a remote frame for data, so none goes to an id that controls anything.
	if m.request == nil && m.Period == 0 && !m.outgoing() && !m.FD && !m.J1939 {
		m.request = &canframe.Frame{ID: m.ID, Length: m.blank.Length, Remote: true}
	} else if m.request != nil && m.request.ID != m.ID {
		b.others[m.request.ID] = true
	}
	if m.outgoing() {
		m.planWrites(problems)
	}
}

func (b *bus) newFrame(id canframe.ID, length int, fd bool) canframe.Frame {
	fd = fd || length > canframe.MaxClassic
	return canframe.Frame{
		ID: id, Length: uint8(canframe.PaddedLength(min(length, canframe.MaxLength))),
		FD: fd, FastData: fd && b.DataBitrate > b.Bitrate,
	}
}

func (m *message) planWrites(problems *core.Problems) {
	encoder := cansignal.NewEncoder(m.device.decoder.Layout(m.local), &m.blank)
	for i, s := range m.Signals {
		m.unknown = append(m.unknown, fmt.Sprintf("the frame's other signals are not known: %s needs a fresh frame or an initial value", s.Name))
		if raw := m.initial[i]; raw.Kind != core.KindNull && encoder.Set(i, raw) != nil {
			problems.Errorf(m.device.At, "%s/%s: initial does not fit the signal", m.path(), s.Name)
		}
		if v := m.variables[i]; v != nil && v.Writable && s.Scale == 0 {
			problems.Errorf(v.At.Key("writable"), "%s cannot be writable: its scale is 0", v.Path)
		}
		if s.End() > int(m.blank.Length) {
			problems.Errorf(m.At, "%s cannot be sent: %s lies outside its length of %d bytes", m.path(), s.Name, m.Length)
		}
	}
	m.pages = m.pagesOf(func(i int) bool {
		return m.initial[i].Kind != core.KindNull || m.variables[i] != nil && m.variables[i].Writable
	})
}

// pagesOf returns one of the chosen signals from each page that has any. A
// message with no such page has the single page cansignal.NoSignal.
func (m *message) pagesOf(chosen func(signal int) bool) []int {
	type page struct {
		multiplexer string
		value       uint64
	}
	var pages []int
	seen := map[page]bool{}
	for i, s := range m.Signals {
		if s.Multiplexer == "" || !chosen(i) {
			continue
		}
		if p := (page{s.Multiplexer, s.When[0].Low}); !seen[p] {
			seen[p], pages = true, append(pages, i)
		}
	}
	if pages == nil {
		return []int{cansignal.NoSignal}
	}
	return pages
}

// checkWriters refuses a frame that one device writes without knowing all that is in it.
func (b *bus) checkWriters(problems *core.Problems) {
	for _, m := range b.messages {
		if !m.outgoing() {
			continue
		}
		for _, other := range b.match(nil, m.ID) {
			if other.device != m.device && (other.outgoing() && m.index > other.index || !m.sized && other.used()) {
				problems.Errorf(m.At, "%s writes the frame %s, which %s also describes; put all its variables in one device",
					m.device.Name, m.ID, other.device.Name)
			}
		}
	}
}

func (b *bus) checkRates(problems *core.Problems) {
	if b.DataBitrate != 0 && b.DataBitrate < b.Bitrate {
		problems.Errorf(b.At.Key("data_bitrate"), "data_bitrate cannot be below bitrate")
	}
}
