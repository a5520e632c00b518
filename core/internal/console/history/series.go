package history

import (
	"math"
	"strings"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

// maxText is the most bytes that are kept of a string.
const maxText = 96

// A series is the history of one variable. It keeps each change of quality, of a bool and of a
// string. Of a number it keeps the least and the greatest sample between two calls of endInterval.
type series struct {
	variable *core.Variable
	kind     core.Kind
	points   pointLog

	// pinned marks a variable that trend_variables names. viewed is when a client last asked to record it.
	pinned bool
	viewed core.Instant

	seq, missed uint64
	// pending says that low and high hold samples of this interval. last is the newest number, if hasLast.
	pending, hasLast bool
	low, high, last  point
}

// recordable reports whether a variable has values that a series can hold.
func recordable(v *core.Variable) bool { return !v.WriteOnly && v.Type.Kind() <= core.KindString }

// takeSample takes a sample from the bus's ring.
func (s *series) takeSample(e *shm.Entry, at core.Instant) {
	if s.seq > 0 && e.Seq > s.seq {
		s.missed += e.Seq - s.seq - 1
	}
	s.seq = e.Seq
	if e.Quality != core.Good || !e.Value.Numeric() {
		s.takeState(e, at)
		return
	}
	p, value := newPoint(at, core.Good, bitsOf(e.Value)), e.Value.Float()
	s.kind = e.Value.Kind
	if !s.pending && (s.points.empty() || s.points.newest.quality != core.Good) {
		s.points.add(p) // a gap ends with the first good sample
	}
	if !s.pending || value < s.valueOf(s.low).Float() {
		s.low = p
	}
	if !s.pending || value > s.valueOf(s.high).Float() {
		s.high = p
	}
	s.last, s.pending, s.hasLast = p, true, true
}

// bitsOf returns a value's bits for a point. A core.Value holds a float32 in 64 bits, which would take twice the room.
func bitsOf(v core.Value) uint64 {
	if v.Kind == core.KindFloat32 {
		return uint64(math.Float32bits(float32(v.Float())))
	}
	return v.Bits
}

// valueOf returns a good point's raw value.
func (s *series) valueOf(p point) core.Value {
	if s.kind == core.KindFloat32 {
		return core.Float32Value(math.Float32frombits(uint32(p.bits)))
	}
	return core.Value{Kind: s.kind, Bits: p.bits, Data: []byte(p.text)}
}

// takeState adds an entry as a point at once, after the numbers that came before it.
func (s *series) takeState(e *shm.Entry, at core.Instant) {
	s.endInterval()
	if s.hasLast {
		s.points.add(s.last)
		s.hasLast = false
	}
	p := newPoint(at, e.Quality, 0)
	if e.Quality == core.Good {
		s.kind, p.bits, p.text = e.Value.Kind, bitsOf(e.Value), shortened(e.Value.Data)
	}
	s.points.add(p)
}

// shortened returns a string of at most maxText bytes, which ends in an ellipsis if it was cut.
func shortened(text []byte) string {
	if len(text) <= maxText {
		return string(text)
	}
	return strings.ToValidUTF8(string(text[:maxText-len("…")]), "") + "…"
}

// endInterval adds the interval's least and greatest sample, and reports whether there were any.
func (s *series) endInterval() bool {
	if !s.pending {
		return false
	}
	first, second := s.low, s.high
	if second.millis < first.millis || first == s.last {
		first, second = second, first
	}
	s.points.add(first)
	s.points.add(second)
	s.pending = false
	return true
}

// pointsSince returns the points after an instant, and the one that was in force then.
func (s *series) pointsSince(since core.Instant, now moment) []api.Point {
	var points []point
	for p := range s.points.all() {
		if p.at() <= since {
			points = points[:0]
		}
		points = append(points, p)
	}
	shown := make([]api.Point, len(points))
	for i, p := range points {
		shown[i] = s.show(p, now)
	}
	return shown
}

// show returns a point in published units, and on the wall clock.
func (s *series) show(p point, now moment) api.Point {
	published := sample.Sample{Quality: p.quality}
	if p.quality == core.Good {
		published.SetValue(s.variable, s.valueOf(p))
	}
	shown := api.Point{
		Time: now.wallAt(p.at()).UnixMilli(), Value: sample.AppendValue(nil, published.Value), Text: published.Text,
	}
	if published.Quality != core.Good {
		shown.Quality = published.Quality.String()
	}
	return shown
}
