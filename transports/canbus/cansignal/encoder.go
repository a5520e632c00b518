package cansignal

import (
	"errors"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
)

// An Encoder makes the frames of one message. A frame carries all its signals at
// once, so the encoder remembers each one's last value, and for how long that can
// be trusted. It does not allocate, and is not safe for concurrent use.
type Encoder struct {
	layout   *Layout
	blank    canframe.Frame
	latest   memory   // the last frame, whatever its page
	memories []memory // by step: the last frame that held the signal
}

type memory struct {
	data   window
	length uint8
	fd     bool
	until  core.Instant // when it stops being known
}

// NewEncoder returns an encoder that knows no signal yet. Its frames start as blank,
// which gives their ID, their least length and the bits that belong to no signal.
func NewEncoder(layout *Layout, blank *canframe.Frame) *Encoder {
	e := &Encoder{layout: layout, blank: *blank, memories: make([]memory, len(layout.steps))}
	copy(e.latest.data[:], blank.Data[:])
	for i := range e.memories {
		e.memories[i] = e.latest
	}
	return e
}

// Remember takes the signals in a frame as known until the given time.
func (e *Encoder) Remember(frame *canframe.Frame, until core.Instant) {
	m, l := &e.latest, e.layout
	m.length, m.fd, m.until = frame.Length, frame.FD, until
	copy(m.data[:], e.blank.Data[:])
	copy(m.data[:], frame.Payload())
	for i := l.seek(0, &m.data, int(m.length)); i < len(l.steps); i = l.seek(i+1, &m.data, int(m.length)) {
		e.memories[i] = *m
	}
}

// ErrDoesNotFit refuses a value that is too big for its signal, or of another kind.
var ErrDoesNotFit = errors.New("the value does not fit the signal")

// ErrUnknown refuses a frame that would hold a signal whose value is not known.
var ErrUnknown = errors.New("another signal in the frame is not known")

// Set makes a signal's raw value known for good.
func (e *Encoder) Set(signal int, raw core.Value) error {
	i := e.layout.stepOf[signal]
	m := e.memories[i]
	if !e.layout.steps[i].write(&m.data, raw) {
		return ErrDoesNotFit
	}
	m.until = core.Never
	e.memories[i] = m
	return nil
}

// Forget makes a signal's value unknown.
func (e *Encoder) Forget(signal int) { e.memories[e.layout.stepOf[signal]].until = 0 }

// Expire forgets every value that was not known for good.
func (e *Encoder) Expire() {
	for i := range e.memories {
		if e.memories[i].until != core.Never {
			e.memories[i].until = 0
		}
	}
}

// NoSignal asks Encode for the frame as it stands.
const NoSignal = none

// Encode fills frame so that it holds a signal with a raw value, or with its known
// one if raw is null. The multiplexers above it are set to select it, and all else
// stays as it was. With ErrUnknown comes the signal that is missing. Encode changes
// nothing: Remember the frame once it has been sent.
func (e *Encoder) Encode(frame *canframe.Frame, signal int, raw core.Value, now core.Instant) (missing int, err error) {
	d := draft{memory: e.latest}
	if signal != NoSignal {
		if missing, err = e.place(&d, e.layout.stepOf[signal], raw, now); err != nil {
			return missing, err
		}
	}
	if missing, err = e.complete(&d, now); err != nil {
		return missing, err
	}
	*frame = e.blank
	frame.Length = uint8(canframe.PaddedLength(int(max(frame.Length, d.length))))
	frame.FD = frame.FD || d.fd
	clear(frame.Data[copy(frame.Data[:], d.data[:frame.Length]):])
	return NoSignal, nil
}

// A draft is a frame in the making.
type draft struct {
	memory
	settled window // has a 1 for each bit that the write itself decides
}

func (d *draft) settle(f *field) {
	f.copyBits(&d.settled, &ones)
	d.length = max(d.length, f.end)
}

var ones = func() (w window) {
	for i := range w {
		w[i] = 0xFF
	}
	return w
}()

// place starts the draft with one step's value and the multiplexers that select it.
func (e *Encoder) place(d *draft, i int, raw core.Value, now core.Instant) (missing int, err error) {
	s := &e.layout.steps[i]
	d.memory = e.memories[i]
	switch {
	case raw.Kind == core.KindNull && d.until <= now:
		return s.signal, ErrUnknown
	case raw.Kind != core.KindNull && !s.write(&d.data, raw):
		return s.signal, ErrDoesNotFit
	}
	d.settle(&s.field)
	earlier := &e.memories[i]
	for ; s.parent != none; s = &e.layout.steps[s.parent] {
		multiplexer, last := &e.layout.steps[s.parent], &e.memories[s.parent]
		var value uint64
		switch {
		case len(s.when) == 1 && s.when[0].Low == s.when[0].High:
			value = s.when[0].Low
		case last.until > now && s.selectedBy(multiplexer.extract(&last.data)):
			value = multiplexer.extract(&last.data)
		case earlier.until > now && earlier.length > 0: // it came in a frame, which selected it
			value = multiplexer.extract(&earlier.data)
		default:
			return multiplexer.signal, ErrUnknown // several values would do, and they may mean different things
		}
		if value > multiplexer.mask {
			return multiplexer.signal, ErrDoesNotFit
		}
		multiplexer.insert(&d.data, value)
		d.settle(&multiplexer.field)
	}
	return NoSignal, nil
}

// complete gives every other signal in the draft its known value.
func (e *Encoder) complete(d *draft, now core.Instant) (missing int, err error) {
	l, placed := e.layout, d.data
	for i := l.seek(0, &d.data, canframe.MaxLength); i < len(l.steps); i = l.seek(i+1, &d.data, canframe.MaxLength) {
		s := &l.steps[i]
		covered := d.settled
		if s.copyBits(&covered, &ones); covered == d.settled {
			continue
		}
		if e.memories[i].until <= now {
			return s.signal, ErrUnknown
		}
		s.copyBits(&d.data, &e.memories[i].data)
		d.length = max(d.length, s.end)
		for b := s.first; b < s.end; b++ { // where signals overlap, the write wins
			d.data[b] = d.data[b]&^d.settled[b] | placed[b]&d.settled[b]
		}
	}
	return NoSignal, nil
}
