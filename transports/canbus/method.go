package canbus

import (
	"bytes"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// A method is a frame that a call sends, and perhaps one that answers it.
type method struct {
	*core.Method
	device *device
	call   template
	reply  *template // nil if there is none
}

// A template is a frame of fixed bytes, with one value in it or none.
type template struct {
	blank  canframe.Frame
	prefix []byte // what a frame must start with to be this one
	// decoder has one message, whose only signal is the value. It is nil if there is none.
	decoder *cansignal.Decoder
}

func (b *bus) addMethods(d *device, problems *core.Problems) (methods []*core.Method) {
	for _, s := range d.Methods {
		methods = append(methods, &s.Method)
		m := &method{Method: &s.Method, device: d}
		d.methods, b.methods[m.Method] = append(d.methods, m), m
		id, _ := s.frameID(s.At, problems)
		m.call = b.newTemplate(id, s.FD, s.Data, s.placement, s.Argument, s.Size, s.At, problems)
		if r := s.Reply; r != nil {
			id, _ := r.frameID(r.At, problems)
			reply := b.newTemplate(id, s.FD, r.Prefix, r.placement, s.Returns, r.Size, r.At, problems)
			m.reply, reply.prefix = &reply, r.Prefix
		} else if s.Returns != 0 {
			problems.Errorf(s.At.Key("returns"), "%s: returns needs a reply, the frame that carries the result", s.Name)
		}
	}
	return methods
}

func (b *bus) newTemplate(id canframe.ID, fd bool, data []byte, p placement, t core.Type, size int, at core.Origin, problems *core.Problems) template {
	b.others[id] = true
	made, length := template{prefix: data}, len(data)
	if t != 0 && t != core.Any { // Config.Link refuses the latter
		signal, err := p.signal(t, size)
		if err == nil {
			made.decoder, err = cansignal.NewDecoder([]cansignal.Message{{ID: id, Signals: []cansignal.Signal{signal}}})
			made.prefix, length = data[:min(len(data), p.Byte)], max(length, signal.End())
		}
		if err != nil {
			problems.Errorf(at, "%v", err)
		}
	}
	made.blank = b.newFrame(id, length, fd)
	copy(made.blank.Data[:], data)
	return made
}

func (t *template) matches(f *canframe.Frame) bool {
	return f.ID == t.blank.ID && !f.Remote && bytes.HasPrefix(f.Payload(), t.prefix)
}

// fill makes the frame, and reports whether the value fits it.
func (t *template) fill(f *canframe.Frame, value core.Value) bool {
	*f = t.blank
	return t.decoder == nil || t.decoder.Layout(0).Write(f, 0, value)
}

// newDecoder returns what templateValue needs, for one thread.
func (t *template) newDecoder() *cansignal.Decoder {
	if t == nil || t.decoder == nil {
		return nil
	}
	return t.decoder.Clone()
}

// templateValue reads a template's value with its decoder, and is false if the frame is too short.
func templateValue(decoder *cansignal.Decoder, f *canframe.Frame) (core.Value, bool) {
	if decoder == nil {
		return core.Value{}, true
	}
	readings := decoder.Decode(0, f.Payload())
	if len(readings) == 0 {
		return core.Value{}, false
	}
	return readings[0].Raw, true
}
