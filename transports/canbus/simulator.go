package canbus

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// A simulator is the devices of a bus, as a state machine over frames and a given time.
type simulator struct {
	*bus
	plant  core.Plant
	send   func(*canframe.Frame)
	random *rand.Rand

	decoders []*cansignal.Decoder // by device
	sources  []source             // by message
	delayed  []delayedFrame
}

// A source is a message at its sender.
type source struct {
	pages []int
	page  int
	due   core.Instant // Never if the devices do not send it unasked
}

type delayedFrame struct {
	frame canframe.Frame
	due   core.Instant
}

// eventPeriod is how often a message with no period is sent.
const eventPeriod = 500 * time.Millisecond

func newSimulator(b *bus, plant core.Plant, send func(*canframe.Frame)) *simulator {
	s := &simulator{bus: b, plant: plant, send: send, random: rand.New(rand.NewPCG(1, uint64(b.plan.Index)))}
	for _, d := range b.devices {
		s.decoders = append(s.decoders, d.decoder.Clone())
	}
	for _, m := range b.messages {
		src := source{pages: m.readPages}
		reports := slices.ContainsFunc(m.variables, func(v *core.Variable) bool { return v != nil && (!v.Writable || m.Period > 0) })
		if m.cyclic || !reports {
			src.due = core.Never
		}
		s.sources = append(s.sources, src)
	}
	return s
}

// step sends what is due, and returns when more will be.
func (s *simulator) step(now core.Instant) core.Instant {
	next := core.Never
	for i, m := range s.messages {
		src := &s.sources[i]
		if src.due <= now {
			period, fault := cmp.Or(m.Period, eventPeriod), s.plant.Fault(&m.device.Device)
			if fault == core.Slow && m.lifetime > 0 {
				period = 2 * m.lifetime
			}
			src.due = now.Add(period - now.Sub(cmp.Or(src.due, now))%period)
			frame := s.encode(m)
			s.emit(&frame, fault)
		}
		next = min(next, src.due)
	}
	s.delayed = slices.DeleteFunc(s.delayed, func(d delayedFrame) bool {
		if d.due > now {
			next = min(next, d.due)
			return false
		}
		s.send(&d.frame)
		return true
	})
	return next
}

// encode makes the next page of a message from the plant's values.
func (s *simulator) encode(m *message) canframe.Frame {
	src, layout := &s.sources[m.index], m.device.decoder.Layout(m.local)
	page := src.pages[src.page]
	src.page = (src.page + 1) % len(src.pages)
	frame := m.blank
	if source := m.device.SourceAddress; m.J1939 && source != nil {
		frame.ID = frame.ID&^0xFF | canframe.ID(*source)
	}
	layout.Select(&frame, page)
	erring := s.plant.Fault(&m.device.Device) == core.Erring
	for _, r := range s.decoders[m.device.index].Decode(m.local, frame.Payload()) {
		v := m.variables[r.Signal]
		if v == nil {
			continue
		}
		value := s.plant.Read(v)
		if erring && (value.Kind == core.KindFloat32 || value.Kind == core.KindFloat64) {
			value.Bits, erring = math.Float64bits(math.NaN()), false
		}
		if !layout.Selects(r.Signal) {
			layout.Write(&frame, r.Signal, value) // one that does not fit leaves the blank bits
		}
	}
	if erring { // with no float to spoil, the frame loses its data
		frame.Length = 0
	}
	return frame
}

func isMute(fault core.Fault) bool {
	return fault == core.Silent || fault == core.Unplugged || fault == core.Rebooting
}

// emit sends a frame as a device with the fault would. A controller never passes on
// a damaged frame, so noise shows as error frames, losses and repeats.
func (s *simulator) emit(f *canframe.Frame, fault core.Fault) {
	if isMute(fault) {
		return
	}
	if fault == core.Noisy {
		switch s.random.IntN(5) {
		case 0:
			s.send(&canframe.Frame{Error: true, ID: unix.CAN_ERR_PROT | unix.CAN_ERR_BUSERROR, Length: unix.CAN_ERR_DLC})
			return
		case 1:
			s.send(f)
		}
	}
	s.send(f)
}

func (s *simulator) answer(d *device, f *canframe.Frame, now core.Instant) {
	fault := s.plant.Fault(&d.Device)
	if fault == core.Slow {
		s.delayed = append(s.delayed, delayedFrame{*f, now.Add(d.Timeout * 3 / 2)})
		return
	}
	s.emit(f, fault)
}

// hear takes a frame from the gateway, or from any other node.
func (s *simulator) hear(f *canframe.Frame, now core.Instant) {
	for _, m := range s.messages {
		switch {
		case m.request != nil && *m.request == *f:
			frame := s.encode(m)
			s.answer(m.device, &frame, now)
		case m.ID == f.ID && m.outgoing() && !f.Remote:
			s.apply(m, f)
		}
	}
	for _, d := range s.devices {
		if i := slices.IndexFunc(d.methods, func(m *method) bool { return m.call.matches(f) }); i >= 0 {
			s.perform(d.methods[i], f, now)
		}
	}
}

// apply gives the plant the writable values in a frame.
func (s *simulator) apply(m *message, f *canframe.Frame) {
	if isMute(s.plant.Fault(&m.device.Device)) {
		return
	}
	for _, r := range s.decoders[m.device.index].Decode(m.local, f.Payload()) {
		if v := m.variables[r.Signal]; v != nil && v.Writable {
			_ = s.plant.Write(v, r.Raw) // CAN has no way to refuse
		}
	}
}

func (s *simulator) perform(m *method, f *canframe.Frame, now core.Instant) {
	fault := s.plant.Fault(&m.device.Device)
	argument, whole := templateValue(m.call.newDecoder(), f)
	if !whole || isMute(fault) {
		return
	}
	result, err := s.plant.Call(m.Method, argument)
	if m.reply == nil {
		return
	}
	var reply canframe.Frame
	if !m.reply.fill(&reply, result) || err != nil || fault == core.Erring {
		reply.Length = uint8(len(m.reply.prefix))
	}
	s.answer(m.device, &reply, now)
}
