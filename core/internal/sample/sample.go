// Package sample is a reading in the form in which it leaves the gateway.
package sample

import (
	"errors"
	"math"

	"github.com/fieldbridge/fieldbridge/core"
)

// A Sample stands on its own, so that one spooled under an earlier
// configuration can still be published.
type Sample struct {
	Path    string // <device>/<variable>
	Unit    string
	Boot    string
	Seq     uint64
	Time    int64 // of acquisition, in Unix nanoseconds; 0 if never read
	Quality core.Quality
	Reason  string
	// Value is the published value: scaled, finite, and never core.KindEncoded.
	Value core.Value
	Text  string // the value's name in the variable's value table
	// Replayed marks a sample that was waiting before its connection was made.
	Replayed bool
}

// SetValue fills in the published form of a raw value of v, which it may
// borrow. A value that cannot be published makes the sample bad.
func (s *Sample) SetValue(v *core.Variable, raw core.Value) {
	value, err := Publish(v, raw)
	if err != nil {
		s.Value, s.Text, s.Quality, s.Reason = core.Value{}, "", core.Bad, err.Error()
		return
	}
	s.Value, s.Text = value, ""
	if v.Texts != nil && raw.Kind >= core.KindBool && raw.Kind <= core.KindUint {
		s.Text = v.Texts[int64(raw.Bits)]
	}
}

var errOverflow = errors.New("the scaled value is not a finite number")

// Publish returns a raw value of v as subscribers see it.
func Publish(v *core.Variable, raw core.Value) (core.Value, error) {
	if raw.Kind == core.KindEncoded {
		text, err := v.Codec.ToJSON(raw.Data)
		return core.Value{Kind: core.KindJSON, Data: text}, err
	}
	if raw.Kind <= core.KindUint && !v.Scaled() {
		return raw, nil
	}
	value := v.Published(raw)
	if math.IsInf(value.Float(), 0) || math.IsNaN(value.Float()) {
		return core.Value{}, errOverflow
	}
	return value, nil
}
