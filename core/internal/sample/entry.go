package sample

import (
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// SetEntry makes s the published form of an entry of v. Its Value may borrow the entry's memory.
func (s *Sample) SetEntry(v *core.Variable, boot string, e *shm.Entry) {
	// Field by field, since building a whole Sample and copying it takes three times as long.
	s.Path, s.Unit, s.Boot, s.Text, s.Reason = v.Path, v.Unit, boot, "", ""
	s.Seq, s.Time, s.Quality, s.Replayed = e.Seq, e.Time, e.Quality, false
	if len(e.Reason) > 0 {
		s.Reason = string(e.Reason)
	}
	if raw := &e.Value; raw.Kind <= core.KindUint && v.Texts == nil && !v.Scaled() {
		s.Value.Kind, s.Value.Bits, s.Value.Data = raw.Kind, raw.Bits, nil
		return
	}
	s.SetValue(v, e.Value)
}
