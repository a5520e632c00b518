package model

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/byteorder"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// addVariables makes a signal of each variable that is placed by hand. It
// skips those that a protocol has taken for itself, or has put in a message.
func (d *Device) addVariables(ofProtocols []*core.Variable, problems *core.Problems) {
	if len(d.Variables) == 0 {
		return
	}
	taken := map[*core.Variable]bool{}
	for _, v := range ofProtocols {
		taken[v] = true
	}
	for _, m := range d.Messages {
		for _, v := range m.Variables {
			taken[v] = true
		}
	}
	byID, withPrefix := d.messagesByID(), map[frameKind]*Message{}
	for _, s := range d.Variables {
		if taken[&s.Variable] {
			continue
		}
		id, addressed := s.FrameID(s.At, problems)
		s.ByteOrder = cmp.Or(s.ByteOrder, d.ByteOrder)
		signal, err := s.signal(s.Type, s.Size)
		if err != nil {
			problems.Errorf(s.At, "%s: %v", s.Name, err)
		}
		if !addressed || err != nil || s.Type == 0 || s.Type == core.Any {
			d.unplaced = append(d.unplaced, &s.Variable)
			continue
		}
		signal.Name, signal.Scale, signal.Offset = s.Name, cmp.Or(s.Scale, 1), s.Offset
		s.Bits = signal.Variable().Bits
		m := byID[id]
		if len(s.Prefix) > 0 {
			m = d.messageWithPrefix(id, s, withPrefix)
		} else if m == nil {
			m = d.messageByHand(id, s.At)
			byID[id] = m
		}
		m.addSignal(signal, &s.Variable)
		m.placed = append(m.placed, placedVariable{s, len(m.Signals) - 1})
		m.FD = m.FD || s.FD
		m.ApplyVariableSettings(len(m.Signals)-1, s, problems)
		m.noteMarkers(len(m.Signals)-1, s.markerSettings)
		m.applyRequest(s, problems)
	}
}

// messagesByID returns the device's first message with each id, among those that have no prefix.
func (d *Device) messagesByID() map[canframe.ID]*Message {
	byID := make(map[canframe.ID]*Message, len(d.Messages))
	for _, m := range slices.Backward(d.Messages) {
		if len(m.Prefix) == 0 {
			byID[m.ID] = m
		}
	}
	return byID
}

// messageByHand adds a message that no DBC describes. It is named after its id.
func (d *Device) messageByHand(id canframe.ID, at core.Origin) *Message {
	return d.newMessage(cansignal.Message{At: at, Name: "0x" + id.String(), ID: id})
}

func (m *Message) addSignal(s cansignal.Signal, v *core.Variable) {
	if len(m.Signals) == 0 {
		m.Signals = make([]cansignal.Signal, 0, 8) // a signal is large, and growing the list would copy it often
	}
	m.Signals = append(m.Signals, s)
	m.Variables = append(m.Variables, v)
	m.initial = append(m.initial, core.Value{})
	if !m.sized {
		m.Length = max(m.Length, s.End())
	}
}

// signal returns the signal for a value of type t at this place. The value's word starts at
// Byte and has the size of its type. An integer takes Width bits of that word, from Bit upwards.
func (p placement) signal(t core.Type, size int) (cansignal.Signal, error) {
	word, low := 8*cmp.Or(t.Size(), size), 0
	if p.Bit != nil {
		low = *p.Bit
	}
	s := cansignal.Signal{Kind: t.Kind(), Bits: cmp.Or(p.Width, word-low), Scale: 1}
	if t == core.Bool && p.Bit != nil {
		s.Bits = 1
	}
	switch integer := s.Kind == core.KindInt || s.Kind == core.KindUint; {
	case t == 0 || t == core.Any:
		return s, nil // the decoder or Config.Link reports these
	case word == 0:
		return s, fmt.Errorf("type %s needs a size: the bytes that it takes of the frame", t)
	case p.Width != 0 && !integer:
		return s, errors.New("bits applies only to the integer types")
	case p.Bit != nil && !integer && t != core.Bool:
		return s, errors.New("bit applies only to bool and the integer types")
	case s.Bits < 1 || low+s.Bits > word:
		return s, fmt.Errorf("bit and bits reach past the %d bits of type %s", word, t)
	}
	if err := p.locate(&s, word, low); err != nil {
		return s, err
	}
	if s.End() > canframe.MaxLength {
		return s, fmt.Errorf("from byte %d it needs a frame of %d bytes, and the longest has 64", p.Byte, s.End())
	}
	return s, nil
}

// locate sets the position and byte order of a signal whose lowest bit is low, in a word of that many bits.
func (p placement) locate(s *cansignal.Signal, word, low int) error {
	first, high := p.Byte, low+s.Bits-1
	s.BigEndian = !p.ByteOrder.LowByteFirst()
	switch {
	case !p.ByteOrder.Mixed() || word <= 16 || s.Kind >= core.KindString:
	case low/16 == high/16: // it lies in one pair of bytes, which is read like a 16-bit word
		pair := low / 16
		if p.ByteOrder == byteorder.BADC {
			pair = word/16 - 1 - pair
		}
		first, word, low, high = first+2*pair, 16, low%16, high%16
	case low%16 == 0 && s.Bits%16 == 0:
		s.BigEndian, s.SwapBytes = p.ByteOrder == byteorder.BADC, true
	default:
		return fmt.Errorf("with byte_order %s, bit and bits must stay within one 16-bit word or take whole ones",
			p.ByteOrder)
	}
	s.Start = 8*first + low
	if s.BigEndian {
		s.Start = (8*first + word - 1 - high) ^ 7
	}
	return nil
}

// addGapSignals makes a signal of each byte that no variable touches, so that a write
// does not send a zero to something that the configuration knows nothing about.
func (m *Message) addGapSignals() {
	var touched [canframe.MaxLength]bool
	for _, s := range m.Signals {
		for b := s.Start / 8; b < s.End(); b++ {
			touched[b] = true
		}
	}
	for b := range m.Length {
		if !touched[b] {
			name := fmt.Sprintf("byte %d", b)
			m.addSignal(cansignal.Signal{Name: name, Start: 8 * b, Bits: 8, Kind: core.KindUint, Scale: 1}, nil)
		}
	}
}

// applyFrames applies entries of the device's frames list.
func (d *Device) applyFrames(frames []*frameSettings, problems *core.Problems) {
	byID, byName := d.messagesByID(), map[string]*Message{}
	for _, m := range slices.Backward(d.Messages) {
		byName[m.Name] = m
	}
	first := map[*Message]core.Origin{}
	for _, s := range frames {
		m := d.frameOf(s, byID, byName, problems)
		if m == nil {
			continue
		}
		if at, repeated := first[m]; repeated {
			problems.Errorf(s.At, "the frame %s already has settings at %s", m.Name, at)
			continue
		}
		first[m], m.At = s.At, s.At
		m.FD, m.Cyclic, m.Period = m.FD || s.FD, s.Cyclic, cmp.Or(s.Period, m.Period)
		if s.Request != nil {
			m.Request = &s.Request.Frame
			if m.Request.Error {
				problems.Errorf(s.At.Key("request"), "request cannot be an error frame")
			}
		}
		m.applyContent(s, problems)
		m.applyProtocolSettings(s, problems)
	}
}

// frameOf returns the message that the settings are for, or nil after reporting why there is none.
func (d *Device) frameOf(
	s *frameSettings, byID map[canframe.ID]*Message, byName map[string]*Message, problems *core.Problems,
) *Message {
	if (s.Message == "") == (s.ID == nil) {
		problems.Errorf(s.At, "a frame needs either a message or an id")
		return nil
	}
	if s.Message != "" {
		if byName[s.Message] == nil {
			problems.Errorf(s.At.Key("message"), "message: the dbc of %s has none called %q", d.Name, s.Message)
		}
		return byName[s.Message]
	}
	id, _ := s.FrameID(s.At, problems)
	if byID[id] == nil {
		byID[id] = d.messageByHand(id, s.At)
	}
	return byID[id]
}

// applyContent applies a frame's length and data.
func (m *Message) applyContent(s *frameSettings, problems *core.Problems) {
	if s.Length != nil {
		if padded := canframe.PaddedLength(*s.Length); padded != *s.Length && !m.J1939 && !m.ISOTP {
			problems.Errorf(s.At.Key("length"), "length: no frame has %d bytes; the next size is %d",
				*s.Length, padded)
		}
		if !m.sized && *s.Length < m.Length {
			problems.Errorf(s.At.Key("length"), "length: the frame's variables need %d bytes", m.Length)
			return
		}
		m.Length, m.sized = *s.Length, true
	}
	if s.Data == nil {
		return
	}
	m.data = append(hexBytes{}, *s.Data...)
	if !m.sized {
		m.Length, m.sized = max(m.Length, len(m.data)), true
	}
	if len(m.data) != m.Length {
		problems.Errorf(s.At.Key("data"), "data has %d bytes, and the frame has %d", len(m.data), m.Length)
	}
}
