package sample

import (
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// SetEntry makes s the published form of an entry of v. Its Value may borrow the entry's memory.
func (s *Sample) SetEntry(v *core.Variable, boot string, e *shm.Entry) {
	*s = Sample{Path: v.Path, Unit: v.Unit, Boot: boot, Seq: e.Seq, Time: e.Time, Quality: e.Quality, Reason: string(e.Reason)}
	s.SetValue(v, e.Value)
}
